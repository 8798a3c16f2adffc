"""This module registers a mesh on the unit sphere to another, by maps that both carry.

References
----------
Yeo et al. 2010 (spherical demons).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mrseg.image.lattice import Array, Field
from mrseg.mesh.triangles import Mesh, dot, unit

LONGEST_STEP = 0.03  # radians: about one edge
DAMPING = 10.0  # in squared maps' units a squared radian; a flatter map moves little
CELL = 0.03  # radians, of the grid that holds a finished warp
FLUID = 2  # rounds of smoothing of each step


class Level(NamedTuple):
    """This holds the settings of one stage of a registration from coarse to fine."""

    weights: tuple[float, ...]  # of each map
    blur: int  # rounds of smoothing of the maps
    stiffness: int  # and of the whole displacement, after each step
    steps: int


@dataclass(frozen=True, eq=False)
class SphericalMaps:
    """This holds (n, maps) values at the vertices of a mesh on the unit sphere."""

    mesh: Mesh
    sphere: Array
    values: Array

    @cached_property
    def tree(self) -> KDTree:
        """Return the vertices, ready to be searched."""
        return KDTree(self.sphere)

    @cached_property
    def _rings(self) -> Array:
        """Return each vertex's (n, 7) nearest vertices, with itself."""
        return self.tree.query(self.sphere, 7)[1]

    def nearer(self, places: Array, guesses: Array) -> Array:
        """Return for each place the nearest vertex among a guess and the vertices around that."""
        rings = self._rings.take(guesses, axis=0)
        closeness = np.einsum("nkx,nx->nk", self.sphere.take(rings, axis=0), places)
        return rings[np.arange(len(rings)), closeness.argmax(axis=1)]

    def slopes(self, values: Array) -> Array:
        """Return the (n, maps, 3) gradient of (n, maps) values along the sphere."""
        edges = self.sphere[self._rings] - self.sphere[:, None]
        sums = np.einsum("nkm,nkx->nmx", values[self._rings] - values[:, None], edges)
        return 2 * sums / (edges**2).sum(axis=(1, 2))[:, None, None]


def registered(moving: SphericalMaps, fixed: SphericalMaps, levels: Sequence[Level]) -> Array:
    """Return the places to which the `moving` vertices go, so that their maps match the `fixed`."""
    mesh, start = moving.mesh, moving.sphere
    places, nearest = start, fixed.tree.query(start)[1]
    for level in levels:
        scale = np.sqrt(np.array(level.weights, np.float32))
        own, theirs = (
            each.mesh.smoothed(each.values * scale, level.blur) for each in (moving, fixed)
        )
        all_slopes = fixed.slopes(theirs)
        for _ in range(level.steps):
            nearest = fixed.nearer(places, nearest)
            slopes, offsets = all_slopes.take(nearest, axis=0), places - fixed.sphere[nearest]
            gaps = own - theirs.take(nearest, axis=0) - np.einsum("nmx,nx->nm", slopes, offsets)
            firmness = np.einsum("nmx,nmx->n", slopes, slopes) + DAMPING
            firmness += dot(gaps, gaps) / (2 * LONGEST_STEP) ** 2
            sums = np.column_stack([np.einsum("nm,nmx->nx", gaps, slopes), firmness])
            sums = mesh.smoothed(sums, FLUID)
            moves = places + sums[:, :3] / sums[:, 3:] - start
            places = unit(start + mesh.smoothed(moves, level.stiffness))
    return places


def warped(places: Array, start: Array, end: Array) -> Array:
    """Return places on the unit sphere under the smooth warp that takes `start` to `end`.

    The warp depends on the place alone, so it folds no part of a mesh for being crowded.
    """
    size = 2 * int(1 / CELL) + 7
    affine = np.diag([CELL, CELL, CELL, 1])
    affine[:3, 3] = -CELL * (size // 2)
    cells = np.ravel_multi_index(
        tuple(np.rint(start.T / CELL).astype(int) + size // 2), (size,) * 3
    )
    sums = np.stack([np.bincount(cells, each, size**3) for each in (*(end - start).T, None)])
    *moves, weights = Field(sums.reshape(4, size, size, size), affine).blurred(CELL).at(places.T)
    return unit(places + np.column_stack(moves) / (weights[:, None] + np.float32(1e-9)))
