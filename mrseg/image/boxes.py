"""Boxes of voxels: where a mask lies along each axis, and where a box's corners are."""

from __future__ import annotations

import itertools

import numpy as np

from mrseg.image.lattice import Array

ROUNDING = 0.02  # in voxels: what an origin written with two decimals can be off by
PROFILE_POINTS = 64  # along each axis


def bounding_box(mask: Array, margin: int | Array = 0) -> tuple[slice, ...]:
    """The box around the true voxels, wider by `margin`; the whole array if there are none."""
    plane = np.asarray(mask.any(axis=0))
    lines = mask.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0)
    first, last = np.transpose([span(np.asarray(line)) for line in lines])
    return tuple(map(slice, np.maximum(first - margin, 0).tolist(), (last + 1 + margin).tolist()))


def span(profile: Array) -> tuple[int, int]:
    """The first and last slices that hold anything; all of them if none does."""
    held = np.flatnonzero(profile)
    return (int(held[0]), int(held[-1])) if len(held) else (0, len(profile) - 1)


def profiles(inside: Array) -> tuple[Array, ...]:
    """How many voxels are non-zero in each slice along each axis, counted on a coarse lattice."""
    strides = [max(1, length // PROFILE_POINTS) for length in inside.shape]
    counts = []
    for axis in range(3):
        lattice = tuple(slice(None, None, 1 if i == axis else strides[i]) for i in range(3))
        others = tuple(i for i in range(3) if i != axis)
        counts.append((inside[lattice] != 0).sum(axis=others))
    if all(count.any() for count in counts):
        return tuple(counts)
    filled = inside != 0  # so small a region that it fell between the lattice's points
    return tuple(filled.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))


def corners(shape: tuple[int, ...], margin: float = 0.0) -> Array:
    """The (4, 8) homogeneous indices of a box's corner voxels, moved outwards by `margin`."""
    ends = [(-margin, length - 1 + margin) for length in shape]
    return np.array(list(itertools.product(*ends, [1.0]))).T


def largest_gap(first: Array, second: Array, shape: tuple[int, ...]) -> float:
    """How far apart two affines put the same point of a box, at most."""
    return float(np.linalg.norm((first - second) @ corners(shape, 0.5), axis=0).max())
