"""This module relates a surface to a grid: which voxels it holds, and how far it is from each."""

from __future__ import annotations

import numpy as np

from mrseg.image.lattice import Array, Field, transform
from mrseg.mesh.compiled import compiled
from mrseg.mesh.triangles import Mesh

_ASIDE = np.array([1.234e-5, 2.718e-5, 0])  # so that no line of voxels runs through an edge


def enclosed(mesh: Mesh, vertices: Array, grid: Field) -> Array:
    """Return the mask of a grid's voxels whose centres lie inside a closed surface."""
    turns = np.zeros(grid.shape, np.int8)
    _count_turns(_in_voxels(vertices, grid) + _ASIDE, mesh.faces, turns)
    return np.cumsum(turns, axis=2, dtype=np.int8) != 0


def distance_from(vertices: Array, grid: Field, reach: float) -> Field:
    """Return the mm from each voxel of a grid to the nearest vertex, up to `reach`."""
    squares = np.full(grid.shape, reach**2, np.float32)
    _lower_squares(_in_voxels(vertices, grid), grid.zooms.astype(np.float32), reach, squares)
    return grid.like(np.sqrt(squares))


def _in_voxels(vertices: Array, grid: Field) -> Array:
    """Return the (n, 3) coordinates of vertices in a grid's voxels."""
    return np.ascontiguousarray(transform(np.linalg.inv(grid.affine), vertices.T).T)


@compiled
def _count_turns(vertices: Array, faces: Array, turns: Array) -> None:
    """Add 1 or -1 to the first voxel after each place where a line of voxels meets a face."""
    for face in faces:
        a, b, c = vertices[face[0]], vertices[face[1]], vertices[face[2]]
        first_i, last_i = np.ceil(min(a[0], b[0], c[0])), np.floor(max(a[0], b[0], c[0]))
        first_j, last_j = np.ceil(min(a[1], b[1], c[1])), np.floor(max(a[1], b[1], c[1]))
        for i in range(max(int(first_i), 0), min(int(last_i) + 1, turns.shape[0])):
            for j in range(max(int(first_j), 0), min(int(last_j) + 1, turns.shape[1])):
                u = (b[0] - i) * (c[1] - j) - (b[1] - j) * (c[0] - i)
                v = (c[0] - i) * (a[1] - j) - (c[1] - j) * (a[0] - i)
                w = (a[0] - i) * (b[1] - j) - (a[1] - j) * (b[0] - i)
                if min(u, v, w) > 0 or max(u, v, w) < 0:
                    k = max(int(np.ceil((u * a[2] + v * b[2] + w * c[2]) / (u + v + w))), 0)
                    if k < turns.shape[2]:
                        turns[i, j, k] += 1 if u > 0 else -1


@compiled
def _lower_squares(vertices: Array, zooms: Array, reach: float, squares: Array) -> None:
    """Lower each voxel's squared distance to that from any vertex within `reach`."""
    slabs, rows, columns = squares.shape
    along = np.empty(columns, np.float32)
    for vertex in range(len(vertices)):
        x, y, z = vertices[vertex, 0], vertices[vertex, 1], vertices[vertex, 2]
        di, dj, dk = reach / zooms[0], reach / zooms[1], reach / zooms[2]
        first, stop = max(int(z - dk + 1), 0), min(int(z + dk) + 1, columns)
        for k in range(first, stop):
            along[k] = ((k - z) * zooms[2]) ** 2
        for i in range(max(int(x - di + 1), 0), min(int(x + di) + 1, slabs)):
            for j in range(max(int(y - dj + 1), 0), min(int(y + dj) + 1, rows)):
                across = np.float32(((i - x) * zooms[0]) ** 2 + ((j - y) * zooms[1]) ** 2)
                if across < reach * reach:
                    for k in range(np.uint64(first), np.uint64(max(stop, first))):
                        squares[i, j, k] = min(squares[i, j, k], across + along[k])
