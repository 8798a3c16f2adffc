"""The logarithms of the spatial priors at a region's voxels, worked out only when asked for.

Held whole, the atlas's maps would take more memory than all else together.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mrseg.image.lattice import Array, Field, interpolate
from mrseg.image.region import Region, Slab
from mrseg.threads import each


class LogMaps(Protocol):
    def __len__(self) -> int: ...

    def at(self, numbers: Array) -> Array:
        """(maps, m), at the voxels with these numbers."""

    def whole(self, row: int) -> Array:
        """(n,)."""

    def within(self, slab: Slab) -> Array:
        """(maps, m)."""


@dataclass(frozen=True, eq=False)
class Listed:
    values: Array  # (maps, n)

    def __len__(self) -> int:
        return len(self.values)

    def at(self, numbers: Array) -> Array:
        return self.values.take(numbers, axis=1)

    def whole(self, row: int) -> Array:
        return self.values[row]

    def within(self, slab: Slab) -> Array:
        return self.values[:, slab.numbers]


@dataclass(frozen=True, eq=False)
class Interpolated:
    coarse: Field  # (maps, ...), on a tiling of the region's box
    region: Region

    def __len__(self) -> int:
        return len(self.coarse.data)

    def at(self, numbers: Array) -> Array:
        scale = np.divide(self.coarse.shape, self.region.shape, dtype=np.float32)[:, None]
        voxels = self.region.voxels(numbers).astype(np.float32)
        return interpolate(self.coarse.data, (voxels + 0.5) * scale - 0.5)

    def whole(self, row: int) -> Array:
        layer = Interpolated(self.coarse.like(self.coarse.data[row : row + 1]), self.region)
        return np.concatenate(each(lambda slab: layer.within(slab)[0], [*self.region.slabs()]))

    def within(self, slab: Slab) -> Array:
        maps = np.empty((len(self), slab.region.size), np.float32)
        for row, layer in zip(maps, self.coarse.data, strict=True):
            box = self.coarse.like(layer).stretched(self.region.shape, slab.box)
            box.take(slab.region.index, out=row, mode="clip")
        return maps
