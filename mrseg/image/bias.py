"""The bias field: the exponential of a polynomial over the brain's box, one for each channel."""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander

from mrseg.image.lattice import Array, Field, along_axes
from mrseg.image.region import spread_sample

DEGREE = 4
SHORTEST_WAVE_MM = 25  # an axis gets one degree for each such length, so slabs get few
LARGEST_LOG = 5  # of a field
SAMPLE = 20_000  # voxels, for a rough field


class BiasBasis:
    """Products of Legendre polynomials, without the constant, which the tissue means absorb."""

    def __init__(self, shape: tuple[int, ...], zooms: Array, degree: int) -> None:
        lengths = (np.array(shape) - 1) * zooms
        # Relative to the longest axis too, so that a small animal's brain still gets a field.
        per_degree = min(SHORTEST_WAVE_MM, max(lengths.max(), 1e-9) / (DEGREE + 1))
        limits = np.minimum(np.ceil(lengths / per_degree), np.array(shape) // 4)
        self._tables = [_legendre(size, degree) for size in shape]
        orders = product(*(range(int(min(limit, degree)) + 1) for limit in limits))
        self.orders = np.array([o for o in orders if 0 < sum(o) <= degree], int).reshape(-1, 3)
        self._degree = degree

    def __len__(self) -> int:
        return len(self.orders)

    def at(self, voxels: Array) -> Array:
        """Each function at (3, n) voxel indices: (functions, n)."""
        first, second, third = (
            table.T.take(places, axis=1) for table, places in zip(self._tables, voxels, strict=True)
        )
        functions = np.empty((len(self), voxels.shape[1]), np.float32)
        for function, (i, j, k) in zip(functions, self.orders, strict=True):
            np.multiply(first[i] * second[j], third[k], out=function)
        return functions

    def combine(self, coefficients: Array) -> Array:
        """The weighted sum of the functions over the whole box."""
        cube = np.zeros((self._degree + 1,) * 3, np.float32)
        cube[tuple(self.orders.T)] = coefficients
        return along_axes(cube, self._tables)

    def fields(self, coefficients: Array, where: Array, centred_on: Array) -> Array:
        """Each channel's field in a mask, with a geometric mean of 1 on these (3, m) voxels."""
        boxes = map(self.combine, coefficients)
        fields = np.stack([box[where] - box[tuple(centred_on)].mean() for box in boxes])
        return np.exp(np.clip(fields, -LARGEST_LOG, LARGEST_LOG, out=fields), out=fields)

    @property
    def roughness(self) -> Array:
        """How much each function is to be penalised: finer ones are rarer in real fields."""
        return self.orders.sum(axis=1).astype(float) ** 4


def regress_bias(
    scan: Field, where: Array, maps: Array, degree: int = 2
) -> tuple[Array, Array, float]:
    """A rough field, by regression on (maps, n) tissue maps at the voxels `where`, before EM.

    Returns the field over the whole grid, the brightness without a map and that which each map
    adds, and the share of the variance that they explain.
    """
    chosen = spread_sample(maps.shape[1], SAMPLE)
    voxels = np.array(np.unravel_index(np.flatnonzero(where)[chosen], where.shape))
    seen = flat = scan.data[tuple(voxels)]
    columns = np.vstack([np.ones(len(seen)), maps[:, chosen]])
    basis = BiasBasis(scan.shape, scan.zooms, degree)
    functions, shading = basis.at(voxels), np.zeros(len(basis))
    for _ in range(2):
        expected = _least_squares(columns, flat) @ columns
        both = np.vstack([columns, functions * expected])
        shading += np.clip(_least_squares(both, flat)[len(columns) :], -1, 1)
        flat = seen * np.exp(-shading @ functions)
    levels = _least_squares(columns, flat)
    explained = 1 - np.var(flat - levels @ columns) / (np.var(flat) + 1e-12)
    return np.exp(basis.combine(shading)), levels, float(explained)


def _least_squares(rows: Array, target: Array) -> Array:
    return np.linalg.lstsq(rows @ rows.T, rows @ target, rcond=1e-10)[0]


def _legendre(size: int, degree: int) -> Array:
    return legvander((2 * np.arange(size) + 1) / size - 1, degree).astype(np.float32)
