"""Naive measures of a mesh, and shapes to try them on."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mrseg.image.lattice import Field
from mrseg.mesh.triangles import mesh_around


def is_a_sphere(faces):
    """Return whether the faces are one closed, oriented sheet with an Euler number of 2."""
    count, starts, ends = faces.max() + 1, faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    forth, back = (np.sort(a.astype(int) * count + b) for a, b in ((starts, ends), (ends, starts)))
    pieces, _ = connected_components(coo_array((np.ones(len(starts)), (starts, ends))))
    is_closed = np.array_equal(forth, back) and np.diff(forth).all()
    return bool(is_closed and pieces == 1 and count - len(starts) // 2 + len(faces) == 2)


def share_folded(sphere, faces):
    return np.mean(np.linalg.det(sphere[faces].astype(float)) <= 0)


def around_origin(size):
    """Return the x, y and z of a cube of 1 mm voxels, and its affine."""
    affine = np.eye(4)
    affine[:3, 3] = -(size - 1) / 2
    return np.indices((size,) * 3) - (size - 1) / 2, affine


def ball(radius):
    """Return a mesh, and vertices that lie exactly on a sphere."""
    places, affine = around_origin(2 * radius + 6)
    mesh, vertices = mesh_around(Field(np.linalg.norm(places, axis=0) < radius, affine))
    vertices = mesh.smoothed(vertices, 5)
    return mesh, radius * vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
