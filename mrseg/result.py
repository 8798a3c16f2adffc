"""The result object that users hold: a record that can also save and show itself."""

from __future__ import annotations

import os
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from mrseg.io.results import loading, saving
from mrseg.record import Record
from mrseg.reporting.figures.change import change_files
from mrseg.reporting.figures.notebook import result_html
from mrseg.reporting.figures.overlay import draw_overlay, overlay_png
from mrseg.threads import usable_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Segmentation", "load"]


class Segmentation(Record):
    """Labels, maps, volumes and the fit behind them. docs/usage.md lists the attributes."""

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, threads: int | None = None
    ) -> dict[str, Path]:
        """Write the result's files into `folder`, and return their paths by role."""
        png = None
        if self.settings.figure:
            png = overlay_png(self)
        threads = usable_threads(threads)
        return saving.save(
            self,
            folder,
            overwrite=overwrite,
            figure_png=png,
            pictures=change_files(self),
            threads=threads,
        )

    def plot(self) -> Figure:
        """The labels over the scan, the histogram with the fitted curves, and the volumes."""
        return draw_overlay(self)

    def __repr__(self) -> str:
        parts = [f"{name} {ml:.1f} mL" for name, ml in self.volumes.items()]
        if self.icv_ml is not None:
            parts.append(f"ICV {self.icv_ml:.1f} mL")
        parts += [f"warning: {warning}" for warning in self.warnings]
        return f"<Segmentation of {self.stem}: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return result_html(self)


def load(folder: str | os.PathLike[str]) -> list[Segmentation]:
    """The finished results in a folder and below it, or the one of a given sidecar."""
    return [
        Segmentation(**{field.name: getattr(record, field.name) for field in fields(record)})
        for record in loading.load_records(folder)
    ]
