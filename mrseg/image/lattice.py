"""Arrays that know where they lie, and quick ways to shrink, blur and sample them.

Everything separable is a product with one small matrix an axis. BLAS does that faster than
scipy.ndimage, whose import alone would take a tenth of a run.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mrseg.threads import each, runs

Array: TypeAlias = NDArray[Any]
Blur: TypeAlias = "float | Callable[[Field], Field]"  # a Gaussian's SD in mm, or any other filter
_BLOCK, _CHUNK, _LARGE = 16, 32768, 500_000


@dataclass(frozen=True, eq=False)
class Field:
    """Values on a grid: `data` is (..., i, j, k), and `affine` takes (i, j, k) to mm."""

    data: Array
    affine: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[-3:]

    @property
    def zooms(self) -> Array:
        return voxel_sizes(self.affine)

    def like(self, data: Array) -> Field:
        return Field(data, self.affine)

    def unmasked(self, values: Array, fill: float = 0) -> Field:
        """Return (..., n) values at the n true voxels of this mask, with `fill` in the others."""
        data = np.full((*values.shape[:-1], *self.shape), fill, values.dtype)
        for layer in np.ndindex(values.shape[:-1]):  # several times quicker than all at once
            data[layer][self.data] = values[layer]
        return self.like(data)

    def points(self, where: Array | None = None) -> Array:
        """The places in mm of all voxels, or of those in a mask: (3, n)."""
        if where is not None:
            return transform(self.affine, np.asarray(np.nonzero(where), np.float32))
        i, j, k = np.ix_(*(np.arange(size, dtype=np.float32) for size in self.shape))
        rows = self.affine[:3].astype(np.float32)
        return np.stack([((a * i + d) + b * j + c * k).ravel() for a, b, c, d in rows])

    def cropped(self, box: tuple[slice, ...]) -> Field:
        return Field(self.data[box], starting_at(self.affine, [axis.start for axis in box]))

    def padded(self, width: int | Array) -> Field:
        """With so many voxels of zeros all round, or along each axis."""
        widths = np.broadcast_to(width, 3).tolist()
        room = [(0, 0)] * (self.data.ndim - 3) + [(each, each) for each in widths]
        return Field(
            np.pad(self.data, room), starting_at(self.affine, np.negative(widths).tolist())
        )

    def shrunk(self, spacing: float) -> Field:
        """Averages over voxels of about `spacing` mm that tile the same box. Larger ones stay."""
        return self._tiled(np.minimum(self._counts(spacing), self.shape))

    def retiled(self, spacing: float) -> Field:
        """Like `shrunk`, but larger voxels are divided, so that all sides are about equal."""
        return self._tiled(np.where(np.array(self.shape) > 1, self._counts(spacing), 1))

    def tiling(self, spacing: float) -> Field:
        """The grid of `shrunk`, without its values."""
        counts = np.minimum(self._counts(spacing), self.shape)
        return Field(np.broadcast_to(np.float32(0), tuple(counts)), self._tiled_affine(counts))

    def _counts(self, spacing: float) -> Array:
        # The offset keeps round sizes, which headers store inexactly, away from ties.
        return np.maximum(np.array(self.shape) * self.zooms / spacing + 0.51, 1).astype(int)

    def _tiled(self, counts: Array) -> Field:
        matrices = [
            (_averaging if new <= old else _interpolating)(old, new)
            for old, new in zip(self.shape, counts, strict=True)
        ]
        return Field(along_axes(self.data, matrices), self._tiled_affine(counts))

    def _tiled_affine(self, counts: Array) -> Array:
        steps = np.array(self.shape) / counts
        to_old = np.diag([*steps, 1.0])
        to_old[:3, 3] = (steps - 1) / 2
        return self.affine @ to_old

    def blurred(self, sigma: float | Array) -> Field:
        """Gaussian smoothing; `sigma` is in mm, for all axes or for each."""
        sizes = zip(self.shape, (sigma / self.zooms).tolist(), strict=True)
        return self.like(along_axes(self.data, [_gaussian(*axis) for axis in sizes]))

    def stretched(self, shape: Sequence[int], part: Sequence[slice] | None = None) -> Array:
        """Linear interpolation onto another tiling of the same box, or onto a `part` of that."""
        matrices = [_interpolating(old, new) for old, new in zip(self.shape, shape, strict=True)]
        if part is None:
            return along_axes(self.data, matrices)
        return self._through([matrix[rows] for matrix, rows in zip(matrices, part, strict=True)])

    def lattice(self, spacing: float, anchor: Array, around: Array | None = None) -> Field:
        """A grid with the same axes and a voxel at `anchor`, without values.

        It covers the field of view, or the (3, n) places `around`. Hung on a head, it does not
        care how the image was cropped. Axes whose voxels are about that large already stay.
        """
        to_voxels, kept = np.linalg.inv(self.affine), self.zooms > 0.8 * spacing
        steps, origin = np.where(kept, 1, spacing / self.zooms), to_voxels[:3] @ [*anchor, 1]
        return self._nodes(steps, np.where(kept, np.rint(origin), origin), around)

    def every(self, spacing: float, anchor: Array, around: Array | None = None) -> Field:
        """Like `lattice`, but of this grid's own voxels."""
        origin = np.rint(np.linalg.inv(self.affine)[:3] @ [*anchor, 1])
        return self._nodes(np.maximum(np.floor(spacing / self.zooms + 0.4), 1), origin, around)

    def _nodes(self, steps: Array, origin: Array, around: Array | None) -> Field:
        if around is None:
            first = np.ceil((-0.5 - origin) / steps + 1e-3)
            last = np.maximum(np.floor((np.array(self.shape) - 0.5 - origin) / steps - 1e-3), first)
        else:
            voxels = transform(np.linalg.inv(self.affine), around)
            first = np.floor((voxels.min(axis=1) - origin) / steps)
            last = np.ceil((voxels.max(axis=1) - origin) / steps)
        to_old = np.diag([*steps, 1.0])
        to_old[:3, 3] = origin + first * steps
        shape = (last - first + 1).astype(int)
        return Field(np.broadcast_to(np.float32(0), tuple(shape)), self.affine @ to_old)

    def onto(self, grid: Field) -> Array:
        """Linear interpolation at another grid's voxels, quickest if it has the same axes."""
        if self.shape == (1, 1, 1):
            return np.broadcast_to(self.data, (*self.data.shape[:-3], *grid.shape)).copy()
        to_own = np.linalg.inv(self.affine) @ grid.affine
        steps = np.diag(to_own)[:3]
        if np.abs(to_own[:3, :3] - np.diag(steps)).max() > 1e-5:
            return self.at(grid.points()).reshape(*self.data.shape[:-3], *grid.shape)
        axes = zip(self.shape, to_own[:3, 3], steps, grid.shape, strict=True)
        return self._through(
            [_hats(old, at + step * np.arange(new)) for old, at, step, new in axes]
        )

    def averaged(self, grid: Field) -> Array:
        """The mean over each voxel of a grid with the same axes. Beyond this one, all is 0."""
        to_own = np.linalg.inv(self.affine) @ grid.affine
        axes = zip(self.shape, to_own[:3, 3], np.diag(to_own)[:3], grid.shape, strict=True)
        edges = [(old, at + 0.5 + step * (np.arange(new + 1) - 0.5)) for old, at, step, new in axes]
        return self._through([_overlaps(*axis) for axis in edges])

    def _through(self, matrices: Sequence[Array]) -> Array:
        used = [_used_columns(matrix) for matrix in matrices]
        source = self.data[..., used[0], used[1], used[2]]
        return along_axes(
            source, [m[:, columns] for m, columns in zip(matrices, used, strict=True)]
        )

    def at(self, points: Array) -> Array:
        """Linear interpolation at (3, n) places in mm. Beyond the grid, the edge's values hold."""
        return interpolate(self.data, transform(np.linalg.inv(self.affine), points))

    def nearest(self, points: Array) -> Array:
        """The value of a 3-D field at the voxel that is nearest to each of the (3, n) places."""
        voxels = np.rint(transform(np.linalg.inv(self.affine), points))
        np.clip(voxels, 0, np.array(self.shape, np.float32)[:, None] - 1, out=voxels)
        i, j, k = voxels.astype(np.int32)
        return self.data.ravel().take((i * self.shape[1] + j) * self.shape[2] + k)

    def nearest_or_zero(self, points: Array) -> Array:
        """Return the value of the voxel that holds each of the (3, n) places, or 0 outside."""
        return self.nearest(points) * self.covers(points)

    def covers(self, points: Array) -> Array:
        """Which of the (3, n) places in mm lie in the field of view."""
        voxels = transform(np.linalg.inv(self.affine), points)
        return ((voxels > -0.5) & (voxels < np.array(self.shape)[:, None] - 0.5)).all(axis=0)

    def gradient(self) -> Array:
        """The slopes of a 3-D field along the world's axes, per mm: (3, i, j, k)."""
        slopes = np.zeros((3, *self.shape), np.float32)
        for axis, size in enumerate(self.shape):
            if size > 1:
                slopes[axis] = np.gradient(self.data, axis=axis)
        to_world = np.linalg.inv(self.affine[:3, :3]).T.astype(np.float32)
        return np.tensordot(to_world, slopes, 1)


def masked_blur(
    image: Field, blur: Blur, *, weights: Array | None = None, floor: float = 1e-6
) -> Field:
    """Return the mean of the known voxels around each voxel, under a blur.

    Voxels are known where they are not NaN, or else count by their `weights`. The mean goes on a
    little way past them, and falls to 0 where their blurred weight is below `floor`.
    """
    weights = np.isfinite(image.data) if weights is None else weights
    sums = image.like(np.stack([np.where(weights, image.data * weights, 0), weights]))
    sums = blur(sums) if callable(blur) else sums.blurred(blur)
    return sums.like(sums.data[0] / (sums.data[1] + floor))


def ramp(values: Array, zero: float, one: float) -> Array:
    """Return a threshold without a step: 0 at `zero`, 1 at `one`, and a straight line between."""
    return np.clip((values - zero) / (one - zero), 0, 1)


def voxel_sizes(affine: Array) -> Array:
    return np.linalg.norm(affine[:3, :3], axis=0)


def starting_at(affine: Array, voxel: Sequence[float]) -> Array:
    """The affine of the same grid, with its indices counted from this voxel."""
    moved = affine.copy()
    moved[:, 3] = affine @ [*voxel, 1]
    return moved


def transform(matrix: Array, points: Array) -> Array:
    """Apply a 4x4 to (3, n) points."""
    matrix = matrix.astype(np.float32)
    return matrix[:3, :3] @ points + matrix[:3, 3:]


def determinant(rows: Iterable[Array]) -> Array:
    """Return the determinant of a 3x3 matrix at each voxel, from its three (3, ...) rows."""
    (a, b, c), (d, e, f), (g, h, i) = rows
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def along_axes(data: Array, matrices: Sequence[Array]) -> Array:
    """Apply a (new, old) matrix along each of the last three axes."""
    steps = list(zip((-3, -2, -1), matrices, strict=True))
    # The last axis is the slowest to work along, so it is done while the array is smallest.
    growing = np.prod([new / old for new, old in map(np.shape, matrices)]) > 1
    for axis, matrix in reversed(steps) if growing else steps:
        data = _along(data, matrix, axis)
    return data


def _along(data: Array, matrix: Array, axis: int) -> Array:
    shape = list(data.shape)
    shape[axis] = len(matrix)
    if axis == -1:
        lines = data.reshape(-1, data.shape[-1])
        result = np.empty((len(lines), len(matrix)), np.float32)

        def multiply(run: slice) -> None:
            np.matmul(_single(lines[run]), matrix.T, out=result[run])

        each(multiply, runs(len(lines), _LARGE // max(matrix.shape) + 1))
        return result.reshape(shape)
    source = data.reshape(math.prod(shape[:axis]), data.shape[axis], -1)
    result = np.empty((len(source), len(matrix), source.shape[2]), np.float32)

    def multiply_block(rows: slice) -> None:
        columns = _used_columns(matrix[rows])
        np.matmul(matrix[rows, columns], _single(source[:, columns]), out=result[:, rows])

    # The matrices are banded, so a block of rows needs only some of the columns.
    large = data.size + result.size > _LARGE
    each(multiply_block, runs(len(matrix), _BLOCK if large else len(matrix)))
    return result.reshape(shape)


def _single(data: Array) -> Array:
    return np.asarray(data, np.float32)


def _used_columns(matrix: Array) -> slice:
    used = np.flatnonzero(matrix.any(axis=0))
    return slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)


def interpolate(data: Array, voxels: Array) -> Array:
    """Trilinear values of (..., i, j, k) data at (3, n) voxel coordinates: (..., n)."""
    shape, count = data.shape[-3:], voxels.shape[1]
    strides = shape[1] * shape[2], shape[2], 1
    layers = data.reshape(-1, strides[0] * shape[0])
    result = np.empty((len(layers), count), np.float32)

    def fill(run: slice) -> None:
        index, axes = np.zeros(len(voxels[0, run]), np.intp), []
        for size, stride, place in zip(shape, strides, voxels[:, run], strict=True):
            place = np.clip(place, 0, size - 1)
            below = np.minimum(np.floor(place), max(size - 2, 0))
            index += below.astype(np.intp) * stride
            axes.append((stride if size > 1 else 0, place - below))
        for row, layer in zip(result, layers, strict=True):
            row[run] = _blend(layer, index, axes)

    each(fill, runs(count, _CHUNK))  # so that the temporaries stay in the cache
    return result.reshape(*data.shape[:-3], count)


def _blend(flat: Array, index: Array, axes: list[tuple[int, Array]]) -> Array:
    """Each of the `axes` is the step to the next voxel, and that voxel's share."""
    if not axes:
        return flat.take(index).astype(np.float32, copy=False)
    (step, share), *others = axes
    low, high = _blend(flat, index, others), _blend(flat[step:], index, others)
    high -= low
    high *= share
    high += low
    return high


def _overlaps(size: int, edges: Array) -> Array:
    """The share of each interval between `edges` that each of so many unit cells fills."""
    cells, low, high = np.arange(size), edges[:-1, None], edges[1:, None]
    shares = (np.minimum(high, cells + 1) - np.maximum(low, cells)) / (high - low)
    return np.where(shares > 1e-5, shares, 0).astype(np.float32)


def _hats(size: int, places: Array) -> Array:
    gaps = np.clip(places, 0, size - 1)[:, None] - np.arange(size)
    return np.clip(1 - np.abs(gaps), 0, None).astype(np.float32)


@lru_cache(64)
def _averaging(old: int, new: int) -> Array:
    return _overlaps(old, np.linspace(0, old, new + 1))


@lru_cache(64)
def _interpolating(old: int, new: int) -> Array:
    return _hats(old, (np.arange(new) + 0.5) * old / new - 0.5)


@lru_cache(64)
def _gaussian(size: int, sigma: float) -> Array:
    gaps = (np.arange(size)[:, None] - np.arange(size)) / max(sigma, 1e-6)
    # Cut off, because denormal weights make the product many times slower.
    weights = np.where(np.abs(gaps) < 4, np.exp(-0.5 * np.minimum(gaps**2, 16)), 0)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
