"""This module fits all surfaces of one hemisphere, in their order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mrseg.atlas.model import AverageSurface
from mrseg.cortex.fsaverage import Folds, as_registered, on_fsaverage
from mrseg.cortex.hemisphere import Hemisphere, Side
from mrseg.cortex.pial import pial_offsets, pial_surface, thickness_of
from mrseg.cortex.white import fit_white
from mrseg.image.lattice import Array, ramp
from mrseg.mesh.patches import Patches
from mrseg.mesh.spheres import inflated, on_sphere
from mrseg.mesh.triangles import lengths
from mrseg.record import Surfaces

LEAST_SURFACE_MM2 = 5000.0  # of a hemisphere; an adult's has 90,000
PATCH_MM = 2.8  # gives about as many patches as fsaverage5 has vertices
SPHERE_MM = 100  # the radius, as FreeSurfer has it
BARE_MM = 1.6, 1.0  # a vertex under so little tissue has no cortex; the corpus callosum has about 1
NEAR_MM, DEEP_SHARES = 1.5, (0.4, 0.6)  # it lies on a nucleus if that fills so much of this blur
WALL_AREA = 2.0  # fsaverage's medial wall dips into the ventricles, and so has twice the area
BESIDE_HOLE = 0.1  # with more of that blur left out, it lies on the wall of a hole

Guide = Callable[[Array], Array] | Surfaces


class FittedHemisphere(NamedTuple):
    """This holds a hemisphere's surfaces, and what says how far they can be trusted."""

    surfaces: Surfaces
    defects: int  # the handles that were mended
    places: Array | None  # (n, 3): where the white vertices lie in the atlas, if they were placed


def fit_hemisphere(
    maps: Hemisphere, side: Side, average: AverageSurface, guide: Guide
) -> FittedHemisphere | None:
    """Return a hemisphere's surfaces, or None if it has too little white matter or no cortex.

    The `guide` takes (3, n) places in the scan to the atlas, within a few mm. Or it is the
    hemisphere's surfaces from before an edit, whose registration and parcels are then kept.
    """
    found = fit_white(maps.filled, maps.tissue)
    if found is None or (areas := found.mesh.areas(found.vertices)).sum() < LEAST_SURFACE_MM2:
        return None
    mesh, white, defects = found
    patches = Patches.of(mesh, white, PATCH_MM)
    smooth, depth = inflated(patches, white)
    offsets = pial_offsets(mesh, white, maps.filled, maps.tissue)
    wall = _wall(white, lengths(offsets), maps)
    shares = patches.areas * (1 + (WALL_AREA - 1) * patches.means(wall))
    sphere = on_sphere(replace(patches, areas=shares), white, smooth)
    if isinstance(guide, Surfaces):
        nearest, places = KDTree(guide.white).query(white)[1], None
        registered = as_registered(patches, sphere, guide.registered[nearest])
        parcels = guide.parcels[nearest]
    else:
        places = guide(white.T).T
        registered, numbers = on_fsaverage(patches, Folds(sphere, depth, wall, places), average)
        parcels = np.array([0, *(code for code, *_ in side.parcels())], np.int32)[numbers]
    parcels *= maps.left_out.blurred(NEAR_MM).at(white.T) < BESIDE_HOLE
    if not parcels.any():
        return None
    pial = pial_surface(mesh, white, offsets, parcels > 0)
    surfaces = Surfaces(
        faces=mesh.faces,
        white=white,
        pial=pial,
        inflated=smooth,
        sphere=SPHERE_MM * sphere,
        registered=SPHERE_MM * registered,
        thickness=thickness_of(white, pial) * (parcels > 0),
        curvature=mesh.curvature(white),
        sulcal_depth=depth,
        area=areas,
        volume=mesh.volumes(white, pial) * (parcels > 0),
        parcels=parcels,
    )
    return FittedHemisphere(surfaces, defects, places)


def _wall(white: Array, depths: Array, maps: Hemisphere) -> Array:
    """Return from 0 to 1 how far each vertex has no cortex on it, or lies on a deep structure."""
    deep = maps.deep.blurred(NEAR_MM).at(white.T)
    return np.maximum(ramp(depths, *BARE_MM), ramp(deep, *DEEP_SHARES))
