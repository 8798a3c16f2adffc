"""Resample a brain's maps onto the template's grids, one slice at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mrseg.image.boxes import bounding_box, corners
from mrseg.image.lattice import Array, Field, determinant, interpolate, transform
from mrseg.mni.template import template_grid
from mrseg.mni.transforms import places_of_nodes, reached
from mrseg.registration.warp import Warp

FINE_MM = 0.8  # smaller voxels would fall between the samples, and are averaged first
AVERAGED_MM = 0.9  # about the length in a head of 1 mm of the template


@dataclass(frozen=True, eq=False)
class Resampled:
    """Layers on a grid that are 0 outside `where`, which is a part of `box`."""

    grid: Field
    box: tuple[slice, ...]
    where: Array
    values: Array  # (layers, n)

    def in_file_order(self, layer: int) -> Array:
        """Return one layer on the whole grid, with its axes along x, y and z as NIfTI has them."""
        array = np.zeros(self.grid.shape, np.float32)
        array[self.box][self.where] = self.values[layer]
        return array.T


class Resampler:
    """`warp` is on the upright grid of `transforms.to_scan`, and `near` of `surroundings`."""

    def __init__(self, warp: Warp, near: Field) -> None:
        self._places = places_of_nodes(warp)
        close = reached(near, self._places.data.reshape(3, -1)).reshape(self._places.shape)
        brain = self._places.like(close).cropped(bounding_box(close, 1))
        self._corners = brain.affine @ corners(brain.shape)

    def scans(self, scans: Field, resolution: int) -> Resampled:
        """Linear interpolation at each voxel's centre, as other tools apply a transform."""
        return self._resampled(scans, template_grid(resolution), modulate=False)

    def maps(self, maps: Field, resolution: int) -> Resampled:
        """Each map, and then each times the Jacobian. Large voxels are the means of 1 mm ones."""
        if maps.zooms.min() < FINE_MM:
            maps = maps.shrunk(AVERAGED_MM).padded(1)
        fine = self._resampled(maps, template_grid(1), modulate=True)
        return fine if resolution == 1 else _averaged(fine, template_grid(resolution))

    def _resampled(self, source: Field, grid: Field, *, modulate: bool) -> Resampled:
        """`source` is (layers, i, j, k), with a border of zeros."""
        reach = (np.linalg.inv(grid.affine) @ self._corners)[:3]
        starts = np.clip(np.floor(reach.min(axis=1)), 0, grid.shape).astype(int)
        stops = np.clip(np.ceil(reach.max(axis=1)) + 1, 0, grid.shape).astype(int)
        box = tuple(map(slice, starts.tolist(), stops.tolist()))
        part, layers = grid.cropped(box), len(source.data)

        nodes = transform(np.linalg.inv(source.affine), self._places.data.reshape(3, -1))
        slicer = _Slicer(self._places.like(nodes.reshape(self._places.data.shape)), part)
        filled = _filled_cells(source.data)
        where = np.empty(part.shape, bool)
        values = np.empty((layers * (1 + modulate), where.size), np.float32)  # untouched is free
        scale = np.float32(np.linalg.det(source.affine) / np.linalg.det(grid.affine))
        done = 0
        for number in range(len(where)):
            voxels = slicer.places(number)
            where[number] = _lie_in(filled, voxels).reshape(part.shape[1:])
            if not len(chosen := np.flatnonzero(where[number])):
                continue
            run = values[:, done : done + len(chosen)]
            run[:layers] = interpolate(source.data, voxels.take(chosen, axis=1))
            if modulate:
                jacobian = scale * slicer.jacobian(number).take(chosen)
                run[layers:] = run[:layers] * np.maximum(jacobian, 0)
            done += len(chosen)
        return Resampled(grid, box, where, values[:, :done])


class _Slicer:
    """A field of places, interpolated on the slices of a finer grid with the same axes."""

    def __init__(self, places: Field, grid: Field) -> None:
        to_nodes = np.linalg.inv(places.affine) @ grid.affine
        self._weights, self._slopes, box = [], [], []
        for axis, size in enumerate(grid.shape):
            step, nodes = to_nodes[axis, axis], np.arange(places.shape[axis])
            gaps = (to_nodes[axis, 3] + step * np.arange(size))[:, None] - nodes
            used = (np.abs(gaps) < 1 + step).any(axis=0)
            gaps = gaps[:, used]
            self._weights.append(_hat(gaps))
            self._slopes.append(_hat(gaps + step / 2) - _hat(gaps - step / 2))  # across a voxel
            box.append(used)
        self._nodes = places.data[np.ix_(range(3), *box)]
        self._plane = lru_cache(9)(self._interpolated_plane)  # neighbouring slices share them

    def places(self, number: int) -> Array:
        """(3, n), for the voxels of one slice."""
        return self._blend(self._weights[0][number], 0)

    def jacobian(self, number: int) -> Array:
        """Return the (n,) Jacobian determinant of the interpolated places in one slice.

        It is that of the very field which is used to resample, so modulation keeps volumes.
        """
        across, within = self._slopes[0][number], self._weights[0][number]
        return determinant(map(self._blend, (across, within, within), range(3)))

    def _blend(self, weights: Array, along: int) -> Array:
        first, *others = np.flatnonzero(weights).tolist()
        total = weights[first] * self._plane(first, along)
        for node in others:
            total += weights[node] * self._plane(node, along)
        return total

    def _interpolated_plane(self, node: int, along: int) -> Array:
        """The places in one plane of nodes, or their slopes along axis 1 or 2."""
        forward, right = (
            (self._slopes if axis == along else self._weights)[axis] for axis in (1, 2)
        )
        return (forward @ (self._nodes[:, node] @ right.T)).reshape(3, -1)


def _hat(gaps: Array) -> Array:
    return np.maximum(1 - np.abs(gaps), 0).astype(np.float32)


def _filled_cells(layers: Array) -> Array:
    """At each voxel, whether any layer has a value at a corner of the cell that begins there."""
    filled = np.asarray(layers.any(axis=0))
    filled[:-1] |= filled[1:]
    filled[:, :-1] |= filled[:, 1:]
    filled[:, :, :-1] |= filled[:, :, 1:]
    return filled


def _lie_in(cells: Array, voxels: Array) -> Array:
    inside = np.ones(voxels.shape[1:], bool)
    index = np.zeros(voxels.shape[1:], np.int32)
    for place, size in zip(voxels, cells.shape, strict=True):
        inside &= (place > 0) & (place < size - 1)
        index *= size
        index += place.astype(np.int32)
    return inside & cells.take(index, mode="clip")


def _averaged(fine: Resampled, grid: Field) -> Resampled:
    """On a grid each of whose voxels is made of whole voxels of the fine one."""
    part = fine.grid.cropped(fine.box)
    to_coarse = np.linalg.inv(grid.affine) @ part.affine
    owners = [
        np.rint(to_coarse[axis, 3] + to_coarse[axis, axis] * np.arange(size)).astype(np.int32)
        for axis, size in enumerate(part.shape)
    ]
    i, j, k = np.ix_(*owners)
    index = ((i * grid.shape[1] + j) * grid.shape[2] + k)[fine.where].astype(np.intp)
    where = np.bincount(index, minlength=grid.data.size) > 0
    share = np.linalg.det(to_coarse)
    values = [np.bincount(index, layer, where.size)[where] * share for layer in fine.values]
    box = tuple(slice(0, size) for size in grid.shape)
    return Resampled(grid, box, where.reshape(grid.shape), np.array(values, np.float32))
