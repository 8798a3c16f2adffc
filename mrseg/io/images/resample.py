"""Bring a scan, mask, prior or label image onto another grid, through the two affines."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.image.lattice import starting_at
from mrseg.image.resampling import (
    Kind,
    as_whole_steps,
    covered_box,
    in_view,
    interpolated,
    reindexed,
)
from mrseg.io.images.grid import Grid
from mrseg.io.images.read import Volume, as_mask
from mrseg.io.remarks import Remarks

__all__ = ["onto_grid"]

_MASK_LOSS_TO_WARN = 0.05
_MASK_LOSS_TO_REFUSE = 0.25


def onto_grid(
    volume: Volume, grid: Grid, *, kind: Kind, move: NDArray[Any] | None = None
) -> Volume:
    """Return a volume resampled onto `grid`. `move` maps the grid's world mm to the volume's.

    Flips, swapped axes and shifts by whole voxels are exact. Otherwise labels take the nearest
    voxel, and the rest is interpolated linearly, and averaged where the new voxels are larger.
    Outside its field of view a scan is NaN, and anything else 0. A mask comes back as 0 and 1.
    """
    if move is None and grid.matches(volume.grid):
        return volume
    remarks = Remarks(volume.source.name, volume.source.path)
    if move is None and _only_lacks_orientation(volume.grid, grid):
        remarks.warn(
            "matched_by_shape",
            "was laid on the scan voxel by voxel: they have the same shape, but one of them does "
            "not say how the head lies. Check in a viewer that they line up.",
        )
        return _with_remarks(replace(volume, grid=grid), remarks)

    world = grid.affine if move is None else np.asarray(move) @ grid.affine
    to_source = np.linalg.inv(volume.grid.affine) @ world
    source = as_mask(volume).astype(np.float32) if kind == "mask" else volume.data
    if kind == "prior":
        source = np.nan_to_num(source)
    outside = np.nan if kind == "scan" else 0.0

    whole_steps = as_whole_steps(to_source, grid.shape)
    to_source = to_source if whole_steps is None else whole_steps
    box = covered_box(to_source, source.shape, grid.shape)
    shape = tuple(part.stop - part.start for part in box)
    if min(shape) <= 0:
        raise _no_overlap(volume, grid, remarks)
    from_box = starting_at(to_source, [part.start for part in box])

    data = np.full(grid.shape, outside, dtype=np.float32, order="F")
    if whole_steps is not None:
        data[box] = reindexed(source, from_box, shape)
        remarks.note("is on another grid, and was resampled to the first image's without loss.")
    else:
        inside = in_view(from_box, source.shape, shape)
        if not inside.any():
            raise _no_overlap(volume, grid, remarks)
        data[box] = np.where(inside, interpolated(source, from_box, shape, kind), outside)
        if not grid.matches(volume.grid):
            remarks.note("is on another grid, and was resampled to the first image's.")

    if kind == "mask":
        _check_mask_arrived(volume, source, data, grid, to_source, remarks)
    elif kind == "scan" and not np.fmin.reduce(data, None) < np.fmax.reduce(data, None):
        raise _no_overlap(volume, grid, remarks)  # only its background does
    return _with_remarks(replace(volume, data=data, grid=grid), remarks)


def _with_remarks(volume: Volume, remarks: Remarks) -> Volume:
    return replace(
        volume,
        warnings=tuple(dict.fromkeys((*volume.warnings, *remarks.warnings))),
        notes=tuple(dict.fromkeys((*volume.notes, *remarks.notes))),
    )


def _only_lacks_orientation(first: Grid, second: Grid) -> bool:
    return (
        not (first.oriented and second.oriented)
        and first.shape == second.shape
        and np.allclose(first.zooms, second.zooms, rtol=1e-3)
    )


def _check_mask_arrived(
    volume: Volume,
    before: NDArray[Any],
    after: NDArray[Any],
    grid: Grid,
    to_source: NDArray[Any],
    remarks: Remarks,
) -> None:
    marked = np.count_nonzero(before)
    if not marked:
        return
    is_brain = volume.source.role != "exclude"
    if is_brain and not after.any():
        raise _no_overlap(volume, grid, remarks)
    seen = in_view(np.linalg.inv(to_source), grid.shape, before.shape)
    lost = 1 - np.count_nonzero(before[seen]) / marked
    if lost > _MASK_LOSS_TO_REFUSE and volume.grid.shape == grid.shape:
        raise remarks.refusal(
            f"does not fit the scan: it has the same shape, but its header puts {lost:.0%} of it "
            "outside the scan. If it was drawn on this scan, save it with the scan's affine."
        )
    if lost > _MASK_LOSS_TO_WARN:
        remarks.warn(
            "mask_outside_scan",
            f"has {lost:.0%} of its voxels outside the scan. Check that it belongs to this scan.",
        )
    elif not after.any():
        remarks.warn(
            "nothing_excluded",
            "marks only specks smaller than the scan's voxels, so nothing was excluded.",
        )


def _no_overlap(volume: Volume, grid: Grid, remarks: Remarks) -> InputError:
    advice = (
        "It has the same shape: if it was made from that image, save it with that image's affine."
        if volume.grid.shape == grid.shape
        else "Check that both are of the same head, and register one to the other if they are."
    )
    return remarks.refusal(f"does not overlap the first image, going by their headers. {advice}")
