"""This module carries the white surface outwards to the pial surface, and measures the thickness.

The vertices flow up the slope of the distance from the white surface. The paths of a flow do not
cross, and those from two banks end where the banks meet. Each vertex then goes as far along its
path as there is tissue on it. Blur moves tissue along a path but loses none, so that sum places the
pial surface to a small part of a voxel. No step is a yes or no.

References
----------
Kim et al. 2005 (CLASP).
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from mrseg.cortex.hemisphere import ramp
from mrseg.cortex.white import EDGE_MM
from mrseg.image.lattice import Array, Field
from mrseg.mesh.crossings import untangled
from mrseg.mesh.triangles import Mesh, dot, lengths, unit
from mrseg.mesh.voxels import distance_from, enclosed

STEP_MM, STEPS = 0.5, 12  # no cortex is thicker than their product
FLOW_BLUR_MM = (
    0.7  # less makes neighbouring paths cross, and more stops them short of the other bank
)
FULL_SLOPE = 0.8  # of the distance, from which the flow has its full speed
ONWARDS = 0.1, 0.45  # the speed along the first normal, under which a path ends and fades
RISE = 0.1  # of the fraction, after a dip: less is noise, and twice as much is dura or a vessel
FLUID = 0.5, 1.0  # voxels of it, between which a path fades; a clean edge has died away by then
VESSEL = 0.3, 0.1
PURE = 0.03  # noise takes about this from a pure fraction, since it can only go one way


def fit_pial(mesh: Mesh, white: Array, filled: Field, tissue: Field, is_cortex: Array) -> Array:
    """Return the pial surface's vertices. Those that are not cortex stay on the white surface."""
    moves = _flow(mesh, white, tissue.retiled(EDGE_MM))
    steps = np.stack([lengths(move) for move in moves])
    middles = white + np.cumsum(moves, axis=0) - moves / 2
    fractions = ramp(np.stack([tissue.at(each.T) for each in middles]), PURE, 1 - PURE)
    fractions *= _before_meninges(fractions, steps / tissue.zooms.mean(dtype=np.float32))
    if VESSEL:
        bright = np.stack([filled.at(each.T) for each in middles])
        fractions *= ramp(np.maximum.accumulate(bright - np.minimum.accumulate(bright)), *VESSEL)
    depths = mesh.smoothed((fractions * steps).sum(axis=0) * is_cortex) * is_cortex
    shares = np.clip(1 + (depths - np.cumsum(steps, axis=0)) / np.maximum(steps, 1e-6), 0, 1)
    return untangled(mesh, white + np.einsum("sn,snx->nx", shares, moves), white)


def thickness_of(white: Array, pial: Array) -> Array:
    """Return the mm from each pial vertex back to the nearest white one.

    So a path that runs askew, or up a closed sulcus, does not overstate the thickness.
    """
    return KDTree(white, 32, balanced_tree=False).query(pial)[0].astype(np.float32)


def _flow(mesh: Mesh, white: Array, grid: Field) -> Array:
    """Return the (steps, n, 3) moves of the vertices away from the white surface."""
    distance = distance_from(white, grid, STEP_MM * STEPS + 1)
    distance.data[enclosed(mesh, white, grid)] *= -1
    slopes = grid.like(distance.blurred(FLOW_BLUR_MM).gradient())
    first = velocity = unit(mesh.smoothed(mesh.normals(white)))
    moves, here = np.empty((STEPS, *white.shape), np.float32), white
    going = np.ones(mesh.count, np.float32)
    for move in moves:
        going = np.minimum(going, ramp(dot(velocity, first), *ONWARDS))
        there = _evened(mesh, here + STEP_MM * mesh.smoothed(going[:, None] * velocity))
        move[:], here = there - here, there
        velocity = np.ascontiguousarray(slopes.at(here.T).T)
        velocity /= np.maximum(lengths(velocity), FULL_SLOPE)[:, None]
    return moves


def _evened(mesh: Mesh, vertices: Array) -> Array:
    """Return the vertices smoothed, but never inwards, so that they do not crowd in a sulcus."""
    change, normals = mesh.smoothed(vertices) - vertices, mesh.normals(vertices)
    return vertices + change - np.minimum(dot(change, normals), 0)[:, None] * normals


def _before_meninges(tissue: Array, voxels: Array) -> Array:
    """Return how far each step of the paths still counts, given its tissue and length in voxels.

    Dura and vessels lie beyond some fluid, or at least beyond a dip in the tissue's fraction.
    """
    fluid = (1 - tissue) * voxels
    fluid = np.cumsum(fluid, axis=0) - fluid / 2
    rise = np.maximum.accumulate(tissue - np.minimum.accumulate(tissue))
    return ramp(fluid, *FLUID[::-1]) * ramp(rise, 2 * RISE, RISE)
