"""The scan as the finer warp and the structures read it: one corrected channel, in bins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrseg.head.appearance import BLANK_VALUE, MISSING_VALUE, binned
from mrseg.image.lattice import Array, Field, starting_at
from mrseg.image.region import Region

FINEST_MM = 0.9  # smaller voxels are averaged to about 1 mm, or their noise would count for more


@dataclass(frozen=True, eq=False)
class Shades:
    region: Region
    bins: Array  # (n,), of the region's voxels
    layers: Field  # the intensity, the share that has one, and the share that is unknown
    view: Field  # the scan's grid: beyond it there are no data

    @classmethod
    def of(cls, region: Region, values: Array, known: Array, view: Field) -> Shades:
        """`values` (n,) are about 1 in tissue. Lesions and gaps in a channel are not `known`."""
        seen = region.put(known)
        parts = region.put(np.where(known, np.maximum(values, 0), 0)), seen, region.whole & ~seen
        stack = np.stack([np.pad(part, 1) for part in parts], dtype=np.float32)
        layers = Field(stack, starting_at(region.affine, (-1, -1, -1)))
        if region.zooms.max() < FINEST_MM:
            layers = layers.shrunk(1)
            total, weight = layers.like(layers.data[:2]).stretched(stack.shape[1:])[
                :, region.padded
            ]
            values = total / np.maximum(weight, 1e-3)
        values = np.where(known, np.maximum(values, 0), MISSING_VALUE)
        return cls(region, binned(values, blank_is_data=False).astype(np.uint8), layers, view)

    def bins_at(self, points: Array) -> Array:
        total, weight, unknown = self.layers.at(points)
        values = np.where(weight > 0.5, total / np.maximum(weight, 0.5), np.float32(BLANK_VALUE))
        values[(unknown > 0.3) | ~self.view.covers(points)] = MISSING_VALUE
        return binned(values, blank_is_data=True)
