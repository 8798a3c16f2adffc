"""One Gauss-Newton step of an affine registration, from forces on the atlas's points."""

from __future__ import annotations

from itertools import product

import numpy as np

from mrseg.image.lattice import Array
from mrseg.registration.mixing import Proposal

CENTRE = np.array([0.0, -22.0, 10.0])  # of the brain in MNI space
LEVER_MM = 80  # a change of the matrix is measured by how far it moves a point at this radius
USUAL_STRAIN = 0.05  # how much heads differ in their proportions
WILD_STRAIN = 0.2  # beyond this the prior gives way, so that a wrong voxel size can be found
INDEPENDENT_POINTS = 300  # what the data are worth against that prior
LONGEST_STEP_MM = 8
RATE = 0.6  # squared forces understate the curvature at the skull, so whole steps overshoot


def rotation(vector: Array) -> Array:
    """The turn about `vector` by its length in radians."""
    angle = float(np.linalg.norm(vector))
    cross = np.cross(np.eye(3), vector / max(angle, 1e-12))
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def levers(points: Array) -> Array:
    """(4, n): how each column of a step moves the points."""
    offsets = (points - CENTRE[:, None].astype(np.float32)) / LEVER_MM
    return np.vstack([offsets, np.ones_like(offsets[0])])


def strain_cost(affine: Array) -> float:
    """Minus the log prior of the proportions, per point. Size and pose are free."""
    size = float((_strain(affine) ** 2).sum()) / WILD_STRAIN**2
    return WILD_STRAIN**2 * np.log1p(size) / (2 * INDEPENDENT_POINTS * USUAL_STRAIN**2)


def affine_step(affine: Array, lever: Array, forces: Array, seen: int) -> Proposal:
    """`forces` (3, n) are the slopes of the log-likelihood for a shift of each point."""
    scores = (forces[:, None] * lever).reshape(12, -1)
    strain = _strain(affine).ravel()
    stiffness = 1 / (INDEPENDENT_POINTS * USUAL_STRAIN**2) / (1 + strain @ strain / WILD_STRAIN**2)
    normal = (scores @ scores.T) / seen + stiffness * _STRAINS.T @ _STRAINS + 1e-6 * np.eye(12)
    pull = scores.sum(axis=1) / seen - stiffness * _STRAINS.T @ strain
    step = RATE * np.linalg.solve(normal, pull).reshape(3, 4)
    step *= min(1, LONGEST_STEP_MM / max(np.abs(step).max(), 1e-9))
    change = np.eye(4)
    change[:3, :3] += step[:, :3] / LEVER_MM
    change[:3, 3] = step[:, 3] - step[:, :3] @ CENTRE / LEVER_MM
    return Proposal(step, affine @ change)


def _strain(affine: Array) -> Array:
    """The logarithmic strain, less its part that only changes the size."""
    squares, axes = np.linalg.eigh(affine[:3, :3].T @ affine[:3, :3])
    logs = np.log(squares) / 2
    return (axes * (logs - logs.mean())) @ axes.T


def _strains_of_a_step() -> Array:
    rows = np.zeros((3, 3, 3, 4))
    for i, j in product(range(3), repeat=2):
        rows[i, j, i, j] += 1 / 2
        rows[i, j, j, i] += 1 / 2
        rows[i, i, j, j] -= 1 / 3
    return rows.reshape(9, 12) / LEVER_MM


_STRAINS = _strains_of_a_step()
