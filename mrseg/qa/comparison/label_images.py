"""Label images from any tool, checked and brought onto one grid."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrseg.errors import InputError
from mrseg.image.boxes import bounding_box, corners
from mrseg.io.images.grid import Grid
from mrseg.io.images.read import Volume, read_label_image, read_volume
from mrseg.io.images.resample import onto_grid
from mrseg.io.tables.read import read_table
from mrseg.record import Record
from mrseg.settings import MAX_VOXELS, ImageSource


def read_labels(
    source: ImageSource | Record, max_voxels: int = MAX_VOXELS
) -> tuple[Volume, dict[int, str]]:
    """Return a label image, as whole numbers with 0 for background, and its labels' known names."""
    if isinstance(source, Record):
        volume = read_volume(source.labels, role="labels", max_voxels=max_voxels)
        name = f"{source.stem} ({source.settings.model})"
        volume = replace(volume, source=replace(volume.source, name=name))
        return volume, {entry.index: entry.name for entry in source.classes}
    volume = read_label_image(source, max_voxels)
    return volume, _names_beside(volume.source.path)


def _names_beside(path: str | None) -> dict[int, str]:
    """Return the names in the table that BIDS puts beside a label image, if it has a sound one."""
    if path is None:
        return {}
    table = Path(re.sub(r"\.\w+(\.gz)?$", "", path, flags=re.IGNORECASE) + ".tsv")
    if not table.is_file():
        return {}
    try:
        rows = read_table(table, required={"index": (), "name": ()})
        return {int(row["index"]): row["name"] for row in rows}
    except ValueError:
        return {}


def on_one_grid(first: Volume, second: Volume) -> tuple[Volume, Volume]:
    """Return both images on the finer one's grid, widened to hold all of the other's labels."""
    if second.grid.voxel_ml < 0.99 * first.grid.voxel_ml:
        second, first = on_one_grid(second, first)
        return first, second
    moved = onto_grid(second, first.grid, kind="labels")  # refuses images that do not overlap
    if moved is not second and first.grid.oriented and second.grid.oriented:
        widened = _widened(first, second)
        if widened is not first:
            first, moved = widened, onto_grid(second, widened.grid, kind="labels")
    if moved is not second:
        # The resampler's own note speaks of "the first image", which this need not be.
        note = f"{second.source.name} was resampled to the grid of {first.source.name}."
        moved = replace(moved, notes=(*second.notes, note))
    return first, moved


def _widened(base: Volume, other: Volume) -> Volume:
    box = bounding_box(other.data != 0)
    points = corners(tuple(part.stop - part.start for part in box), 0.5)
    points[:3] += [[part.start] for part in box]
    reach = (np.linalg.inv(base.grid.affine) @ other.grid.affine @ points)[:3]
    before = np.maximum(0, np.floor(-reach.min(axis=1))).astype(int)
    after = np.maximum(0, np.floor(reach.max(axis=1)) + 1 - base.grid.shape).astype(int)
    if not (before.any() or after.any()):
        return base
    if np.prod(before + after + base.grid.shape, dtype=float) > MAX_VOXELS:
        raise InputError(
            f"{other.source.name} reaches too far beyond {base.source.name} to be compared on its "
            "grid. Check that both are of one head, in one space and unit."
        )
    data = np.pad(base.data, np.column_stack([before, after]))
    affine = base.grid.affine.copy()
    affine[:3, 3] -= affine[:3, :3] @ before
    x, y, z = data.shape
    return replace(base, data=data, grid=Grid((x, y, z), affine))
