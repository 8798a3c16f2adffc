"""One Gauss-Newton step of a displacement field under membrane and bending energy.

The energy is diagonal in the cosine basis, so the step is solved there by conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field, along_axes
from mrseg.registration.warp import determinant

SOLVER_STEPS = 6
RATE = 1.5  # of a Gauss-Newton step
LEAST_DETERMINANT = 0.15  # no part of the atlas is squeezed to less of its volume
MOST_SMOOTHINGS = 100
_PRODUCTS = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)
_ROWS = (0, 3, 4), (3, 1, 5), (4, 5, 2)  # of the symmetric matrix that those products make


class Stiffness(NamedTuple):
    """Weights of the squared first and second derivatives, against a log-likelihood a point."""

    membrane: float
    bending: float  # mm²


def elastic_step(
    displacement: Field,
    forces: Array,
    cells: Array,
    per_cell: int,
    stiffness: Stiffness,
    rate: float = RATE,
) -> Field:
    """`forces` (3, n) act on points that lie in these `cells` of the displacement's flat grid."""
    shape, zooms = displacement.shape, displacement.zooms

    def gathered(values: Array) -> Array:
        sums = np.bincount(cells, values, displacement.data[0].size)
        return (sums / per_cell).astype(np.float32).reshape(shape)

    pull = np.stack([gathered(force) for force in forces])
    curvature = np.stack([gathered(forces[i] * forces[j]) for i, j in _PRODUCTS])
    step = rate * _solved(displacement, pull, curvature, stiffness)
    step /= np.maximum(1, np.sqrt((step * step).sum(axis=0)) / np.float32(zooms.min() / 2))
    return displacement.like(displacement.data + step)


def unfolded(displacement: Field, measure: Callable[[Field], Array] = determinant) -> Field:
    """Smoothed where it comes near to folding, until it is invertible throughout."""
    spacing = float(displacement.zooms.min())
    for _ in range(MOST_SMOOTHINGS):
        squeezed = measure(displacement) < LEAST_DETERMINANT
        if not squeezed.any():
            break
        share = np.minimum(8 * displacement.like(squeezed).blurred(spacing).data, 1)
        smooth = displacement.blurred(0.8 * spacing).data
        displacement = displacement.like(displacement.data + share * (smooth - displacement.data))
    return displacement


def _solved(displacement: Field, pull: Array, curvature: Array, stiffness: Stiffness) -> Array:
    shape = displacement.shape
    analysis = [_cosines(size) for size in shape]
    synthesis = [np.ascontiguousarray(matrix.T) for matrix in analysis]
    waves = [
        (2 - 2 * np.cos(np.pi * np.arange(size) / size)) / zoom**2
        for size, zoom in zip(shape, displacement.zooms, strict=True)
    ]
    squares = sum(np.ix_(*waves))
    energy = np.float32(stiffness.membrane * squares + stiffness.bending * squares**2 + 1e-6)
    preconditioner = 1 / (energy + curvature[:3].mean())

    residual = along_axes(pull, analysis) - energy * along_axes(displacement.data, analysis)
    step, direction = np.zeros_like(residual), preconditioner * residual
    size = np.vdot(residual, direction)
    for _ in range(SOLVER_STEPS):
        if not size > 0:
            break
        x, y, z = along_axes(direction, synthesis)
        pushed = np.stack(
            [curvature[a] * x + curvature[b] * y + curvature[c] * z for a, b, c in _ROWS]
        )
        response = along_axes(pushed, analysis) + energy * direction
        length = size / np.vdot(direction, response)
        step += length * direction
        residual -= length * response
        eased = preconditioner * residual
        size, before = np.vdot(residual, eased), size
        direction = eased + size / before * direction
    return along_axes(step, synthesis)


@cache
def _cosines(size: int) -> Array:
    """The orthonormal DCT-II."""
    matrix = np.cos(np.pi * np.arange(size)[:, None] * (np.arange(size) + 0.5) / size)
    matrix[0] /= np.sqrt(2)
    return (matrix * np.sqrt(2 / size)).astype(np.float32)
