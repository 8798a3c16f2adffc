"""Bring a scan, mask, prior or label image onto another grid, through the two affines."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.images.grid import ROUNDING, Grid, corners, largest_gap
from mrseg.io.images.read import Volume, as_mask
from mrseg.io.images.values import background_of
from mrseg.io.remarks import Remarks

__all__ = ["onto_grid"]

Kind = Literal["scan", "mask", "prior", "labels"]

_MOST_SAMPLES = 8  # along one axis of a voxel that covers several of the source's
_MASK_LOSS_TO_WARN = 0.05
_MASK_LOSS_TO_REFUSE = 0.25


def onto_grid(
    volume: Volume, grid: Grid, *, kind: Kind, move: NDArray[Any] | None = None
) -> Volume:
    """`volume` as it looks on `grid`. `move` maps the grid's world mm to the volume's.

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

    whole_steps = _as_whole_steps(to_source, grid.shape)
    to_source = to_source if whole_steps is None else whole_steps
    box = _covered_box(to_source, source.shape, grid.shape)
    shape = tuple(part.stop - part.start for part in box)
    if min(shape) <= 0:
        raise _no_overlap(volume, grid, remarks)
    from_box = to_source.copy()
    from_box[:, 3] = to_source @ [*(part.start for part in box), 1]

    data = np.full(grid.shape, outside, dtype=np.float32, order="F")
    if whole_steps is not None:
        data[box] = _reindexed(source, from_box, shape)
        remarks.note("is on another grid, and was resampled to the first image's without loss.")
    else:
        inside = _in_view(from_box, source.shape, shape)
        if not inside.any():
            raise _no_overlap(volume, grid, remarks)
        data[box] = np.where(inside, _interpolated(source, from_box, shape, kind), outside)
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


def _as_whole_steps(to_source: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any] | None:
    """The map rounded to flips, swaps and whole shifts, if that is what it is."""
    rounded = np.rint(to_source)
    steps = np.abs(rounded[:3, :3])
    is_reordering = (steps.sum(axis=0) == 1).all() and (steps.sum(axis=1) == 1).all()
    return rounded if is_reordering and largest_gap(to_source, rounded, shape) <= ROUNDING else None


def _covered_box(
    to_source: NDArray[Any], source_shape: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[slice, ...]:
    """The part of the new grid that the source's field of view can reach."""
    reach = (np.linalg.inv(to_source) @ corners(source_shape, 0.5 + ROUNDING))[:3]
    starts = np.clip(np.ceil(reach.min(axis=1)), 0, shape)
    stops = np.clip(np.floor(reach.max(axis=1)) + 1, 0, shape)
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def _reindexed(
    source: NDArray[Any], to_source: NDArray[Any], shape: tuple[int, ...]
) -> NDArray[Any]:
    axes = np.abs(to_source[:3, :3]).argmax(axis=0)
    view = source.transpose(axes)
    for new, old in enumerate(axes):
        start, step = int(to_source[old, 3]), int(to_source[old, new])
        view = view[(slice(None),) * new + (slice(start, None, step),)]
    return view[: shape[0], : shape[1], : shape[2]]


def _in_view(
    to_source: NDArray[Any], source_shape: tuple[int, ...], shape: tuple[int, ...]
) -> NDArray[np.bool_]:
    """The voxels whose centres lie in the source, which reaches half a voxel beyond its own."""
    i, j, k = np.ix_(*(np.arange(length, dtype=np.float32) for length in shape))
    inside = np.ones(shape, dtype=bool)
    for (a, b, c, shift), length in zip(to_source[:3].tolist(), source_shape, strict=True):
        from_middle = (a * i + b * j + shift - (length - 1) / 2) + c * k
        inside &= np.abs(from_middle, out=from_middle) <= length / 2 + ROUNDING
    return inside


def _interpolated(
    source: NDArray[Any], to_source: NDArray[Any], shape: tuple[int, ...], kind: Kind
) -> NDArray[Any]:
    if kind == "labels":
        return _sampled(source, to_source, shape, order=0)
    if kind == "prior":
        return _averaged(source, to_source, shape)
    if kind == "mask":
        share = _averaged(source, to_source, shape)
        return _is_majority(share, _sampled(source, to_source, shape, order=0) > 0)

    # Only tissue is averaged: a background of zeros or NaN would darken or erase the brain's rim.
    background = background_of(source)
    is_tissue = np.isfinite(source) & (source != background)
    if is_tissue.all():
        return _averaged(source, to_source, shape)
    total = _averaged(np.where(is_tissue, source, np.float32(0)), to_source, shape)
    share = _averaged(is_tissue.view(np.uint8), to_source, shape)
    result = _sampled(source, to_source, shape, order=0)
    nearest_is_tissue = np.isfinite(result) & (result != background)
    result[nearest_is_tissue] = background
    return np.divide(total, share, out=result, where=_is_majority(share, nearest_is_tissue))


def _is_majority(share: NDArray[Any], on_a_tie: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Ties are common (a shift of half a voxel), and giving them all away would change volumes."""
    return (share > 0.501) | ((share > 0.499) & on_a_tie)


def _averaged(
    source: NDArray[Any], to_source: NDArray[Any], shape: tuple[int, ...]
) -> NDArray[Any]:
    """The mean of linear samples spread over each new voxel, as a thick slice would see it."""
    spans = np.linalg.norm(to_source[:3, :3], axis=0)
    counts = np.clip(np.floor(spans + 0.5 - ROUNDING), 1, _MOST_SAMPLES)
    total = np.zeros(shape, dtype=np.float32)
    for offset in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        shifted = to_source.copy()
        shifted[:, 3] = to_source @ [*offset, 1]
        total += _sampled(source, shifted, shape, order=1)
    total /= counts.prod()
    return total


def _sampled(
    source: NDArray[Any], to_source: NDArray[Any], shape: tuple[int, ...], *, order: int
) -> NDArray[Any]:
    from scipy.ndimage import affine_transform

    # The nudge makes points halfway between two voxels all fall the same way, despite rounding.
    offset = to_source[:3, 3] + (1e-3 if order == 0 else 0)
    return affine_transform(
        source, to_source[:3, :3], offset, shape, np.float32, order=order, mode="nearest"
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
    in_view = _in_view(np.linalg.inv(to_source), grid.shape, before.shape)
    lost = 1 - np.count_nonzero(before[in_view]) / marked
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
