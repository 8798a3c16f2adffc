"""This module carries the surfaces of a person's template to one visit, vertex by vertex.

A vertex first follows the shift of its border that the warp left over, and then the warp. So all
visits share one mesh, and a vertex is the same place in each.
"""

from __future__ import annotations

from dataclasses import replace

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


def in_visit(
    cortex: Cortex, white: Field, tissue: Field, warp: Warp, undistorted: Warp, scale: float
) -> Cortex:
    """Return the template's surfaces as they are in a visit.

    `white` and `tissue` are what the visit has more of than the template, as fractions: of white
    matter, and of that and grey matter. The vertices go through `warp` into the visit's own mm.
    Thickness, area and volume are without the scanner's distortion and its `scale` of volume.
    """

    def carried(own: Surfaces) -> Surfaces:
        """Return one hemisphere's surfaces in the visit."""
        mesh, is_cortex = Mesh(own.faces, len(own.white)), own.parcels > 0
        inner = own.white + _shift(mesh, own.white, white)
        outer = np.where(is_cortex[:, None], own.pial + _shift(mesh, own.pial, tissue), inner)
        true_inner, true_outer = (
            _through(undistorted, each) / np.float32(np.cbrt(scale)) for each in (inner, outer)
        )
        # The change is read along the way from white to pial, turned as the head was.
        before = own.pial - own.white
        way = unit(before + LEAST_MM * mesh.normals(own.white))
        turned = unit(way @ np.linalg.inv(undistorted.affine[:3, :3]).T.astype(np.float32))
        change = dot(true_outer - true_inner, turned) - dot(before, way)
        start = untangled(mesh, _through(warp, inner), _through(warp, own.white))
        return replace(
            own,
            white=start,
            pial=untangled(mesh, _through(warp, outer), start),
            thickness=np.maximum(own.thickness + change, 0) * is_cortex,
            curvature=mesh.curvature(true_inner),
            area=mesh.areas(true_inner),
            volume=mesh.volumes(true_inner, true_outer) * is_cortex,
        )

    moved = each(carried, list(cortex.surfaces.values()))
    return cortex._replace(surfaces=dict(zip(cortex.surfaces, moved, strict=True)))


def _shift(mesh: Mesh, vertices: Array, gained: Field) -> Array:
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
    """Return the template's vertices in the visit."""
    return np.ascontiguousarray(warp.to_atlas(vertices.T).T)
