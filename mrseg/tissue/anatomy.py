"""A first look at the brain, at 2 mm: the atlas's priors, and each tissue's brightness."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import ZONES, Atlas, HeadClass
from mrseg.image.lattice import Array, Field
from mrseg.record import TISSUES
from mrseg.registration.warp import Warp
from mrseg.threads import ahead
from mrseg.tissue.contrast import BRIGHT_FLUID, DARK_FLUID, Reading, recognise
from mrseg.tissue.voxels import Voxels

SPACING = 2.0  # mm, as the atlas's priors have
FULL = 0.9  # a coarse voxel with this share of brain shows a tissue's own brightness
LEAST_FULL, LEAST_IN_ZONE, LEAST_BY_SHAPE = 30, 20, 10  # coarse voxels
PURE_GM, PURE_WM, MOSTLY_CSF = 0.8, 0.9, 0.7  # priors in the atlas
SOME_CSF, BESIDE_VENTRICLES = 0.3, 0.1  # the sulci are where the atlas is above and below these
# Most of a sulcus is cortex, so its fluid is read so many percent from the end of its brightness.
# Nearer the end lie the vessels, which are dark in a PD too.
SULCAL_PERCENTILE = 15
RIM_BLUR_MM, NEAR_BRAIN = 1.5, 0.005  # the atlas is read where the blurred mask is above this
LEAST_VENTRICLES = 0.6  # share of the atlas's ventricles that a mask with its CSF holds
# Percentiles of a zone's brightness, when fluid is dark and when it is bright. Much of the cortex
# is mixed with fluid, so its level is taken from the side away from CSF's.
CSF_PERCENTILE, CORTEX_PERCENTILE = {False: 30, True: 70}, {False: 65, True: 40}
CORTEX_PERCENTILE_BY_SHAPE = {False: 60, True: 50}
FAR_NEAR_TOUCHING = 25, 55, 90  # percentiles of a voxel's nearness to fluid
LIKE_FLUID = 0.3  # of the way from the ventricles to the cortex; more would take a T2's bright WM
TISSUE_RATIO = 1.8  # GM and WM lie within this factor of a brain's median, and most fluid beyond
LEFT_BY_STRIPPING = 0.002  # of the meninges' prior; more takes cortex at the mask's edge for dura
INTERIOR = 0.97  # of the blurred mask's peak
# Blurs are shares of the brain's radius, so that they suit a small animal's too.
BLURS_A_RADIUS_SHADING, BLURS_A_RADIUS_INTERIOR, BLURS_A_RADIUS_NEARNESS = 4, 12, 20


@dataclass(frozen=True, eq=False)
class Anatomy:
    inside: Field  # each coarse voxel's share of brain
    log_priors: Field | None  # the atlas's, on the coarse grid
    levels: Array  # (channels, 3): the usual brightness of CSF, GM and WM
    readings: tuple[Reading, ...]  # of each channel's contrast
    lacks_fluid: bool  # the ventricles were masked out, as in a mask of GM and WM alone


class _Zones(NamedTuple):
    """These masks on the coarse grid say where the atlas expects each tissue."""

    ventricles: Array
    sulci: Array  # and cisterns
    grey: Array
    white: Array


def locate_tissues(voxels: Voxels, atlas: Atlas, warp: Warp | None, *, skull: bool) -> Anatomy:
    region = voxels.region
    inside = region.grid.shrunk(SPACING)
    coarse = ahead(partial(_coarse_channels, voxels, inside))
    if warp is None:
        return Anatomy(inside, None, *_levels(*coarse(), inside, None), False)

    near = inside.blurred(RIM_BLUR_MM).data > NEAR_BRAIN
    log_priors = np.zeros((len(atlas.log_priors().data), *inside.shape), np.float32)
    for layer, values in zip(
        log_priors, atlas.log_priors().at(warp.places(inside)[:, near]), strict=True
    ):
        layer[near] = values
    names = [*(tissue.name for tissue in atlas.tissues), *ZONES]
    if not skull:
        log_priors[names.index("meninges")] += np.log(LEFT_BY_STRIPPING)
    csf, gm, wm, ventricles = (log_priors[names.index(n)] for n in (*TISSUES, "ventricles"))
    zones = _Zones(
        ventricles=(ventricles > 0.5) & (csf > np.log(MOSTLY_CSF)),
        sulci=(ventricles < BESIDE_VENTRICLES) & (csf > np.log(SOME_CSF)),
        grey=np.exp(gm) > PURE_GM,
        white=np.exp(wm) > PURE_WM,
    )
    whole = (
        inside if region.excluded is None else Field(region.whole, region.affine).shrunk(SPACING)
    )
    lacks_fluid = ahead(partial(_lacks_ventricles, atlas, warp, whole))
    levels, readings = _levels(*coarse(), inside, zones)
    return Anatomy(inside, inside.like(log_priors), levels, readings, lacks_fluid())


def _coarse_channels(voxels: Voxels, inside: Field) -> tuple[list[Array], list[Array]]:
    """Each channel on the coarse grid, and the voxels there that it fills."""
    region, channels, present = voxels.region, [], []
    for channel in voxels.values:
        if not voxels.usable.all():  # a spike would spread over its neighbours
            sample = channel[voxels.usable][::16]
            channel = np.clip(channel, sample.min(initial=0), sample.max(initial=1))
        missing = np.isnan(channel)
        gaps = region.field(missing).shrunk(SPACING).data if missing.any() else 0
        present.append((inside.data > FULL) & (gaps == 0))
        channels.append(region.field(np.where(missing, 0, channel)).shrunk(SPACING).data)
    return channels, present


def _levels(
    channels: list[Array], present: list[Array], inside: Field, zones: _Zones | None
) -> tuple[Array, tuple[Reading, ...]]:
    """Return the (channels, 3) brightness of CSF, GM and WM, and each channel's contrast.

    The ventricles hold the purest fluid. But where they are narrow, the atlas's place for them
    holds tissue, which looks like the fluid of a PD. So unless they are plainly dark or bright, the
    sulci tell the contrast, and give the levels too if they tell another.
    """
    levels, readings = [], []
    for channel, where in zip(channels, present, strict=True):
        scan = inside.like(channel / np.maximum(inside.data, 1e-3))
        if where.sum() < LEAST_FULL:
            where = inside.data > 0
        found = _levels_by_ventricles(scan, where, zones) if zones else None
        shows_fluid = found and not DARK_FLUID * found[2] <= found[0] <= BRIGHT_FLUID * found[2]
        sulci = _levels_by_sulci(scan, where, inside, zones) if zones and not shows_fluid else None
        found = found or _levels_by_shape(scan, where, inside)
        reading = recognise(sulci or found)
        empty = reading.contrast != recognise(found).contrast
        levels.append(sulci if empty else found)
        readings.append(reading._replace(empty_ventricles=empty))
    return np.array(levels), tuple(readings)


def _lacks_ventricles(atlas: Atlas, warp: Warp, inside: Field) -> bool:
    head = atlas.head()
    points = warp.to_scan(head.points(head.data[HeadClass.VENTRICLES] > MOSTLY_CSF))
    share = inside.at(points)[inside.covers(points)]
    return len(share) > LEAST_IN_ZONE and float(share.mean()) < LEAST_VENTRICLES


def interior(inside: Field) -> Array:
    """The voxels well below the brain's surface, where no bone or air can be."""
    blurred = inside.blurred(_radius(inside) / BLURS_A_RADIUS_INTERIOR).data
    return blurred >= INTERIOR * blurred.max()


def _levels_by_ventricles(scan: Field, where: Array, zones: _Zones) -> tuple[float, ...] | None:
    """Return the brightness of the ventricles, GM and WM, or None if the mask lacks one of them."""
    csf, grey, white = (zone[where] for zone in (zones.ventricles, zones.grey, zones.white))
    if min(csf.sum(), grey.sum(), white.sum()) < LEAST_IN_ZONE:
        return None
    # Ventricles that are wider than the warp makes them fill much of the place of WM.
    values = scan.data[where]
    fluid, cortex = np.median(values[csf]), np.median(values[grey])
    solid = white & (np.abs(values - fluid) > LIKE_FLUID * abs(cortex - fluid))
    white = solid if solid.sum() >= LEAST_IN_ZONE else white
    flat = _relative_to(scan, where, white)[where]
    csf, grey, white = flat[csf], flat[grey], flat[white]
    bright_fluid = bool(np.median(csf) > np.median(white))
    cortex = np.percentile(grey, CORTEX_PERCENTILE[bright_fluid])
    return np.percentile(csf, CSF_PERCENTILE[bright_fluid]), cortex, np.median(white)


def _levels_by_sulci(
    scan: Field, where: Array, inside: Field, zones: _Zones
) -> tuple[float, ...] | None:
    """Return the brightness of the deep sulci's fluid, GM and WM, or None if the mask lacks one."""
    masks = [where & zone for zone in (zones.sulci & interior(inside), zones.grey, zones.white)]
    if min(mask.sum() for mask in masks) < LEAST_IN_ZONE:
        return None
    flat = _relative_to(scan, where, zones.white[where])
    sulci, grey, white = (flat[mask] for mask in masks)
    dark, bright = np.percentile(sulci, [SULCAL_PERCENTILE, 100 - SULCAL_PERCENTILE])
    is_bright = bool(bright > BRIGHT_FLUID * np.median(white))
    cortex = np.percentile(grey, CORTEX_PERCENTILE[is_bright])
    return bright if is_bright else dark, cortex, np.median(white)


def _levels_by_shape(scan: Field, where: Array, inside: Field) -> tuple[float, ...]:
    """Without the atlas: CSF is the long tail, GM borders on it, and WM lies far from it."""
    deep = where & interior(inside)
    if deep.sum() < LEAST_BY_SHAPE:
        deep = where
    # Wide ventricles may fill most of the interior, but never most of the brain.
    typical = np.median(scan.data[where])
    solid = deep & (scan.data > typical / TISSUE_RATIO) & (scan.data < typical * TISSUE_RATIO)
    if solid.sum() < LEAST_BY_SHAPE:
        solid = deep
    flat = _relative_to(scan, where, solid[where])
    (dark, bright), middle = np.percentile(flat[deep], [1, 99]), np.median(flat[solid])
    bright_fluid = bright - middle > middle - dark
    csf = bright if bright_fluid else dark
    fluid = ~where | ((flat - middle) / ((csf - middle) or 1) > 0.5)
    tissue = flat[~fluid] if not fluid.all() else flat[where]
    nearness = scan.like(fluid).blurred(_radius(inside) / BLURS_A_RADIUS_NEARNESS).data[~fluid]
    if len(nearness) < LEAST_BY_SHAPE:
        return csf, middle, middle
    far, near, touching = np.percentile(nearness, FAR_NEAR_TOUCHING)
    cortex = tissue[(nearness >= near) & (nearness <= touching)]
    white = tissue[nearness <= far]
    return csf, np.percentile(cortex, CORTEX_PERCENTILE_BY_SHAPE[bright_fluid]), np.median(white)


def _relative_to(scan: Field, where: Array, reference: Array) -> Array:
    """The scan on the scale of some of the voxels `where` nearby, so that shading cancels."""
    chosen = scan.like(where).unmasked(reference).data
    both = scan.like(np.stack([np.abs(scan.data) * chosen, chosen]))
    sigma = _radius(scan) / BLURS_A_RADIUS_SHADING
    total, weight = both.shrunk(sigma / 2).blurred(sigma).data
    overall = total.sum() / weight.sum() + 1e-9
    nearby = both.tiling(sigma / 2).like((total / overall + 1e-6) / (weight + 1e-6))
    return scan.data / nearby.stretched(scan.shape)


def _radius(inside: Field) -> float:
    """About the brain's radius in mm, from its extent along the two longest axes."""
    return float(np.sort(np.array(inside.shape) * inside.zooms)[1:].mean() / 2.2)
