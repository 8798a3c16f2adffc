"""A smooth, invertible map between a scan's space and an atlas's, as a value."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field, determinant, transform

INVERSE_TOLERANCE = 0.01  # mm
MOST_INVERSE_STEPS = 100
LEAST_JACOBIAN = 0.02  # of a stored transform, whose readers interpolate it in their own ways
MOST_SMOOTHINGS = 100


class Spaces(NamedTuple):
    """The names of the two spaces that a warp joins. Any image may play the atlas's part."""

    atlas: str = "atlas"
    scan: str = "scan"


@dataclass(frozen=True, eq=False)
class Warp:
    """The scan's point x lies at `inv(affine) @ x + displacement(x)` in the atlas. All is in mm."""

    affine: Array  # 4x4, from the atlas to the scan
    displacement: Field  # (3, i, j, k), on a grid in the scan's space
    spaces: Spaces = Spaces()  # noqa: RUF009

    @classmethod
    def linear(cls, affine: Array, spaces: Spaces = Spaces()) -> Warp:  # noqa: B008
        return cls(affine, Field(np.zeros((3, 1, 1, 1), np.float32), np.eye(4)), spaces)

    @classmethod
    def through(cls, affine: Array, places: Field, spaces: Spaces) -> Warp:
        """The one that takes a grid's voxels to these (3, i, j, k) places."""
        moves = places.data - cls.linear(affine).places(places)
        return cls(affine, places.like(moves), spaces)

    @property
    def stretches(self) -> Array:
        """The scan's lengths relative to the atlas's, along the affine's principal axes."""
        return np.linalg.svd(self.affine[:3, :3], compute_uv=False)

    def to_atlas(self, points: Array) -> Array:
        return transform(np.linalg.inv(self.affine), points) + self.displacement.at(points)

    def places(self, grid: Field) -> Array:
        """Where each voxel of a grid in the scan lies in the atlas: (3, i, j, k)."""
        places = self.displacement.onto(grid)
        linear = Field(grid.data, np.linalg.inv(self.affine) @ grid.affine)
        places += linear.points().reshape(places.shape)
        return places

    def to_scan(self, points: Array) -> Array:
        """By fixed-point iteration, with steps that adapt to how much the warp stretches."""
        found = transform(self.affine, points)
        active, matrix = np.arange(found.shape[1]), self.affine[:3, :3].astype(np.float32)
        rate, before = np.full(len(active), 0.7, np.float32), np.zeros_like(found)
        for _ in range(MOST_INVERSE_STEPS):
            here = found.take(active, axis=1)
            gap = points.take(active, axis=1) - self.to_atlas(here)
            rate *= np.where((gap * before).sum(axis=0) < 0, 0.5, 1.2).astype(np.float32)
            for row, new in zip(found, here + rate * (matrix @ gap), strict=True):
                row[active] = new
            far = np.flatnonzero(np.abs(gap).max(axis=0) > INVERSE_TOLERANCE)
            if not len(far):
                break
            active, rate, before = active[far], rate[far], gap.take(far, axis=1)
        return found

    def then(self, other: Warp, grid: Field | None = None) -> Warp:
        """From this scan to the `other`'s atlas, on a `grid` or on this displacement's."""
        if other.spaces.scan != self.spaces.atlas:
            raise ValueError(f"A warp of {self.spaces} cannot go on with one of {other.spaces}.")
        grid = grid or self.displacement
        places = other.to_atlas(self.places(grid).reshape(3, -1)).reshape(3, *grid.shape)
        spaces = Spaces(other.spaces.atlas, self.spaces.scan)
        return Warp.through(self.affine @ other.affine, grid.like(places), spaces)

    def inverse(self, grid: Field) -> Warp:
        """With the spaces' parts swapped, on a grid in the atlas."""
        places = grid.like(self.to_scan(grid.points()).reshape(3, *grid.shape))
        return Warp.through(np.linalg.inv(self.affine), places, Spaces(*self.spaces[::-1]))

    def jacobian(self) -> Field:
        """The atlas's volume for each unit of the scan's, on the displacement's grid."""
        moves, linear = self.displacement, np.linalg.inv(self.affine[:3, :3]).astype(np.float32)
        rows = [
            moves.like(component).gradient() + row[:, None, None, None]
            for component, row in zip(moves.data, linear, strict=True)
        ]
        return moves.like(determinant(rows) * np.sign(np.linalg.det(linear)))

    def least_jacobian(self) -> Array:
        """Relative to the affine's, and the least over the cells that meet at each node.

        It finds folds within a cell, which `jacobian` averages away, and costs several times more.
        """
        cell, sides = (np.linalg.inv(self.affine) @ self.displacement.affine)[:3, :3], []
        for axis, edge in enumerate(cell.T.astype(np.float32)):
            room = [(int(i == axis + 1),) * 2 for i in range(4)]
            bent = np.pad(np.diff(self.displacement.data, axis=axis + 1), room)
            bent += edge[:, None, None, None]
            sides.append([np.delete(bent, end, axis + 1) for end in (0, -1)])
        volume = float(np.linalg.det(cell))
        return np.min([determinant(edges) / volume for edges in product(*sides)], axis=0)

    def unfolded(self) -> Warp:
        """Smoothed where it comes near to folding, as it can once it is laid on another grid."""
        warp, spacing = self, float(self.displacement.zooms.min())
        for _ in range(MOST_SMOOTHINGS):
            moves, squeezed = warp.displacement, warp.least_jacobian() < LEAST_JACOBIAN
            if not squeezed.any():
                break
            share = np.minimum(2 * moves.like(squeezed).blurred(spacing / 2).data, 1)
            change = share * (moves.blurred(spacing / 2).data - moves.data)
            warp = Warp(self.affine, moves.like(moves.data + change), self.spaces)
        return warp
