"""What the models are given: the brain's voxels, as flat arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from mrseg.image.lattice import Array
from mrseg.image.region import Region


@dataclass(frozen=True, eq=False)
class Voxels:
    region: Region
    values: Array  # (channels, n) with a median of 1; NaN where a further channel has none
    usable: Array  # (n,): those that are fit to learn from
    priors: Mapping[str, Array]  # the user's, (n,) each
    resampled: bool = False  # a further channel came from another grid, or was moved
