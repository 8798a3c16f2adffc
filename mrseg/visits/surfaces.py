"""This module carries the surfaces of a person's template to one visit, vertex by vertex.

A vertex first follows the shift of its border that the warp left over, and then the warp. So all
visits share one mesh, and a vertex is the same place in each.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field, transform
from mrseg.measures.parcels import Cortex
from mrseg.mesh.crossings import untangled
from mrseg.mesh.triangles import Mesh, dot, unit
from mrseg.record import Surfaces
from mrseg.registration.warp import Warp
from mrseg.threads import each

SPREAD_MM = 1.0  # how far from a surface a shift of its border is credited to it
TRACE = 0.02  # mm² of surface in a mm³: a shift with less nearby is of some other border
LEAST_MM = 0.5  # a thinner cortex says too little of which way it runs


class Difference(NamedTuple):
    """This holds what a visit has more of than the template, in the template's voxels."""

    white: Field
    tissue: Field  # white and grey matter together
    excluded: Field  # a mask of where the visit was left out, and so has no area or volume


def in_visit(
    cortex: Cortex, difference: Difference, warp: Warp, undistorted: Warp, scale: float
) -> Cortex:
    """Return the template's surfaces as they are in a visit.

    The vertices go through `warp` into the visit's own mm.
    Thickness, area and volume are without the scanner's distortion and its `scale` of volume.
    """

    def carried(own: Surfaces) -> Surfaces:
        """Return one hemisphere's surfaces in the visit."""
        mesh, is_cortex = Mesh(own.faces, len(own.white)), own.parcels > 0
        inner = own.white + _moves(mesh, own.white, difference.white)
        outer = np.where(
            is_cortex[:, None], own.pial + _moves(mesh, own.pial, difference.tissue), inner
        )
        true_inner, true_outer = (
            _through(undistorted, each) / np.float32(np.cbrt(scale)) for each in (inner, outer)
        )
        # The change is read along the way from white to pial, turned as the head was.
        before = own.pial - own.white
        way = unit(before + LEAST_MM * mesh.normals(own.white))
        turned = unit(way @ np.linalg.inv(undistorted.affine[:3, :3]).T.astype(np.float32))
        change = dot(true_outer - true_inner, turned) - dot(before, way)
        counted = ~difference.excluded.nearest_or_zero(own.midthickness.T)
        start = untangled(mesh, _through(warp, inner), _through(warp, own.white))
        return replace(
            own,
            white=start,
            pial=untangled(mesh, _through(warp, outer), start),
            thickness=np.maximum(own.thickness + change, 0) * is_cortex,
            curvature=mesh.curvature(true_inner),
            area=mesh.areas(true_inner) * counted,
            volume=mesh.volumes(true_inner, true_outer) * (is_cortex & counted),
        )

    moved = each(carried, list(cortex.surfaces.values()))
    return cortex._replace(surfaces=dict(zip(cortex.surfaces, moved, strict=True)))


def _moves(mesh: Mesh, vertices: Array, gained: Field) -> Array:
    """Return the moves along the normals by which a surface takes in the `gained` fractions.

    Each voxel's gain is shared among the surface near it, so two banks of a sulcus get half each.
    """
    voxels = np.rint(transform(np.linalg.inv(gained.affine), vertices.T)).astype(np.intp)
    flat = np.ravel_multi_index(tuple(voxels), gained.shape, mode="clip")
    areas = np.bincount(flat, mesh.areas(vertices), gained.data.size).reshape(gained.shape)
    density = gained.like(areas / gained.zooms.prod()).blurred(SPREAD_MM).data
    mm = gained.like(gained.data / np.hypot(density, TRACE)).blurred(SPREAD_MM).at(vertices.T)
    return mm[:, None] * mesh.normals(vertices)


def _through(warp: Warp, vertices: Array) -> Array:
    """Return the template's vertices in the visit, which plays the atlas's part in its warp."""
    return np.ascontiguousarray(warp.to_atlas(vertices.T).T)
