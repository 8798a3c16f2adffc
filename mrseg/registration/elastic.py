"""Elastic transforms, as a family for the registration model.

The displacement is a sum of cosines, in which membrane and bending energy are diagonal. Unlike
control points, they favour no place, so it does not matter where their grid begins.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field, along_axes, determinant
from mrseg.registration.model import Evaluation, Likelihood
from mrseg.registration.warp import Warp

# Squeezing a place to less than this share of its volume costs energy, which keeps the warp from
# folding. A higher share or price would keep it from following very wide ventricles.
LEAST_JACOBIAN, FOLDING_PRICE = 0.1, 20.0


class Stiffness(NamedTuple):
    """Weights of the squared first and second derivatives, against a voxel's log-likelihood."""

    membrane: float
    bending: float  # mm²
    detail: float  # mm; half of the shortest wave, as the spacing of control points would be


class Elastic:
    """For the true voxels of `where`, a grid in the scan, in their order.

    The energy is measured from the warp `rest`, or else from the start's affine. A `pinned`
    displacement is 0 on the grid's faces, and so leaves `rest` as it is outside them.
    """

    def __init__(
        self,
        where: Field,
        start: Warp,
        stiffness: Stiffness,
        *,
        rest: Warp | None = None,
        pinned: bool = False,
    ) -> None:
        rest = rest or Warp.linear(start.affine, start.spaces)
        self._grid, self._rest, self._index = where, rest, np.flatnonzero(where.data)
        # In the atlas's mm, so that a small head is as supple as a large one.
        zooms = where.zooms / np.cbrt(rest.stretches.prod())
        self.longest_step = stiffness.detail / 2
        axes = [
            _waves(size, zoom, stiffness.detail, pinned)
            for size, zoom in zip(where.shape, zooms, strict=True)
        ]
        self._synthesis = [table for table, _ in axes]
        self._analysis = [np.ascontiguousarray(table.T) for table in self._synthesis]
        squares = sum(np.ix_(*(frequencies**2 for _, frequencies in axes)))
        energy = stiffness.membrane * squares + stiffness.bending * squares**2
        self._shape = (3, *np.shape(energy))
        self._energy = np.tile(np.ravel(energy), 3).astype(np.float32)
        self._places = rest.places(where)
        self.start = along_axes(start.places(where) - self._places, self._analysis).ravel()
        # Folds are no narrower than the detail, so they are sought among fewer voxels.
        strides = np.maximum(np.rint(stiffness.detail / zooms - 0.01), 1).astype(int)
        self._nodes = tuple(
            slice((size - 1) % stride // 2, None, stride)
            for size, stride in zip(where.shape, strides, strict=True)
        )
        to_atlas = np.linalg.inv(rest.affine) @ where.affine
        self._cell = float(np.linalg.det(to_atlas[:3, :3]) * strides.prod()), int(strides.prod())

    def evaluate(self, params: Array, likelihood: Likelihood) -> Evaluation:
        places = self._displacement(params)
        places += self._places
        mean, slopes = likelihood(places.reshape(3, -1).take(self._index, axis=1))
        forces = np.zeros_like(places)
        for force, slope in zip(forces.reshape(3, -1), slopes, strict=True):
            force[self._index] = slope
        nodes, (volume, voxels) = (slice(None), *self._nodes), self._cell
        folding, stress = _folding_energy(np.ascontiguousarray(places[nodes]), volume)
        if folding:
            forces[nodes] -= voxels * stress
        tension, count = self._energy * params, len(self._index)
        energy = float(np.einsum("n,n->", tension, params, dtype=float)) / 2 + voxels * folding
        gradient = (along_axes(forces, self._analysis).ravel() - tension) / np.float32(count)
        return Evaluation(mean - energy / count, gradient, slopes)

    def preconditioner(self, slopes: Array) -> Callable[[Array], Array]:
        curvature = float(np.mean(slopes**2)) * len(self._index) / self._grid.data.size
        return (len(self._index) / (self._energy + np.float32(curvature + 1e-9))).__mul__

    def reach(self, step: Array) -> float:
        tables = [table[nodes] for table, nodes in zip(self._synthesis, self._nodes, strict=True)]
        return float(np.abs(along_axes(step.reshape(self._shape), tables)).max())

    def warp(self, params: Array) -> Warp:
        """With its displacement on the voxels' grid."""
        moves = self._rest.displacement.onto(self._grid) + self._displacement(params)
        return Warp(self._rest.affine, self._grid.like(moves), self._rest.spaces)

    def _displacement(self, params: Array) -> Array:
        return along_axes(params.reshape(self._shape), self._synthesis)


def _waves(size: int, zoom: float, detail: float, pinned: bool) -> tuple[Array, Array]:
    """Orthonormal (voxels, waves), and each wave's radians a mm."""
    count = int(np.clip(round(size * zoom / detail), 1, size))
    frequencies = np.pi * (np.arange(count) + pinned) / (size * zoom)
    table = (np.sin if pinned else np.cos)(np.outer((np.arange(size) + 0.5) * zoom, frequencies))
    return (table / np.linalg.norm(table, axis=0)).astype(np.float32), frequencies


def _folding_energy(places: Array, volume: float) -> tuple[float, Array]:
    """Summed over the cells between (3, i, j, k) nodes, with its gradient.

    A cell's volume is that of its mean edges, and `volume` is the undeformed one.
    """
    if min(places.shape[1:]) < 2:
        return 0.0, places
    ahead, behind = places[:, 1:], places[:, :-1]
    along, both = ahead - behind, ahead + behind
    along, across = along[:, :, 1:] + along[:, :, :-1], both[:, :, 1:] - both[:, :, :-1]
    both = both[:, :, 1:] + both[:, :, :-1]
    edges = [e[..., 1:] + e[..., :-1] for e in (along, across)] + [both[..., 1:] - both[..., :-1]]
    scale = np.float32(1 / (64 * volume))
    jacobians = determinant(edges) * scale
    cells = np.nonzero(jacobians < LEAST_JACOBIAN)
    if not len(cells[0]):
        return 0.0, places
    shortfall = 1 - jacobians[cells] / LEAST_JACOBIAN
    edges = [edge[(slice(None), *cells)] for edge in edges]
    cofactors = np.stack([np.cross(edges[n - 2], edges[n - 1], axis=0) for n in range(3)])
    cofactors *= -FOLDING_PRICE * shortfall * scale / LEAST_JACOBIAN
    stress = np.zeros_like(places)
    for corner in np.ndindex(2, 2, 2):
        nodes = tuple(cell + side for cell, side in zip(cells, corner, strict=True))
        stress[(slice(None), *nodes)] += np.tensordot(2 * np.array(corner) - 1, cofactors, 1)
    return float(FOLDING_PRICE * (shortfall**2).sum(dtype=float) / 2), stress
