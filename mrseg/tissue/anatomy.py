"""A first look at the brain, at 2 mm: where the atlas lies, and roughly where each tissue is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrseg.atlas import icbm as atlas
from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.registration.placement import Placement
from mrseg.registration.warp import Warp, warp_atlas
from mrseg.tissue.bias import unshade

SPACING = 2.0


@dataclass(frozen=True, eq=False)
class Anatomy:
    inside: Field  # each coarse voxel's share of brain
    warp: Warp | None
    misfit: str | None  # why there is no warp
    levels: Array  # (channels, 3): the usual brightness of CSF, GM and WM
    lacks_fluid: bool  # the ventricles were masked out, as in a mask of GM and WM alone


def survey(values: Array, usable: Array, region: Region, placement: Placement | None) -> Anatomy:
    """`values` are (channels, n), with NaN where a channel has none."""
    inside = Field(region.mask, region.affine).shrunk(SPACING)
    known = inside.like(np.ones(inside.shape, np.float32))
    if region.excluded is not None:
        known = Field(~region.excluded, region.affine).shrunk(SPACING)
    channels, present = [], []
    for channel in values:
        if not usable.all():  # a spike would spread over its neighbours
            sample = channel[usable][::16]
            channel = np.clip(channel, sample.min(initial=0), sample.max(initial=1))
        missing = np.isnan(channel)
        gaps = region.field(missing).shrunk(SPACING).data if missing.any() else 0
        present.append((inside.data > 0.9) & (gaps == 0))
        channels.append(region.field(np.where(missing, 0, channel)).shrunk(SPACING).data)

    misfit = placement.misfit if placement else "the scan is a slice, a slab or a very small brain"
    warp = None
    if placement and not misfit:
        whole = [c for c, at in zip(channels, present, strict=True) if at.sum() == present[0].sum()]
        warp = warp_atlas(inside.like(np.stack(whole)), inside, known, placement.to_scan)
        maps = np.zeros((3, *inside.shape), np.float32)
        source = atlas.layers("gm", "wm", "lining")
        maps[:, present[0]] = warp.pull(source, inside, present[0])
    levels = []
    for channel, where in zip(channels, present, strict=True):
        brightness = inside.like(channel / np.maximum(inside.data, 1e-3))
        if where.sum() < 30:
            where = inside.data > 0
        found = _levels_by_atlas(brightness, where, maps) if warp else None
        levels.append(found or _levels_by_shape(brightness, where, inside))
    lacks_fluid = warp is not None and _lacks_ventricles(
        warp, inside.like(inside.data + 1 - known.data)
    )
    return Anatomy(inside, warp, misfit, np.array(levels), lacks_fluid)


def _lacks_ventricles(warp: Warp, inside: Field) -> bool:
    coarse = inside.shrunk(4)
    gm, wm, lining = warp.pull(atlas.layers("gm", "wm", "lining"), coarse)
    share = coarse.data.ravel()[(gm + wm < 0.3) & (lining > 0.5)]
    return len(share) > 20 and float(share.mean()) < 0.6


def interior(inside: Field) -> Array:
    """The voxels well below the brain's surface, where no bone or air can be."""
    blurred = inside.blurred(_radius(inside) / 12).data
    return blurred >= 0.97 * blurred.max()


def _levels_by_atlas(scan: Field, where: Array, maps: Array) -> tuple[float, ...] | None:
    gm, wm, lining = maps[:, where]
    zones = (gm + wm < 0.3) & (lining > 0.5), gm > 0.8, wm > 0.9
    if min(zone.sum() for zone in zones) < 20:
        return None
    flat = scan.data[where] / unshade(scan, where, np.stack([gm, wm]))[0][where]
    csf, grey, white = (flat[zone] for zone in zones)
    # Much of the cortex is mixed with fluid, so take its level from the side away from CSF's.
    bright_fluid = np.median(csf) > np.median(white)
    cortex = np.percentile(grey, 40 if bright_fluid else 65)
    return np.percentile(csf, 70 if bright_fluid else 30), cortex, np.median(white)


def _levels_by_shape(scan: Field, where: Array, inside: Field) -> tuple[float, ...]:
    """Without the atlas: CSF is the long tail, GM borders on it, and WM lies far from it."""
    deep = where & interior(inside)
    if deep.sum() < 10:
        deep = where
    flat = scan.data / unshade(scan, where, np.zeros((0, where.sum())), degree=1)[0]
    dark, middle, bright = np.percentile(flat[deep], [1, 50, 99])
    bright_fluid = bright - middle > middle - dark
    csf = bright if bright_fluid else dark
    fluid = ~where | ((flat - middle) / ((csf - middle) or 1) > 0.5)
    tissue = flat[~fluid] if not fluid.all() else flat[where]
    nearness = scan.like(fluid).blurred(_radius(inside) / 20).data[~fluid]
    if len(nearness) < 10:
        return csf, middle, middle
    far, near, touching = np.percentile(nearness, [25, 55, 90])
    cortex = tissue[(nearness >= near) & (nearness <= touching)]
    white = tissue[nearness <= far]
    return csf, np.percentile(cortex, 50 if bright_fluid else 60), np.median(white)


def _radius(inside: Field) -> float:
    """About the brain's radius in mm, from its extent along the two longest axes."""
    return float(np.sort(np.array(inside.shape) * inside.zooms)[1:].mean() / 2.2)
