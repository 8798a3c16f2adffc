"""The logarithms of the spatial priors at a region's voxels, worked out only when asked for.

Held whole, the atlas's maps would take more memory than all else together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrseg.image.lattice import Array, Field, interpolate
from mrseg.image.region import Region, Slab
from mrseg.threads import each


@dataclass(frozen=True, eq=False)
class Listed:
    """These maps are held whole, as a user's priors are."""

    values: Array  # (maps, n)

    def __len__(self) -> int:
        return len(self.values)

    def at(self, numbers: Array) -> Array:
        """Return the (maps, m) values at the voxels with these numbers."""
        return self.values.take(numbers, axis=1)

    def whole(self, row: int) -> Array:
        """Return the (n,) values of one map."""
        return self.values[row]

    def within(self, slab: Slab) -> Array:
        """Return the (maps, m) values in a slab of the region."""
        return self.values[:, slab.numbers]


@dataclass(frozen=True, eq=False)
class Interpolated:
    """These maps are held on a coarse grid, and have the same methods as `Listed` ones."""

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
        slabs = [self.region.slab(start) for start in self.region.slab_starts()]
        return np.concatenate(each(lambda slab: layer.within(slab)[0], slabs))

    def within(self, slab: Slab) -> Array:
        maps = np.empty((len(self), slab.region.size), np.float32)
        for row, layer in zip(maps, self.coarse.data, strict=True):
            box = self.coarse.like(layer).stretched(self.region.shape, slab.box)
            box.take(slab.region.index, out=row, mode="clip")
        return maps
