"""The entry point: each parcel's volume, thickness and area, and the maps of both hemispheres."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mrseg.cortex.desikan import GYRI
from mrseg.cortex.parcels import ParcelAtlas, Patches, fit_folds, parcel_probabilities
from mrseg.cortex.surface import Surface
from mrseg.cortex.thickness import ramp, thickness_at
from mrseg.image.boxes import bounding_box
from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.record import Parcel, Stage
from mrseg.registration.warp import Warp

SHARPNESS = 6  # the power that undoes the spreading's blur, and still lets a border move smoothly
TRACE = 0.02  # voxels with less cortex are not looked up, and are shared out as the rest are
LEAST_SURFACE_MM2 = 5000.0  # of a hemisphere; an adult's has 80,000
LEAST_PARCEL_MM2 = 20.0  # to have a thickness; the smallest whole parcel has about 250
COVER_MM, COVERED = 0.75, (0.1, 0.3)  # cortex covers the surface if it has this fraction so far out
SHEET_BLUR_MM, SPECK, HOLE = 2.0, (0.08, 0.16), (0.88, 0.8)  # white matter around a point
THINNEST_MM = 0.5, 1.5  # what is thinner is mostly the rim of a flaw in the white surface
NO_CORTEX = 0.7, 0.3  # the atlas's probability of that, over which a patch comes to count


class Hemisphere(NamedTuple):
    """Each is (n,), for the voxels of a region."""

    cortex: Array  # partial-volume fraction
    white: Array  # that of the cerebral white matter
    labelled: Array  # true where the voxel's label is this cortex


@dataclass(frozen=True, eq=False)
class Cortex:
    parcels: tuple[Parcel, ...]  # none of a hemisphere that is missing
    labels: Array  # (n,) FreeSurfer's codes, in the labelled voxels
    thickness: Array | None  # (n,) in mm, in the same
    stages: dict[str, Stage]


def measure_cortex(
    region: Region,
    left: Hemisphere,
    right: Hemisphere,
    warp: Warp,
    atlas: ParcelAtlas,
    *,
    thickness: bool = True,
) -> Cortex:
    """`warp` leads to the structures' space. A hemisphere's parcels add up to its cortex."""
    labels, thicknesses = np.zeros(region.size, np.int16), np.zeros(region.size, np.float32)
    parcels: list[Parcel] = []
    stages = {}
    for base, side, given, start in (1000, "lh", left, warp), (2000, "rh", right, mirrored(warp)):
        cortex, white = fields_of(region, given)
        surface = Surface.of(white)
        chosen = np.flatnonzero((given.cortex > TRACE) | given.labelled)
        if surface.areas.sum() < LEAST_SURFACE_MM2 or not len(chosen):
            continue
        fitted, stages[f"folds_{side}"] = fit_folds(white, start, atlas.white)
        patches = Patches.of(surface, fitted)
        probabilities = parcel_probabilities(patches, fitted, atlas.parcels)
        cortical = _is_cortical(surface, cortex, white)
        cortical *= ramp(probabilities[:, 0], *NO_CORTEX)[patches.of_point]
        members, areas = _sharpened(probabilities[:, 1:]), patches.total(cortical)

        owners, shown = _owners(patches, areas, region, chosen), given.labelled[chosen]
        volumes = np.bincount(owners, given.cortex[chosen], len(areas)) @ members
        volumes *= region.voxel_ml * given.cortex.sum(dtype=float) / volumes.sum()
        codes = base + np.array([gyrus.number for gyrus in GYRI])
        labels[chosen[shown]] = codes[members.argmax(axis=1)][owners[shown]]
        means = np.zeros(len(GYRI))
        if thickness:
            mm = thickness_at(surface, cortex, white)
            local, means = _mean_thickness(mm, cortical, patches, members)
            thicknesses[chosen[shown]] = local[owners[shown]]
        parcels += [
            Parcel(
                index=base + gyrus.number,
                name=f"ctx-{side}-{gyrus.name}",
                color=gyrus.color,
                volume_ml=float(volume),
                thickness_mm=float(mean) if thickness and area > LEAST_PARCEL_MM2 else None,
                area_mm2=float(area),
                lobe=gyrus.lobe,
            )
            for gyrus, volume, area, mean in zip(GYRI, volumes, areas @ members, means, strict=True)
        ]
    return Cortex(tuple(parcels), labels, thicknesses if thickness else None, stages)


def fields_of(region: Region, hemisphere: Hemisphere) -> tuple[Field, Field]:
    """Its cortex and white matter in a box of their own, with room for the surface to close."""
    cortex, white = (region.field(np.asarray(f, np.float32)) for f in hemisphere[:2])
    box = bounding_box(cortex.data + white.data > 0.25, 2)
    return cortex.cropped(box).padded(2), white.cropped(box).padded(2)


def mirrored(warp: Warp) -> Warp:
    """The one that takes a right hemisphere to the atlas's left."""
    moves = warp.displacement.data * np.array([-1, 1, 1], np.float32)[:, None, None, None]
    flip = np.diag([-1.0, 1, 1, 1])
    return replace(warp, affine=warp.affine @ flip, displacement=warp.displacement.like(moves))


def _is_cortical(surface: Surface, cortex: Field, white: Field) -> Array:
    """0 to 1. Bare white matter is not, nor a bright speck of vessel, nor a hole in the white."""
    around = white.shrunk(SHEET_BLUR_MM).blurred(SHEET_BLUR_MM).at(surface.points)
    covered = ramp(cortex.at(surface.at(COVER_MM)), *COVERED)
    return covered * ramp(around, *SPECK) * ramp(around, *HOLE)


def _sharpened(probabilities: Array) -> Array:
    powers = (probabilities.astype(float) + 1e-9) ** SHARPNESS
    return powers / powers.sum(axis=1, keepdims=True)


def _owners(patches: Patches, cortical: Array, region: Region, chosen: Array) -> Array:
    """The patch whose front reaches each of the chosen voxels first."""
    able = np.flatnonzero(cortical >= min(0.25, cortical.max()))
    places = region.affine[:3, :3] @ region.voxels(chosen) + region.affine[:3, 3:]
    # From a little way out, since the two sides of a thin gyrus are hardly apart.
    starts = patches.centres[:, able] + COVER_MM * patches.normals[:, able]
    return able[KDTree(starts.T).query(places.T, eps=0.2)[1]]


def _mean_thickness(
    mm: Array, cortical: Array, patches: Patches, members: Array
) -> tuple[Array, Array]:
    """Over the area around each patch, and over that of each parcel."""
    weights = cortical * ramp(mm, *THINNEST_MM)
    sums = np.column_stack([patches.total(weights), patches.total(weights * mm)])
    local, parcels = patches.spread(sums / patches.areas[:, None]), members.T @ sums
    return local[:, 1] / (local[:, 0] + 1e-9), parcels[:, 1] / (parcels[:, 0] + 1e-9)
