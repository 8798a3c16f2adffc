"""The atlas as registration sees it: fixed points, each with its priors and their slopes.

The scan is read where the warp takes these points, so a step never interpolates the atlas.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrseg.image.lattice import Array, Field
from mrseg.image.region import spread_sample
from mrseg.registration.warp import Warp
from mrseg.threads import each, runs

LEAST_PRIOR = 0.002  # no class is ruled out anywhere
SAMPLE = 12_000  # points, to fit the intensities on
CELL = 2  # a cell of the displacement's grid is this many points wide
_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Probes:
    grid: Field  # true at the points
    index: Array  # (n,) in the flat grid
    maps: Array  # (4, classes, n): the priors, and their slopes along x, y and z per mm

    @classmethod
    def of(cls, priors: Field, where: Array) -> Probes:
        """From (classes, ...) priors on a grid whose axes run up, forward and right."""
        inner = np.zeros(priors.shape, bool)
        inner[1:-1, 1:-1, 1:-1] = where[1:-1, 1:-1, 1:-1]
        index, flat = np.flatnonzero(inner), priors.data.reshape(len(priors.data), -1)
        maps = np.empty((4, len(flat), len(index)), np.float32)
        maps[0] = flat.take(index, axis=1) + np.float32(LEAST_PRIOR)
        for slopes, stride, zoom in zip(
            maps[1:], inner.strides[::-1], priors.zooms[::-1], strict=True
        ):
            np.subtract(
                flat.take(index + stride, axis=1), flat.take(index - stride, axis=1), slopes
            )
            slopes /= np.float32(2 * zoom)
        return cls(priors.like(inner), index, maps)

    @cached_property
    def points(self) -> Array:
        return self.grid.points(self.grid.data)

    @cached_property
    def sample(self) -> Array:
        return spread_sample(len(self.index), SAMPLE)

    @cached_property
    def sample_priors(self) -> Array:
        return self.maps[0].take(self.sample, axis=1)

    @cached_property
    def controls(self) -> Field:
        """The grid that a displacement is fitted on."""
        return self.grid.tiling(CELL * self.grid.zooms[0])

    @cached_property
    def cells(self) -> Array:
        voxels = np.array(np.nonzero(self.grid.data)) // CELL
        return np.ravel_multi_index(tuple(voxels), self.controls.shape)

    def bent(self, warp: Warp) -> Array:
        """The points plus their displacement, which is none or lies on `controls`."""
        if warp.displacement.data.size == 3:
            return self.points
        moves = warp.displacement.stretched(self.grid.shape).reshape(3, -1)
        return self.points + moves.take(self.index, axis=1)

    def forces(self, likelihoods: Array, bins: Array) -> Array:
        """(3, n): how the log-likelihood rises as each point's place in the scan moves.

        `likelihoods` is (classes, bins). A bin that all classes explain alike exerts no force.
        """
        forces = np.empty((3, len(bins)), np.float32)

        def fill(part: slice) -> None:
            sums = np.einsum("akn,kn->an", self.maps[:, :, part], likelihoods.take(bins[part], 1))
            np.divide(sums[1:], -sums[0], out=forces[:, part])

        each(fill, runs(len(bins), _CHUNK))
        return forces
