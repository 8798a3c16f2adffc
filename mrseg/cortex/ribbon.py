"""This module puts the cortex, which is what lies between the two surfaces, back into voxels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mrseg.cortex.hemisphere import SIDES, Side
from mrseg.image.lattice import Array, Field
from mrseg.mesh.triangles import Mesh
from mrseg.mesh.voxels import enclosed
from mrseg.record import Surfaces
from mrseg.threads import each

SMOOTHINGS = 8  # of the thickness along the surface, which span about 3 mm


class Ribbon(NamedTuple):
    """This holds the cortex's images, on one grid."""

    structures: Array  # FreeSurfer's codes
    parcels: Array
    thickness: Array  # in mm, in the parcels' voxels


def ribbon_of(
    surfaces: Mapping[str, Surfaces], structures: Field, brain: Array, *, redraw: bool
) -> Ribbon:
    """Return the parcel and the thickness of each voxel of cortex, from the nearest vertex.

    With `redraw`, the cortex is first made what lies between the surfaces, within the `brain` mask.
    """
    labels = structures.data.copy()
    parcels, thickness = np.zeros(labels.shape, np.int16), np.zeros(labels.shape, np.float32)
    sides = [side for side in SIDES if side.name in surfaces]
    for side in sides if redraw else ():
        _redraw(structures.like(labels), surfaces[side.name], side, brain)

    def fill(side: Side) -> None:
        """Write one hemisphere's parcels and thickness."""
        own, voxels = surfaces[side.name], labels == side.cortex
        cortex = np.flatnonzero(own.parcels)
        tree = KDTree(own.midthickness[cortex], 32, balanced_tree=False)
        nearest = cortex[tree.query(structures.points(voxels).T, eps=0.2)[1]]
        sums = np.column_stack([own.thickness, own.parcels > 0])
        total, weight = Mesh(own.faces, len(sums)).smoothed(sums, SMOOTHINGS)[nearest].T
        parcels[voxels], thickness[voxels] = own.parcels[nearest], total / weight

    each(fill, sides)
    return Ribbon(labels, parcels, thickness)


def _redraw(labels: Field, surfaces: Surfaces, side: Side, brain: Array) -> None:
    """Make one side's cortex what lies between its surfaces, in place.

    What was cortex becomes white matter inside them, and nothing outside. Other structures stay.
    """
    mesh, codes = Mesh(surfaces.faces, len(surfaces.white)), labels.data
    inner, outer = (enclosed(mesh, each, labels) for each in (surfaces.white, surfaces.pial))
    was = codes == side.cortex
    codes[was] = side.white * inner[was]
    codes[outer & ~inner & brain & ((codes == 0) | (codes == side.white))] = side.cortex
