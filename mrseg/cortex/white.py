"""This module finds a hemisphere's white surface: one closed sheet with a sphere's topology."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field, ramp
from mrseg.image.morphology import largest_part, regrown
from mrseg.mesh.crossings import untangled
from mrseg.mesh.topology import as_ball
from mrseg.mesh.triangles import Mesh, mesh_around

EDGE_MM = 1.0  # the voxels in which the topology is mended, and so about the mesh's edges
BLUR_MM = 1.0  # about that of a scan and its voxels, which wears away a gyrus's thin white matter
DRY = 0.0, 0.15  # a voxel counts in full if its surroundings' WM exceeds twice their fluid by 0.15
# The share of a voxel's surroundings that makes it bulk, and how many voxels may hang on that.
INSIDE_BULK = 0.35, 4  # a blade one voxel thick is bulk, and a thread is not
OUTSIDE_BULK = 0.7, 3  # a sulcus holds two layers of cortex, and a channel under 3 mm is not one
ROUNDS = 5  # of smoothing the mesh and moving it back to the border
PROBE_MM = 0.5  # to either side of a vertex, over which the fraction's slope is read
LONGEST_STEP_MM = 0.25
LEAST_SLOPE = 0.25  # of the fraction, per mm; where it is flatter, the mesh follows it less


class WhiteSurface(NamedTuple):
    """This holds a white surface, and the number of handles that had to be mended to close it."""

    mesh: Mesh
    vertices: Array
    defects: int


def fit_white(filled: Field, tissue: Field) -> WhiteSurface | None:
    """Return the surface on which the fraction of `filled` white matter crosses a half.

    `tissue` is the fraction of all that is not fluid. Without any white matter, this returns None.
    """
    border = _sharpened(filled, tissue)
    grid = border.retiled(EDGE_MM).padded(4)
    inside = _bulk(grid.like(~_bulk(grid.like(grid.data <= 0.5), *OUTSIDE_BULK)), *INSIDE_BULK)
    if not inside.any():
        return None
    # A voxel is surer the further it is from a half, and the more its surroundings agree.
    sign = np.where(inside, np.float32(1), np.float32(-1))
    own, around = (sign * (2 * each.data - 1) for each in (grid, grid.blurred(1.5 * BLUR_MM)))
    sureness = np.where(own > 0, np.minimum(own, 1), 0.5) * (3 + around.clip(-1, 1)) / 4
    solid, defects = as_ball(sign * sureness)
    mesh, start = mesh_around(grid.like(solid))
    vertices = start
    for _ in range(ROUNDS):
        vertices = _towards_border(mesh, mesh.smoothed(vertices), border)
    return WhiteSurface(mesh, untangled(mesh, vertices, start), defects)


def _sharpened(filled: Field, tissue: Field) -> Field:
    """Return the white matter's fraction with its blur undone, and without what lies in fluid.

    Cortex keeps white matter apart from fluid, so a thin bright thing in fluid is a vessel or dura.
    """
    blurred, fluid = filled.blurred(BLUR_MM).data, 1 - tissue.blurred(BLUR_MM).data
    return filled.like((2 * filled.data - blurred) * ramp(blurred - 2 * fluid, *DRY))


def _bulk(mask: Field, least: float, steps: int) -> Array:
    """Return a mask without its long, thin offshoots, and without what hangs on them."""
    core = mask.data & (mask.blurred(EDGE_MM).data > least)
    return regrown(largest_part(core), mask.data, steps)


def _towards_border(mesh: Mesh, vertices: Array, border: Field) -> Array:
    """Return the vertices after a damped Newton step along their normals to the half level."""
    normals = mesh.normals(vertices)
    inner, here, outer = (border.at((vertices + mm * normals).T) for mm in (-PROBE_MM, 0, PROBE_MM))
    slopes = np.maximum(inner - outer, 0) / (2 * PROBE_MM)
    steps = (here - 0.5) * slopes / (slopes**2 + LEAST_SLOPE**2)
    steps = mesh.smoothed(steps.clip(-LONGEST_STEP_MM, LONGEST_STEP_MM))
    return vertices + steps[:, None] * normals
