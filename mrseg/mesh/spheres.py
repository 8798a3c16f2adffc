"""This module inflates a closed surface, and spreads it on the unit sphere without folds.

Both rest on one step. Each vertex moves towards a weighted mean of its neighbours, and those that
hold more than their share of the area pull harder. A mean with positive weights undoes folds, and
the weights keep each part's area.

References
----------
Fischl, Sereno and Dale 1999 (inflation and sulcal depth); Yoshizawa et al. 2004.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array
from mrseg.mesh.patches import Patches
from mrseg.mesh.triangles import Mesh, dot, unit


class Pull(NamedTuple):
    """This says how hard vertices pull. A higher power needs a shorter step, or it is unstable."""

    power: float  # of a vertex's excess of area
    rings: int  # of neighbours, over which that is measured
    step: float


BROAD = Pull(2, 1, 0.5)
LOCAL = Pull(1.5, 0, 0.3)  # keeps a thin spike from being crushed
INFLATING, SPREADING, REFINING = 130, 300, 20  # steps; the last are on the fine mesh
MOMENTUM = 0.85
MOST_UNFOLDINGS = 20


def inflated(patches: Patches, vertices: Array) -> tuple[Array, Array]:
    """Return the inflated surface, and how far each vertex moved outwards to reach it.

    The surface keeps its area and centre. The second array is the sulcal depth, with a mean of 0.
    """
    mesh, start = patches.coarse, patches.means(vertices)
    centre, total = patches.areas @ start / patches.areas.sum(), patches.areas.sum()
    places, depth = start - centre, np.zeros(mesh.count, np.float32)
    for _ in range(INFLATING):
        step = _pull(mesh, places, patches.areas)
        depth += dot(step, mesh.normals(places))
        places = places + step
    places *= np.sqrt(total / mesh.areas(places).sum())
    details = dot(patches.carried_back(start) - vertices, patches.fine.normals(vertices))
    depth = patches.carried_back(depth) + details
    depth -= patches.areas @ patches.means(depth) / total
    return patches.carried_back(places) + centre, depth


def on_sphere(patches: Patches, vertices: Array, inflated: Array) -> Array:
    """Return each vertex's place on the unit sphere, given the surface and its `inflated` form."""
    mesh, shares = patches.coarse, patches.areas / patches.areas.sum()
    places = patches.means(inflated)
    places = before = unit(places - shares @ places)
    for _ in range(SPREADING):
        ahead = unit(places + MOMENTUM * (places - before))
        ahead += _pull(mesh, ahead, patches.areas)
        places, before = unit(ahead - shares @ ahead), places
    mesh, places = patches.fine, unit(patches.carried_back(places))
    areas = mesh.areas(vertices) + np.float32(1e-6)
    for _ in range(REFINING):
        places = unit(places + _pull(mesh, places, areas))
    return unfolded(mesh, places)


def folded_faces(mesh: Mesh, sphere: Array) -> Array:
    """Return the mask of the faces that lie upside down on a sphere about the origin."""
    return ~(dot(mesh.face_vectors(sphere), sphere.take(mesh.faces[:, 0], axis=0)) > 0)


def unfolded(mesh: Mesh, sphere: Array) -> Array:
    """Return places on the unit sphere, smoothed ever more widely around any folded faces."""
    best, fewest = sphere, np.inf
    for done in range(MOST_UNFOLDINGS):
        corners = mesh.faces[folded_faces(mesh, sphere)].ravel()
        if len(corners) < fewest:
            best, fewest = sphere, len(corners)
        if not fewest:
            break
        free = mesh.widened(corners, 2 + done)
        part, numbers = mesh.around(free)
        places, is_free = sphere[numbers], np.isin(numbers, free)[:, None]
        even = part.shared_out(np.ones(len(part.faces)))
        for _ in range(20 + 20 * done):
            places = unit(places + is_free * _pull(part, places, even, LOCAL))
        sphere = sphere.copy()
        sphere[numbers] = places
    return best


def _pull(mesh: Mesh, places: Array, areas: Array, pull: Pull = BROAD) -> Array:
    """Return each vertex's step towards its neighbours, given the `areas` that they should have."""
    both = np.column_stack([mesh.areas(places), areas])
    now, wanted = mesh.smoothed(both, pull.rings).T
    weights = np.maximum(now / wanted / (now.sum() / wanted.sum()), 1e-9)[:, None] ** pull.power
    return pull.step * (mesh.edges @ (weights * places) / (mesh.edges @ weights) - places)
