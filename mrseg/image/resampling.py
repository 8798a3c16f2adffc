"""An array's values on another grid. `to_source` takes that grid's voxels to the array's."""

from __future__ import annotations

import itertools
from typing import Literal

import numpy as np

from mrseg.image.boxes import ROUNDING, corners, largest_gap
from mrseg.image.foreground import background_of
from mrseg.image.lattice import Array, starting_at, voxel_sizes

Kind = Literal["scan", "mask", "prior", "labels"]

_MOST_SAMPLES = 8  # along one axis of a voxel that covers several of the source's


def as_whole_steps(to_source: Array, shape: tuple[int, ...]) -> Array | None:
    """The map rounded to flips, swaps and whole shifts, if that is what it is."""
    rounded = np.rint(to_source)
    steps = np.abs(rounded[:3, :3])
    is_reordering = (steps.sum(axis=0) == 1).all() and (steps.sum(axis=1) == 1).all()
    return rounded if is_reordering and largest_gap(to_source, rounded, shape) <= ROUNDING else None


def covered_box(
    to_source: Array, source_shape: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[slice, ...]:
    """The part of the new grid that the source's field of view can reach."""
    reach = (np.linalg.inv(to_source) @ corners(source_shape, 0.5 + ROUNDING))[:3]
    starts = np.clip(np.ceil(reach.min(axis=1)), 0, shape)
    stops = np.clip(np.floor(reach.max(axis=1)) + 1, 0, shape)
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def reindexed(source: Array, to_source: Array, shape: tuple[int, ...]) -> Array:
    axes = np.abs(to_source[:3, :3]).argmax(axis=0)
    view = source.transpose(axes)
    for new, old in enumerate(axes):
        start, step = int(to_source[old, 3]), int(to_source[old, new])
        view = view[(slice(None),) * new + (slice(start, None, step),)]
    return view[: shape[0], : shape[1], : shape[2]]


def in_view(to_source: Array, source_shape: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """The voxels whose centres lie in the source, which reaches half a voxel beyond its own."""
    i, j, k = np.ix_(*(np.arange(length, dtype=np.float32) for length in shape))
    inside = np.ones(shape, dtype=bool)
    for (a, b, c, shift), length in zip(to_source[:3].tolist(), source_shape, strict=True):
        from_middle = (a * i + b * j + shift - (length - 1) / 2) + c * k
        inside &= np.abs(from_middle, out=from_middle) <= length / 2 + ROUNDING
    return inside


def interpolated(source: Array, to_source: Array, shape: tuple[int, ...], kind: Kind) -> Array:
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


def _is_majority(share: Array, on_a_tie: Array) -> Array:
    """Ties are common (a shift of half a voxel), and giving them all away would change volumes."""
    return (share > 0.501) | ((share > 0.499) & on_a_tie)


def _averaged(source: Array, to_source: Array, shape: tuple[int, ...]) -> Array:
    """The mean of linear samples spread over each new voxel, as a thick slice would see it."""
    spans = voxel_sizes(to_source)
    counts = np.clip(np.floor(spans + 0.5 - ROUNDING), 1, _MOST_SAMPLES)
    total = np.zeros(shape, dtype=np.float32)
    for offset in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        total += _sampled(source, starting_at(to_source, offset), shape, order=1)
    total /= counts.prod()
    return total


def _sampled(source: Array, to_source: Array, shape: tuple[int, ...], *, order: int) -> Array:
    from scipy.ndimage import affine_transform

    # The nudge makes points halfway between two voxels all fall the same way, despite rounding.
    offset = to_source[:3, 3] + (1e-3 if order == 0 else 0)
    return affine_transform(
        source, to_source[:3, :3], offset, shape, np.float32, order=order, mode="nearest"
    )
