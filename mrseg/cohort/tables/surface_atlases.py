"""The surface atlases that a folder remembers, and each scan's measures in their regions.

Each atlas has a folder, which holds its labels and a file of numbers for each scan. A scan is
measured again only when its result or the atlas has changed.
"""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrseg._version import __version__
from mrseg.atlas.shipped import SHIPPED
from mrseg.cohort.scan import Outcome
from mrseg.errors import InputError
from mrseg.export.lacks import why_no_surfaces
from mrseg.io.atomic import write_bytes
from mrseg.io.results.loading import load_record
from mrseg.measures.rows import Measure
from mrseg.measures.surface_regions import SurfaceAtlas, SurfaceRegions, region_measures
from mrseg.qa.text import listed
from mrseg.reporting.report.previews import preview_name
from mrseg.reporting.rows import Row

ATLAS_FOLDER = "surface_atlases"
_LABELS_NAME = "labels.npz"
_SIDES = "left", "right"


def remember_atlas(atlas: SurfaceAtlas, output: Path) -> None:
    """Keep an atlas in a folder of tables, in place of any earlier one of its name."""
    arrays: dict[str, Any] = {"format_version": 1}
    for side, regions in atlas.sides.items():
        arrays |= {f"{side}_labels": regions.labels, f"{side}_names": regions.names}
    np.savez_compressed(content := io.BytesIO(), **arrays)
    write_bytes(content.getvalue(), output / ATLAS_FOLDER / atlas.name / _LABELS_NAME)


@dataclass(frozen=True)
class AtlasMeasurement:
    """This task measures one scan in the regions of one atlas."""

    id: str
    sidecar: Path
    atlas: SurfaceAtlas
    path: Path  # of the numbers
    stamp: str  # changes with the result and the atlas

    def __call__(self, threads: int) -> Outcome:
        measures = list(region_measures(load_record(self.sidecar).surfaces, self.atlas, SHIPPED))
        write_bytes(json.dumps({"stamp": self.stamp, "measures": measures}).encode(), self.path)
        return Outcome(self.id, "drawn")

    def is_due(self) -> bool:
        """Return whether the numbers are missing or out of date."""
        return self.stored() is None

    def stored(self) -> list[Measure] | None:
        """Return the numbers, if they are up to date."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            if (document := json.loads(self.path.read_bytes()))["stamp"] == self.stamp:
                return [Measure(*each) for each in document["measures"]]
        return None


@dataclass(frozen=True)
class SurfaceAtlases:
    """These are the atlases whose regions go into the tables in `output`."""

    output: Path
    atlases: Sequence[SurfaceAtlas]

    @classmethod
    def of(cls, results: Path, output: Path) -> SurfaceAtlases:
        """Return the atlases that either folder remembers."""
        pattern = f"{ATLAS_FOLDER}/*/{_LABELS_NAME}"
        paths = {path.parent.name: path for at in (results, output) for path in at.glob(pattern)}
        return cls(output, [_read(paths[name]) for name in sorted(paths)])

    def measurements(self, rows: Iterable[Row]) -> Iterator[AtlasMeasurement]:
        """Yield a task for each atlas and each of these results that has surfaces."""
        for atlas in self.atlases:
            basis = hashlib.sha256(__version__.encode())
            for labels, names in atlas.sides.values():
                basis.update(labels.tobytes() + ascii((atlas.name, names)).encode())
            for row in rows:
                if row.sidecar and row.has_surfaces:
                    with suppress(OSError):  # another job is replacing it
                        (stamp := basis.copy()).update(row.sidecar.read_bytes())
                        path = self.output / ATLAS_FOLDER / atlas.name / preview_name(row.id)
                        yield AtlasMeasurement(
                            row.id, row.sidecar, atlas, path.with_suffix(".json"), stamp.hexdigest()
                        )

    def added_to(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows with their measures in the atlases' regions."""
        added: dict[str, list[Measure]] = {}
        for task in self.measurements(rows):
            added.setdefault(task.id, []).extend(task.stored() or ())
        return [replace(row, measures=(*row.measures, *added.get(row.id, ()))) for row in rows]

    def notices(self, rows: Sequence[Row]) -> Iterator[str]:
        """Yield a notice of the finished results that have no surfaces, for each cause."""
        bare: dict[str, list[str]] = {}
        for row in rows:
            if self.atlases and row.status == "ok" and not row.has_surfaces:
                bare.setdefault(why_no_surfaces(row), []).append(row.id)
        for why, ids in bare.items():
            yield f"{listed(ids)}: No regions of a surface atlas: {why}"


def _read(path: Path) -> SurfaceAtlas:
    """Return the atlas that `remember_atlas` wrote."""
    try:
        with np.load(path) as arrays:
            sides = {
                side: SurfaceRegions(
                    arrays[f"{side}_labels"], tuple(arrays[f"{side}_names"].tolist())
                )
                for side in _SIDES
            }
    except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged ({error}). Remove its folder, and give --surface-atlas again."
        ) from error
    return SurfaceAtlas(path.parent.name, sides)
