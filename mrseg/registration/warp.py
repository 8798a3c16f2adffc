"""A smooth, invertible map between the atlas's space and a scan's, as a value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mrseg.image.lattice import Array, Field, transform

INVERSE_SPACING = 5.0  # mm; the inverse is solved on such a grid, and interpolated
INVERSE_TOLERANCE = 0.05  # mm
MOST_INVERSE_STEPS = 40
RELAXATION = 0.7


@dataclass(frozen=True, eq=False)
class Warp:
    """The atlas's point x lies at `affine @ (x + displacement(x))` in the scan. All is in mm."""

    affine: Array  # 4x4
    displacement: Field  # (3, i, j, k), on a grid in the atlas's space

    @classmethod
    def linear(cls, affine: Array) -> Warp:
        return cls(affine, Field(np.zeros((3, 1, 1, 1), np.float32), np.eye(4)))

    @property
    def stretches(self) -> Array:
        """The scan's lengths relative to the atlas's, along the affine's principal axes."""
        return np.linalg.svd(self.affine[:3, :3], compute_uv=False)

    def on(self, grid: Field) -> Warp:
        """The same warp, with its displacement on another grid."""
        moves = self.displacement.at(grid.points()).reshape(3, *grid.shape)
        return Warp(self.affine, grid.like(moves))

    def after(self, inner: Field, within: Array) -> Warp:
        """This warp of x + inner(x), on `inner`'s grid, with the affine that fits `within` best."""
        points = inner.points()
        places = self.to_scan(points + inner.data.reshape(3, -1))
        chosen = within.ravel()
        columns = np.vstack([points[:, chosen], np.ones(chosen.sum())])
        affine = np.eye(4)
        affine[:3] = np.linalg.solve(columns @ columns.T, columns @ places[:, chosen].T).T
        moves = transform(np.linalg.inv(affine), places) - points
        return Warp(affine, inner.like(moves.reshape(inner.data.shape)))

    def to_scan(self, points: Array) -> Array:
        return transform(self.affine, points + self.displacement.at(points))

    def to_atlas(self, points: Array) -> Array:
        """By fixed-point iteration, with shorter steps where the warp expands and it overshoots."""
        target = transform(np.linalg.inv(self.affine), points)
        found = target - RELAXATION * self.displacement.at(target)
        active = np.arange(found.shape[1])
        rate, before = np.full(len(active), 1, np.float32), np.zeros_like(found)
        for _ in range(MOST_INVERSE_STEPS):
            here = found.take(active, axis=1)
            gap = target.take(active, axis=1) - here - self.displacement.at(here)
            rate *= np.where((gap * before).sum(axis=0) < 0, 0.5, 1.2).astype(np.float32)
            for row, new in zip(found, here + RELAXATION * rate * gap, strict=True):
                row[active] = new
            far = np.flatnonzero(np.abs(gap).max(axis=0) > INVERSE_TOLERANCE)
            if not len(far):
                break
            active, rate, before = active[far], rate[far], gap.take(far, axis=1)
        return found

    def places(self, grid: Field, spacing: float = INVERSE_SPACING) -> Array:
        """Where each voxel of a grid in the scan lies in the atlas: (3, i, j, k)."""
        coarse, back = grid.tiling(spacing), np.linalg.inv(self.affine)
        points = coarse.points()
        bent = self.to_atlas(points) - transform(back, points)
        places = coarse.like(bent.reshape(3, *coarse.shape)).stretched(grid.shape)
        places += Field(grid.data, back @ grid.affine).points().reshape(places.shape)
        return places

    def jacobian(self) -> Field:
        """The scan's volume for each unit of the atlas's, on the displacement's grid."""
        scale = np.float32(abs(np.linalg.det(self.affine[:3, :3])))
        return self.displacement.like(scale * determinant(self.displacement))


def determinant(displacement: Field) -> Array:
    """That of the Jacobian of x + displacement(x)."""
    rows = [displacement.like(component).gradient() for component in displacement.data]
    for axis, row in enumerate(rows):
        row[axis] += 1
    return _determinant(rows)


def least_determinant(displacement: Field) -> Array:
    """The least over the cells that meet at each voxel.

    It finds folds within a cell, which `determinant` averages away, and costs several times more.
    """
    sides = []
    for axis, edge in enumerate(displacement.affine[:3, :3].T.astype(np.float32)):
        room = [(int(i == axis + 1),) * 2 for i in range(4)]
        bent = np.pad(np.diff(displacement.data, axis=axis + 1), room) + edge[:, None, None, None]
        sides.append([np.delete(bent, end, axis + 1) for end in (0, -1)])
    volume = float(np.linalg.det(displacement.affine[:3, :3]))
    return np.min([_determinant(edges) / volume for edges in product(*sides)], axis=0)


def _determinant(rows: Sequence[Array]) -> Array:
    (a, b, c), (d, e, f), (g, h, i) = rows
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
