"""The brain's voxels, put back into images on the input's grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mrseg.image.lattice import Array
from mrseg.image.region import Region
from mrseg.pipeline.read import Origin

if TYPE_CHECKING:
    from nibabel import Nifti1Image

# Maps are rounded to multiples of this. They then add up to exactly 1, and compress far better.
MAP_STEP = 2.0**-12


@dataclass(frozen=True, eq=False)
class Canvas:
    origin: Origin
    region: Region

    def image(self, values: Array, *, whole: bool = False, outside: float = 0) -> Nifti1Image:
        """From a value for each labelled voxel, or for each of the `whole` mask."""
        array, view = self.origin.frame.blank(values.dtype.type)
        if outside:
            array.fill(outside)
        view[self.region.box][self.region.whole if whole else self.region.mask] = values
        return self.origin.first.grid.image(array)

    def mask(self) -> Nifti1Image:
        return self.image(np.ones(1, np.uint8), whole=True)

    def maps(self, names: tuple[str, ...], rows: Array) -> dict[str, Nifti1Image]:
        return {name: self.image(row) for name, row in zip(names, rows, strict=True)}


def most_likely(posteriors: Array) -> Array:
    """argmax + 1 along the first axis, several times faster than numpy's for a short axis."""
    labels, best = np.ones(posteriors.shape[1], np.uint8), posteriors[0]
    for number, posterior in enumerate(posteriors[1:], 2):
        np.maximum(labels, (posterior > best) * np.uint8(number), out=labels)
        best = np.maximum(best, posterior)
    return labels


def rounded(shares: Array) -> Array:
    """Rounds the running sum, so that no class gains and the total stays 1. In place."""
    running, before = np.zeros_like(shares[0]), np.zeros_like(shares[0])
    for share in shares[:-1]:
        running += share
        upto = np.minimum(np.rint(running / MAP_STEP) * MAP_STEP, 1)
        share[:], before = upto - before, upto
    shares[-1] = 1 - before
    return shares
