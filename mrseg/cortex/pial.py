"""This module carries the white surface outwards to the pial surface, and measures the thickness.

The vertices flow up the slope of the distance from the white surface. The paths of a flow do not
cross, and those from two banks end where the banks meet. Each step of a path is then shortened by
the share of fluid in it. Blur moves tissue along a path but loses none, so that sum places the
pial surface to a small part of a voxel. All thresholds are ramps, so noise moves it little.

References
----------
Kim et al. 2005 (CLASP).
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from mrseg.cortex.white import EDGE_MM
from mrseg.image.lattice import Array, Field, ramp
from mrseg.mesh.crossings import untangled
from mrseg.mesh.triangles import Mesh, dot, lengths, unit
from mrseg.mesh.voxels import distance_from, enclosed

STEP_MM, STEPS = 0.5, 12  # no cortex is thicker than their product
FLOW_BLUR_MM = 0.7  # with less, paths cross; with more, they stop short of the other bank
FULL_SLOPE = 0.8  # of the distance, from which the flow has its full speed
# A path has ended at the first of each pair, and goes on in full at the second.
ONWARDS = 0.1, 0.45  # its speed along the first normal
FLUID = 1.0, 0.5  # the voxels of fluid that it has crossed; a clean edge has died away by then
DURA_RISE, VESSEL_RISE = (0.2, 0.1), (0.3, 0.1)  # of tissue and of white matter; less is noise
PURE = 0.03  # noise takes about this from a pure fraction, since it can only go one way


def pial_offsets(mesh: Mesh, white: Array, filled: Field, tissue: Field) -> Array:
    """Return the (n, 3) ways across the cortex, from the fractions of white matter and tissue."""
    moves = _flow(mesh, white, tissue.retiled(EDGE_MM))
    steps = np.stack([lengths(move) for move in moves])
    maps = tissue.like(np.stack([filled.data, tissue.data]))
    middles = white + np.cumsum(moves, axis=0) - moves / 2
    bright, solid = np.stack([maps.at(each.T) for each in middles], axis=1)
    solid = ramp(solid, PURE, 1 - PURE)
    # Dura and vessels lie beyond some fluid, beyond a dip in the tissue, or are brighter again.
    fluid = (1 - solid) * steps / tissue.zooms.mean(dtype=np.float32)
    counted = ramp(np.cumsum(fluid, axis=0) - fluid / 2, *FLUID)
    counted *= ramp(_rise(solid), *DURA_RISE) * ramp(_rise(bright), *VESSEL_RISE)
    return np.einsum("ns,snx->nx", mesh.smoothed((solid * counted).T), moves)


def pial_surface(mesh: Mesh, white: Array, offsets: Array, is_cortex: Array) -> Array:
    """Return the pial surface's vertices. Those that are not cortex stay on the white surface."""
    tapered = mesh.smoothed(is_cortex) * is_cortex
    return untangled(mesh, white + tapered[:, None] * offsets, white)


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


def _rise(values: Array) -> Array:
    """Return the most that (steps, n) values have so far risen again after a dip."""
    return np.maximum.accumulate(values - np.minimum.accumulate(values))
