"""This module measures a scan's tissues in each region of a label image in MNI space."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field, starting_at, transform
from mrseg.image.region import Region
from mrseg.record import RegionVolumes
from mrseg.registration.warp import Warp

LONGEST_MM = 1.5  # longer voxels are divided, so that they can lie in several regions
_CHUNK = 30_000


class Regions(NamedTuple):
    """This is a user's label image in MNI space, with the way to it from one scan."""

    names: Mapping[int, str]  # by label
    numbers: Field  # each voxel's place in `names`, from 1; 0 outside all regions
    to_template: Warp


def region_rows(
    regions: Regions, brain: Region, fractions: Array, classes: Sequence[str], scale: float
) -> tuple[RegionVolumes, ...]:
    """Return each region's row, with the mL of each class's (n,) fractions in it, over `scale`."""
    maps = brain.stacked(fractions)
    volumes = region_volumes(maps, regions.to_template, regions.numbers, len(regions.names)) / scale
    return tuple(
        RegionVolumes(index=index, name=name, volumes=dict(zip(classes, row, strict=True)))
        for (index, name), row in zip(regions.names.items(), volumes.tolist(), strict=True)
    )


def region_volumes(maps: Field, to_template: Warp, regions: Field, count: int) -> Array:
    """Return the (count, layers) mL that each of the `maps` has in each of the `regions`.

    `regions` holds their numbers from 1, and 0 elsewhere. They come to the scan, so the maps are
    not resampled and no volume is lost or gained.
    """
    layers = maps.data.reshape(len(maps.data), -1)
    filled = np.flatnonzero(layers.any(axis=0))
    parts = np.ceil(maps.zooms / LONGEST_MM)
    offsets = list(itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in parts)))
    sums = np.zeros((len(layers), count + 1))
    for start in range(0, len(filled), _CHUNK):
        chosen = filled[start : start + _CHUNK]
        voxels = np.array(np.unravel_index(chosen, maps.shape), np.float32)
        fractions = layers.take(chosen, axis=1)
        for offset in offsets:
            places = to_template.to_atlas(transform(starting_at(maps.affine, offset), voxels))
            numbers = regions.nearest_or_zero(places)
            sums += [np.bincount(numbers, row, count + 1) for row in fractions]
    return sums.T[1:] * abs(np.linalg.det(maps.affine)) / 1000 / len(offsets)
