"""This module cuts a surface into small patches, whose coarse mesh is quick to work on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mrseg.image.lattice import Array
from mrseg.mesh.compiled import compiled
from mrseg.mesh.triangles import Mesh

BLENDING = 8  # rounds of smoothing, which hide the patches' edges in what is carried back


@dataclass(frozen=True, eq=False)
class Patches:
    """This holds a coarse mesh with a vertex for each patch of a fine one.

    It has a face wherever three patches meet. It is closed, but need not be a manifold.
    """

    fine: Mesh
    coarse: Mesh
    of_vertex: Array  # each fine vertex's patch
    areas: Array  # of the patches
    _means: sparse.csr_array

    @classmethod
    def of(cls, mesh: Mesh, vertices: Array, radius: float) -> Patches:
        """Return patches that reach at most `radius` from their seeds, along the surface."""
        owners = _nearest_seeds(vertices, mesh.edges.indptr, mesh.edges.indices, radius)
        corners = owners[mesh.faces]
        faces = corners[(corners != np.roll(corners, 1, axis=1)).all(axis=1)]
        seeds, faces = np.unique(faces, return_inverse=True)
        numbers = np.full(mesh.count, -1)
        numbers[seeds] = np.arange(len(seeds))
        owners = numbers[owners]
        # The tip of a spike touches one patch alone, and joins it.
        while len(lost := np.flatnonzero(owners < 0)):
            rows = mesh.edges[lost]
            owners[lost] = np.maximum.reduceat(owners[rows.indices], rows.indptr[:-1])
        own = mesh.areas(vertices) + np.float32(1e-6)
        areas = np.bincount(owners, own).astype(np.float32)
        means = sparse.csr_array((own / areas[owners], (owners, np.arange(mesh.count))))
        coarse = Mesh(faces.reshape(-1, 3).astype(np.int32), len(seeds))
        return cls(mesh, coarse, owners, areas, means)

    def means(self, values: Array) -> Array:
        """Return each patch's mean of (n, ...) values at the fine vertices."""
        return self._means @ np.asarray(values, np.float32)

    def carried_back(self, values: Array) -> Array:
        """Return the patches' values as a smooth function on the fine mesh."""
        return self.fine.smoothed(values[self.of_vertex], BLENDING)


@compiled
def _nearest_seeds(vertices: Array, starts: Array, neighbours: Array, radius: float) -> Array:
    """Return each vertex's nearest seed along the edges. A vertex far from all becomes one."""
    distances, owners = np.full(len(vertices), radius), np.full(len(vertices), -1)
    for seed in range(len(vertices)):
        if owners[seed] >= 0:
            continue
        distances[seed], owners[seed], reached, done = 0, seed, [seed], 0
        while done < len(reached):
            vertex, done = reached[done], done + 1
            for index in range(starts[vertex], starts[vertex + 1]):
                other, square = neighbours[index] + 0, 0.0  # adding widens it to the list's type
                for axis in range(3):
                    square += (vertices[other, axis] - vertices[vertex, axis]) ** 2
                distance = distances[vertex] + np.sqrt(square)
                if distance < distances[other]:
                    distances[other], owners[other] = distance, seed
                    reached.append(other)
    return owners
