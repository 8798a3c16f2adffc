"""Rigid and affine transforms, as families for the registration model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mrseg.image.lattice import Array
from mrseg.registration.model import Evaluation, Likelihood
from mrseg.registration.warp import Warp

USUAL_STRAIN = 0.05  # how much heads differ in their proportions
OUTLIER_STRAIN = 0.2  # beyond this the prior gives way, so that a wrong voxel size can be found
INDEPENDENT_POINTS = 300  # what all voxels together are worth against that prior


def rotation(vector: Array) -> Array:
    """The turn about `vector` by its length in radians."""
    angle = float(np.linalg.norm(vector))
    x, y, z = np.asarray(vector) / max(angle, 1e-12)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


class Affine:
    """For the (3, n) `points` of a scan. Size and pose are free, and proportions have a prior.

    A parameter is how far a point at the usual radius moves, in mm, from where `start` puts it.
    """

    longest_step = 8.0

    def __init__(self, points: Array, start: Warp, *, size: int = 12) -> None:
        self.start, self._spaces = np.zeros(size), start.spaces
        centre = points.mean(axis=1, dtype=float)
        radius = float(np.sqrt(((points - centre[:, None]) ** 2).sum(axis=0).mean()))
        self._from_offsets = np.block([[radius * np.eye(3), centre[:, None]], [0, 0, 0, 1]])
        self._offsets = np.vstack([(points - centre[:, None]) / radius, np.ones(points.shape[1])])
        self._offsets, self._radius = self._offsets.astype(np.float32), radius
        self._first = (np.linalg.inv(start.affine) @ self._from_offsets)[:3]

    def matrix(self, params: Array) -> Array:
        """(3, 4), from the offsets to the atlas."""
        return self._first + params.reshape(3, 4)

    def derivative(self, params: Array) -> Array:
        """(parameters, 12), of the matrix."""
        return np.eye(12)

    def evaluate(self, params: Array, likelihood: Likelihood) -> Evaluation:
        matrix = self.matrix(params)
        mean, slopes = likelihood(matrix.astype(np.float32) @ self._offsets)
        gradient = (slopes @ self._offsets.T).astype(float) / slopes.shape[1]
        energy, stress = _strain_energy(matrix[:, :3])
        gradient[:, :3] -= stress
        return Evaluation(mean - energy, self.derivative(params) @ gradient.ravel(), slopes)

    def preconditioner(self, slopes: Array) -> Callable[[Array], Array]:
        scores = self.derivative(self.start) @ (slopes[:, None] * self._offsets).reshape(12, -1)
        information = scores @ scores.T / slopes.shape[1]
        ridge = 1e-2 * np.trace(information) / len(information) + 1e-12
        return np.linalg.inv(information + ridge * np.eye(len(information))).dot

    def reach(self, step: Array) -> float:
        return float(np.abs(step).max())

    def warp(self, params: Array) -> Warp:
        to_atlas = np.vstack([self.matrix(params), [0, 0, 0, 1]])
        return Warp.linear(self._from_offsets @ np.linalg.inv(to_atlas), self._spaces)


class Rigid(Affine):
    """A turn and a shift of the scan."""

    def __init__(self, points: Array, start: Warp) -> None:
        super().__init__(points, start, size=6)

    def matrix(self, params: Array) -> Array:
        turned = self._first[:, :3] @ rotation(params[:3] / self._radius)
        return np.column_stack([turned, self._first[:, 3] + params[3:]])

    def derivative(self, params: Array) -> Array:
        nudges = 1e-3 * np.eye(6)
        rows = [self.matrix(params + nudge) - self.matrix(params - nudge) for nudge in nudges]
        return np.reshape(rows, (6, 12)) / 2e-3


def _strain_energy(matrix: Array) -> tuple[float, Array]:
    """Minus the log prior of the proportions for each voxel, and its gradient."""
    left, stretches, right = np.linalg.svd(matrix)
    strain = np.log(stretches) - np.log(stretches).mean()
    size, stiffness = (
        strain @ strain / OUTLIER_STRAIN**2,
        1 / (INDEPENDENT_POINTS * USUAL_STRAIN**2),
    )
    stress = stiffness * strain / stretches / (1 + size)
    return float(stiffness * OUTLIER_STRAIN**2 * np.log1p(size) / 2), (left * stress) @ right
