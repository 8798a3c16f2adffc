"""Whether two label images lie on each other, however each numbers its labels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

_LEAST_COMMON_GROUND = 0.5
_LEAST_ML = 10  # two raters' outlines of something smaller often differ by a shift
_LEAST_MOVE_MM = 0.8  # tools differ by less, in where they put a voxel's centre
_LEAST_GAIN = 0.12  # of the disagreement; two tools on one scan gain half that, and 1 mm gains more
_FITTED, _JUDGED = 10_000, 200_000  # points
_MARGIN = 0.1  # of the box: the background around the labels, which shows their outline


def alignment_warnings(a: NDArray[Any], b: NDArray[Any], affine: NDArray[Any]) -> Iterator[str]:
    """Yield a warning if two label images on one grid seem not to be aligned."""
    smaller = max(1, min(int(np.count_nonzero(a)), int(np.count_nonzero(b))))
    common = np.count_nonzero((a != 0) & (b != 0)) / smaller
    if common < _LEAST_COMMON_GROUND:
        yield (
            f"Only {common:.0%} of the smaller segmentation lies inside the other. Check that both "
            "are of one head and in one space: they are not registered to each other."
        )
    elif smaller * abs(np.linalg.det(affine)) > 1000 * _LEAST_ML and min(a.shape) > 1:
        move, gain = best_rigid_move(a, b, affine[:3, :3])
        if move > _LEAST_MOVE_MM and gain > _LEAST_GAIN:
            yield (
                f"The two are not aligned: they agree better with one moved by about {move:.0f} "
                "mm, which Dice and the distances include. Register the scans to each other first."
            )


def best_rigid_move(a: NDArray[Any], b: NDArray[Any], axes: NDArray[Any]) -> tuple[float, float]:
    """Return how many mm the labels move to fit best, and by what share they then differ less."""
    shape, to_voxels = np.array(a.shape)[:, None], np.linalg.inv(axes)

    def labels_at(image: NDArray[Any], places: NDArray[Any]) -> NDArray[Any]:
        indices = to_voxels @ places + (shape - 1) / 2
        found = ndimage.map_coordinates(image, indices, order=0, mode="grid-constant")
        return np.asarray(found)

    # Off the voxels' centres, so that the fit changes smoothly with moves of less than a voxel.
    reach = 0.5 + _MARGIN
    points = axes @ (np.random.default_rng(0).uniform(-reach, reach, (3, _JUDGED)) * shape)
    in_a = labels_at(a, points)
    if not in_a.any():
        return 0, 0
    radius = np.linalg.norm(points[:, in_a != 0], axis=0).mean()

    def moved(params: NDArray[Any], which: slice) -> NDArray[Any]:
        """All six are in mm, at the labels' usual distance from the centre."""
        turn = Rotation.from_rotvec(params[:3] / radius).as_matrix()
        return np.asarray(turn @ points[:, which] + params[3:, None])

    def cost(params: NDArray[Any], which: slice) -> float:
        return _disagreement(in_a[which], labels_at(b, moved(params, which)))

    # Judged on other points than it was fitted on, where it would gain by chance.
    fitted, judged, still = slice(_FITTED), slice(_FITTED, None), np.zeros(6)
    options = {"xtol": 0.05, "ftol": 0.01, "maxfev": 500}
    best = optimize.minimize(cost, still, (fitted,), method="Powell", options=options).x
    moves = np.linalg.norm(moved(best, slice(None)) - points, axis=0)[in_a != 0]
    before = cost(still, judged)
    return float(moves.mean()), (before - cost(best, judged)) / max(before, 1e-9)


def _disagreement(a: NDArray[Any], b: NDArray[Any]) -> float:
    """1 less Goodman and Kruskal's lambda: 0 if each label tells the other, and 1 by chance.

    Unlike mutual information, it gains nothing by moving one outline about within another.
    """
    rows, columns = (np.unique(labels, return_inverse=True)[1] for labels in (a, b))
    joint = np.zeros((rows.max() + 1, columns.max() + 1), np.int32)
    np.add.at(joint, (rows, columns), np.int32(1))
    told = joint.max(axis=0).sum() + joint.max(axis=1).sum()
    guessed = joint.sum(axis=0).max() + joint.sum(axis=1).max()
    return float((2 * a.size - told) / max(2 * a.size - guessed, 1))
