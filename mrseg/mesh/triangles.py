"""This module holds a closed triangle mesh, and computes its shape at given places of its vertices.

Vertices are (n, 3) arrays of float32 in mm, as in GIFTI. One `Mesh` serves all surfaces that share
its faces.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from skimage.measure import marching_cubes

from mrseg.image.lattice import Array, Field, transform
from mrseg.mesh.compiled import compiled

_CORNER_LEVEL = 0.1  # under a cube's saddle of 0.25, so that voxels join at their corners


@dataclass(frozen=True, eq=False)
class Mesh:
    """This says how vertices are joined. Faces run anticlockwise as seen from outside."""

    faces: Array  # (m, 3) int32
    count: int  # of vertices

    @cached_property
    def edges(self) -> sparse.csr_array:
        """Return the (n, n) matrix that is 1 where two vertices share an edge."""
        ends = self.faces.ravel(), np.roll(self.faces, 1, axis=1).ravel()
        return sparse.csr_array((np.ones(self.faces.size, np.float32), ends), (self.count,) * 2)

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        """Return the matrix that gives each vertex the mean of itself and its neighbours."""
        own = self.edges + sparse.csr_array(sparse.identity(self.count, np.float32))
        own.data /= np.repeat(own.sum(axis=1), np.diff(own.indptr))
        return own

    def smoothed(self, values: Array, times: int = 1) -> Array:
        """Return (n, ...) values after so many rounds of averaging each with its neighbours'."""
        matrix, values = self._averaging, np.asarray(values, np.float32)
        for _ in range(times):
            values = matrix @ values
        return values

    def relax(self, vertices: Array, chosen: Array, times: int = 1) -> None:
        """Smooth the vertices with these numbers in place, and hold the others."""
        rows = self._averaging[chosen]
        for _ in range(times):
            vertices[chosen] = rows @ vertices

    def widened(self, chosen: Array, rings: int = 1) -> Array:
        """Return the numbers of these vertices and of those within so many edges of them."""
        for _ in range(rings):
            chosen = np.unique(self._averaging[chosen].indices)
        return chosen

    def around(self, chosen: Array) -> tuple[Mesh, Array]:
        """Return the open mesh of the faces around these vertices, and its vertices' numbers."""
        is_chosen = np.zeros(self.count, bool)
        is_chosen[chosen] = True
        a, b, c = is_chosen[self.faces.T]
        numbers, faces = np.unique(self.faces[a | b | c], return_inverse=True)
        return Mesh(faces.reshape(-1, 3).astype(np.int32), len(numbers)), numbers

    def shared_out(self, values: Array) -> Array:
        """Return for each vertex a third of the values of the faces around it."""
        sums = np.bincount(self.faces.ravel(), np.repeat(values, 3), self.count)
        return (sums / 3).astype(np.float32)

    def face_vectors(self, vertices: Array) -> Array:
        """Return each face's outward normal times its area."""
        return self._area_vectors(vertices)[0]

    def areas(self, vertices: Array) -> Array:
        """Return each vertex's share of the surface's area."""
        return self.shared_out(lengths(self.face_vectors(vertices)))

    def normals(self, vertices: Array) -> Array:
        """Return each vertex's outward normal."""
        return unit(self._area_vectors(vertices)[1])

    def curvature(self, vertices: Array) -> Array:
        """Return the mean curvature in 1/mm, which is positive in hollows, as FreeSurfer's is.

        It is the rate at which area shrinks when the surface moves outwards.
        """
        step = 0.1 * self.normals(vertices)
        inner, outer = self.areas(vertices - step), self.areas(vertices + step)
        change, area = self.smoothed(np.column_stack([inner - outer, inner + outer]), 2).T
        return change / (0.2 * area)

    def volumes(self, inner: Array, outer: Array) -> Array:
        """Return each vertex's share of the volume between two surfaces.

        Each face sweeps a prism whose section is quadratic, so Simpson's rule is exact.
        """
        first, middle, last = map(self.face_vectors, (inner, (inner + outer) / 2, outer))
        mean_move = (outer - inner).take(self.faces.T, axis=0).mean(axis=0)
        return self.shared_out(dot((first + 4 * middle + last) / 6, mean_move))

    def _area_vectors(self, vertices: Array) -> tuple[Array, Array]:
        """Return those of the faces and the vertices. Any other type would be compiled anew."""
        return _area_vectors(np.ascontiguousarray(vertices, np.float32), self.faces)


def mesh_around(mask: Field) -> tuple[Mesh, Array]:
    """Return the mesh and the vertices of the boundary of a 26-connected mask.

    The vertices lie midway between the voxels inside and outside.
    """
    voxels, faces, *_ = marching_cubes(mask.data.astype(np.float32), _CORNER_LEVEL)
    below = np.floor(voxels)
    on_edge = (voxels != below).sum(axis=1, keepdims=True) == 1
    voxels = np.where(on_edge & (voxels != below), below + 0.5, voxels)
    vertices = np.ascontiguousarray(transform(mask.affine, voxels.T).T, np.float32)
    faces = faces[:, ::-1] if np.linalg.det(mask.affine) > 0 else faces
    return Mesh(np.ascontiguousarray(faces, np.int32), len(vertices)), vertices


def dot(first: Array, second: Array) -> Array:
    """Return the scalar product of each row of one array with the same row of another."""
    return np.einsum("ij,ij->i", first, second)


def lengths(vectors: Array) -> Array:
    """Return the length of each row."""
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Array) -> Array:
    """Return the rows scaled to a length of 1. Rows of zeros stay."""
    return vectors / np.maximum(lengths(vectors), np.float32(1e-20))[:, None]


@compiled
def _area_vectors(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """Return each face's normal times its area, and the sum of those around each vertex."""
    own, sums = np.empty(faces.shape, np.float32), np.zeros(vertices.shape, np.float32)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        for x, y, z in (0, 1, 2), (1, 2, 0), (2, 0, 1):
            part = (vertices[b, y] - vertices[a, y]) * (vertices[c, z] - vertices[a, z])
            part -= (vertices[b, z] - vertices[a, z]) * (vertices[c, y] - vertices[a, y])
            own[face, x] = part = part / 2
            sums[a, x] += part
            sums[b, x] += part
            sums[c, x] += part
    return own, sums
