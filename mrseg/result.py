"""The result object that users hold: a record that can also save and show itself."""

from __future__ import annotations

import os
from dataclasses import fields
from math import nan
from pathlib import Path
from typing import TYPE_CHECKING

from mrseg.errors import MrsegError
from mrseg.io.results import loading, saving
from mrseg.measures.rows import Measure, measures_of, with_asymmetries
from mrseg.record import Record
from mrseg.reporting.figures.notebook import result_html
from mrseg.reporting.figures.overlay import draw_overlay
from mrseg.reporting.files import figures_of, row_and_norms
from mrseg.reporting.protocol import subject_of
from mrseg.threads import usable_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from mrseg.reporting.figures.layer_figure import Slices

__all__ = ["Segmentation", "load"]


class Segmentation(Record):
    """A segmentation holds labels, maps, measures and the fit. docs/usage.md lists its fields."""

    @property
    def measures(self) -> tuple[Measure, ...]:
        """Return every number of the result, as the rows of measures.tsv.

        Returns
        -------
        tuple of Measure
            Each has a `region`, `side`, `measure`, `value` and `unit` (mL, mm, mm2 or %), and
            says whether it is too `weak` to publish.
        """
        return with_asymmetries(measures_of(self))

    @property
    def centiles(self) -> dict[tuple[str, str, str], float]:
        """Return the centiles under the norms that the result was given.

        Returns
        -------
        dict
            From 0 to 100, by region, side and measure. Without norms it is empty.
        """
        row, norms = row_and_norms(self)
        return norms.centiles(subject_of(row)) if norms else {}

    @property
    def centile_notices(self) -> list[str]:
        """Return how the person or the scan is unlike the controls behind the centiles.

        Returns
        -------
        list of str
            A sentence for each difference. Without norms it is empty.
        """
        row, norms = row_and_norms(self)
        return norms.caveats(subject_of(row)) if norms else []

    def to_frame(self) -> DataFrame:
        """Return the measures as a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each measure, with the columns id, region, side, measure, value, unit,
            centile (NaN without norms) and weak (true if it is too weak to publish).
        """
        try:
            from pandas import DataFrame
        except ImportError as error:
            raise MrsegError("to_frame() needs pandas. Run: pip install pandas") from error
        centiles = self.centiles
        return DataFrame(
            [
                (self.stem, *m.key, m.value, m.unit, centiles.get(m.key, nan), m.weak)
                for m in self.measures
            ],
            columns=["id", "region", "side", "measure", "value", "unit", "centile", "weak"],
        )

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, threads: int | None = None
    ) -> dict[str, Path]:
        """Write the result's files into a folder.

        Parameters
        ----------
        folder
            Where to write. It is made if need be.
        overwrite
            Whether to replace a finished result of the same name.
        threads
            How many to use. By default, what the cores allow.

        Returns
        -------
        dict
            The path of each file, by its role.
        """
        threads = usable_threads(threads)
        return saving.save(
            self, folder, overwrite=overwrite, pictures=figures_of(self), threads=threads
        )

    def plot(
        self,
        layer: str | None = None,
        *,
        slices: Slices | None = None,
    ) -> Figure:
        """Draw the result's whole figure, or one layer on the slices that you choose.

        Parameters
        ----------
        layer, slices
            As for `mrseg.qa.draw_layer`. With `slices` alone, the layer is "tissues".

        Returns
        -------
        matplotlib.figure.Figure
            Without arguments, the figure that `save` writes as the overlay: the labels over the
            scan, the histogram with the fitted curves, and the volumes.
        """
        if layer is None and slices is None:
            return draw_overlay(self)
        from mrseg.reporting.figures.layer_figure import draw_layer  # it imports matplotlib

        return draw_layer(self, layer or "tissues", slices=slices)

    def __repr__(self) -> str:
        parts = [f"{name} {ml:.1f} mL" for name, ml in self.volumes.items()]
        if self.icv_ml is not None:
            parts.append(f"ICV {self.icv_ml:.1f} mL")
        parts += [f"warning: {warning}" for warning in self.warnings]
        return f"<Segmentation of {self.stem}: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return result_html(self)


def load(folder: str | os.PathLike[str]) -> list[Segmentation]:
    """Open the finished results in a folder and below it. Voxels are read when they are used.

    Parameters
    ----------
    folder
        A folder of results, or the sidecar (*_dseg.json) of one.

    Returns
    -------
    list of Segmentation
        In the order of their paths.
    """
    return [
        Segmentation(**{field.name: getattr(record, field.name) for field in fields(record)})
        for record in loading.load_records(folder)
    ]
