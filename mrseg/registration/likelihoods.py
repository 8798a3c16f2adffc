"""How well a scan's voxels fit at given places: in an atlas's priors, or in another image."""

from __future__ import annotations

import numpy as np

from mrseg.image.lattice import Array, Field, transform
from mrseg.threads import each, runs

_CHUNK = 16384  # voxels whose temporaries fit in the cache


class Interpolator:
    """Trilinear values and slopes of (classes, i, j, k) maps, summed with each voxel's `weights`.

    Few voxels leave their cell in a step, so the sums at each one's eight corners are kept.
    """

    def __init__(self, maps: Field, weights: Array) -> None:
        """`weights` is (n, classes). It is quickest if the classes are last in `maps`'s memory."""
        _, rows, columns = maps.shape
        self._table = np.ascontiguousarray(np.moveaxis(maps.data, 0, -1), np.float32)
        self._table = self._table.reshape(-1, len(maps.data))
        self._weights = np.ascontiguousarray(weights, np.float32)
        self._to_voxels = np.linalg.inv(maps.affine).astype(np.float32)
        self._last = np.array(maps.shape, np.float32)[:, None] - np.float32(1.001)
        self._strides = np.array([rows * columns, columns, 1], np.int32)
        self._corners = np.dot(list(np.ndindex(2, 2, 2)), self._strides)[:, None]
        self._cells = np.full(len(weights), -1, np.int32)
        self._sums = np.empty((8, len(weights)), np.float32)

    def __call__(self, places: Array) -> tuple[Array, Array]:
        """(n,) and (3, n). Beyond the grid, the edge's values hold."""
        values, slopes = np.empty_like(places[0]), np.empty_like(places)

        def fill(run: slice) -> None:
            values[run], slopes[:, run] = self._in_run(places[:, run], run)

        each(fill, runs(len(values), _CHUNK))
        return values, slopes

    def _in_run(self, places: Array, run: slice) -> tuple[Array, Array]:
        free = transform(self._to_voxels, places)
        voxels = np.minimum(np.maximum(free, 0), self._last)
        inside = voxels == free
        below = voxels.astype(np.int32)
        cells = below[0] * self._strides[0] + below[1] * self._strides[1] + below[2]
        moved, sums = np.flatnonzero(cells != self._cells[run]), self._sums[:, run]
        if len(moved):
            self._cells[run] = cells
            terms = self._table.take(cells[moved] + self._corners, axis=0)
            terms *= self._weights[run].take(moved, axis=0)
            ones = np.ones(terms.shape[2], np.float32)
            sums[:, moved] = terms.reshape(-1, len(ones)).dot(ones).reshape(8, -1)
        i, j, k = voxels - np.floor(voxels)
        along_i = sums[4:] - sums[:4]
        square = sums[:4] + i * along_i
        along_j = square[2:] - square[:2]
        line, along_i = square[:2] + j * along_j, along_i[:2] + j * (along_i[2:] - along_i[:2])
        slopes = np.stack([*(a + k * (b - a) for a, b in (along_i, along_j)), line[1] - line[0]])
        values = line[0] + k * slopes[2]
        slopes *= inside
        return values, self._to_voxels[:3, :3].T @ slopes


class Mixture:
    """Each voxel's class is drawn from the `priors` at its place, and its intensity from that.

    `likelihoods` is (n, classes). `floor` is added to every prior, so that no class is ruled out
    anywhere, and what the atlas cannot explain does not pull at it. `weights` let voxels fade out.
    """

    def __init__(
        self, priors: Field, likelihoods: Array, floor: float, weights: Array | None = None
    ) -> None:
        self._interpolate = Interpolator(priors, likelihoods)
        self._floor = (floor * likelihoods.sum(axis=1)).astype(np.float32)
        self._weights = np.float32(1) if weights is None else weights.astype(np.float32)

    def __call__(self, places: Array) -> tuple[float, Array]:
        densities, slopes = self._interpolate(places)
        densities += self._floor
        slopes *= self._weights / densities
        return float((self._weights * np.log(densities)).mean(dtype=float)), slopes


class Residuals:
    """Each voxel's value is the `image`'s at its place, and noise with Student's heavy tails."""

    FREEDOM = 10  # fewer heed less what the image does not show, but make more local optima

    def __init__(self, image: Field, values: Array, sd: float, weights: Array) -> None:
        ones = np.ones((len(values), 1), np.float32)
        self._interpolate = Interpolator(image.like(image.data[None] / np.float32(sd)), ones)
        self._values = (values / sd).astype(np.float32)
        self._weights = ((self.FREEDOM + 1) * weights).astype(np.float32)

    def __call__(self, places: Array) -> tuple[float, Array]:
        expected, slopes = self._interpolate(places)
        gaps = self._values - expected
        spreads = self.FREEDOM + gaps**2
        slopes *= self._weights * gaps / spreads
        costs = self._weights * np.log(spreads / self.FREEDOM)
        return float(costs.mean(dtype=float) / -2), slopes


class Regression:
    """The `image`'s values at the places are a sum of the voxels' (n, m) `predictors`, and noise.

    The likelihood is relative to that with the `nuisance` ones alone, such as a constant. So it
    rises with the share of the rest that is explained, and gains nothing from flat parts.
    """

    def __init__(self, image: Field, predictors: Array, nuisance: Array) -> None:
        ones = np.ones((len(predictors), 1), np.float32)
        self._interpolate = Interpolator(image.like(image.data[None]), ones)
        self._spans = _span(np.column_stack([predictors, nuisance])), _span(nuisance)

    def __call__(self, places: Array) -> tuple[float, Array]:
        values, slopes = self._interpolate(places)
        left, whole = (values - span @ (values @ span) for span in self._spans)
        noise, variance = (float(np.mean(gaps**2)) + 1e-12 for gaps in (left, whole))
        slopes *= (whole / variance - left / noise).astype(np.float32)
        return float(np.log(variance / noise) / 2), slopes


def _span(columns: Array) -> Array:
    """An orthonormal basis."""
    columns = columns.astype(float)
    squares, axes = np.linalg.eigh(columns.T @ columns)
    kept = squares > 1e-10 * squares.max()
    return columns @ (axes[:, kept] / np.sqrt(squares[kept]))
