"""The scan as the head's model reads it: coarse, as roots of its intensities, with its gaps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrseg.head.appearance import BLANK_VALUE, MISSING_VALUE
from mrseg.image.boxes import profiles
from mrseg.image.lattice import Array, Field, transform

SPACING = 2.0
SAMPLE, UNIT_PERCENTILE = 100_000, 60  # of its voxels above the mean, which lands in the brain
FLAT_FACE = 0.3  # of the largest plane
LEAST_FILLED = 0.3  # a coarse voxel with less foreground than this is blank


@dataclass(frozen=True, eq=False)
class View:
    roots: Field  # about 1 in the brain; BLANK_VALUE or MISSING_VALUE where there is no intensity
    unit: float  # the scan's value that has the root 1
    excluded: Field | None = None  # what the user left out, which is missing but was scanned

    @classmethod
    def of(cls, scan: Field, foreground: Array, unknown: Array | None = None) -> View:
        small, filled = scan.shrunk(SPACING), scan.like(foreground).shrunk(SPACING).data
        values = np.maximum(small.data, 0) / np.maximum(filled, 0.5)
        sample = values.ravel()[:: values.size // SAMPLE | 1]
        bright = sample[sample > sample.mean()]
        unit = float(np.percentile(bright, UNIT_PERCENTILE)) if bright.size else 1.0
        roots = np.sqrt(values / np.float32(unit))
        roots[filled < LEAST_FILLED] = BLANK_VALUE
        _mark_padding(roots)
        if unknown is None:
            return cls(small.like(roots), unit)
        excluded = scan.like(unknown).shrunk(SPACING).data > LEAST_FILLED
        roots[excluded] = MISSING_VALUE
        return cls(small.like(roots), unit, small.like(excluded))

    def scanned(self, points: Array) -> Array:
        """Which of the (3, n) places lie in the field of view, and not in its padding."""
        seen = self.read(np.eye(4), points) >= 0
        if self.excluded is not None:
            seen |= (self.excluded.at(points) > 0) & self.excluded.covers(points)
        return seen

    @cached_property
    def smooth(self) -> Field:
        """Without most of the noise and the folds, and with 0 in the gaps."""
        return self.roots.like(np.maximum(self.roots.data, 0)).shrunk(2 * SPACING)

    @cached_property
    def _padded(self) -> Array:
        return np.pad(self.roots.data, 1, constant_values=MISSING_VALUE)

    def read(self, affine: Array, points: Array) -> Array:
        """The nearest voxel to `affine @ points`. Interpolating would invent mixed voxels."""
        to_voxels = np.linalg.inv(self.roots.affine) @ affine
        to_voxels[:3, 3] += 1.5  # the padding, and rounding
        shape = self._padded.shape
        voxels = transform(to_voxels, points)
        np.clip(voxels, 0, np.array(shape, np.float32)[:, None] - 1, out=voxels)
        i, j, k = voxels.astype(np.int32)
        return self._padded.ravel().take((i * shape[1] + j) * shape[2] + k)


def _mark_padding(roots: Array) -> None:
    """No head or brain ends in a large flat face, so the blank planes beyond one are missing."""
    for axis, areas in enumerate(profiles(roots >= 0)):
        for way in 1, -1:
            first = int((areas[::way] > 0).argmax())
            if first and areas[::way][first : first + 2].max() > FLAT_FACE * areas.max():
                np.moveaxis(roots, axis, 0)[::way][:first] = MISSING_VALUE


def unshaded(roots: Array, log_field: Array) -> Array:
    return np.where(roots < 0, roots, roots * np.exp(-log_field))
