"""Finds the brain in a whole head on which the atlas has been placed.

Voxels as bright as brain tissue are cut loose from the scalp by a watershed along the dark line of
fluid and bone, and by an opening. The mask is their envelope, with the fluid around it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from skimage.segmentation import watershed

from mrseg.atlas.model import Atlas
from mrseg.image import morphology
from mrseg.image.bias import regress_bias
from mrseg.image.lattice import Array, Field, transform
from mrseg.image.morphology import share_near
from mrseg.registration.placement import Placement

SPACING = 1.5
# Depths below the atlas's surface, in mm. The affine fit is seldom off by more than 5.
OUTSIDE, NEAR_SURFACE, INSIDE, DEEP = -7, 3, 5, 10
FAT = 1.35  # fat and marrow are brighter than this, relative to the brighter of GM and WM
BONE = 0.8  # bone and air are darker than this, relative to dark CSF
SINUS_HALF_WIDTH = 3  # mm


@dataclass(frozen=True, eq=False)
class _NormalisedScan:
    scan: Field  # without its shading, and with WM at 1
    depth: Array
    midline: Array  # where the sagittal sinus runs
    csf: float
    gm: float

    @property
    def bright_fluid(self) -> bool:
        return self.csf > 1


def extract(scan: Field, placement: Placement, atlas: Atlas) -> Field:
    box = _box_around_brain(scan, placement, atlas)
    cropped = scan.cropped(box)
    head = _normalise(cropped.retiled(SPACING), placement, atlas)
    if head.bright_fluid:  # T2 and PD: all inside the skull is brighter than bone
        darkest, brightest = 0.65 * min(head.gm, 1), np.inf
    else:
        darkest, brightest = head.csf + 0.55 * (min(head.gm, 1) - head.csf), FAT * max(head.gm, 1)
    brain = _brain_tissue(head, darkest, brightest)
    mask = np.zeros(scan.shape, bool)
    mask[box] = _envelope(head, brain, darkest).stretched(cropped.shape) > 0.5
    return scan.like(mask)


def _box_around_brain(scan: Field, placement: Placement, atlas: Atlas) -> tuple[slice, ...]:
    depth = atlas.layers("depth").shrunk(4)
    points = depth.points(depth.data[0] > OUTSIDE - 5)
    voxels = transform(np.linalg.inv(scan.affine) @ placement.to_scan, points)
    ends = zip(voxels.min(axis=1), voxels.max(axis=1), strict=True)
    return tuple(slice(max(int(low), 0), int(high) + 2) for low, high in ends)


def _normalise(scan: Field, placement: Placement, atlas: Atlas) -> _NormalisedScan:
    coarse = scan.shrunk(3)
    points = transform(np.linalg.inv(placement.to_scan), coarse.points())
    gm, wm, depth = atlas.layers("gm", "wm", "depth").at(points).reshape(3, *coarse.shape)
    inner = (depth > 4) & (coarse.data > 0)
    shading = regress_bias(coarse, inner, np.stack([gm[inner], wm[inner]]), degree=3)[0]
    flat, gm, wm = (coarse.data / shading)[inner], gm[inner], wm[inner]
    fluid, grey, white = (np.median(flat[zone]) for zone in (gm + wm < 0.4, gm > 0.8, wm > 0.9))

    x, y, z = points.reshape(3, *coarse.shape)
    across = np.where((z > 20) | ((y < -70) & (z > -30)), x, 100)
    depth, across, shading = coarse.like(np.stack([depth, across, shading])).stretched(scan.shape)
    values = scan.data / (shading * white)
    deep = values[(depth > DEEP + 2) & (values > 0)]
    csf = np.percentile(deep, 99.5 if min(fluid, grey) > white else 0.5)
    midline = (np.abs(across) < SINUS_HALF_WIDTH) & (depth < INSIDE)
    return _NormalisedScan(scan.like(values), depth, midline, float(csf), float(grey / white))


def _brain_tissue(head: _NormalisedScan, darkest: float, brightest: float) -> Array:
    values, depth = head.scan.data, head.depth
    tissue = (values > darkest) & (values < brightest) & (depth > OUTSIDE)
    if not head.bright_fluid:
        tissue &= ~head.midline  # splits the sinus, which then falls to the opening
    deep = depth > DEEP

    def core_of(tissue: Array) -> Array:
        return morphology.attached(share_near(head.scan.like(tissue | deep), 1.5) > 0.85, deep)

    markers = (core_of(tissue) & (depth > NEAR_SURFACE) | deep).astype(np.int8)
    no_brain = (values > brightest) | (values < 0.6 * darkest)
    markers[(depth < OUTSIDE + 1) | (no_brain & (depth < NEAR_SURFACE))] = 2
    contested = morphology.dilated(markers == 0)
    darkness = -head.scan.like(np.minimum(values, 1)).blurred(0.8).data
    basins = watershed(darkness, markers * contested, mask=contested)
    tissue &= (markers == 1) | (basins == 1)
    return morphology.regrown(core_of(tissue), tissue, 2)


def _envelope(head: _NormalisedScan, brain: Array, darkest: float) -> Field:
    """A smooth field that is above 0.5 in the mask."""
    values, like = head.scan.data, head.scan.like
    hull = morphology.closed(like(brain | (head.depth > INSIDE)), 4.0)
    nearness = share_near(like(hull), 3.0)
    if head.bright_fluid:  # bone inside the mask would be taken for WM
        return like(hull & (brain | (values > 0.8 * darkest) | (nearness > 0.85))).blurred(1.2)
    bone = values < BONE * head.csf
    fluid = ~bone & (values < darkest) & (nearness > 0.2)
    smooth = share_near(like((hull | fluid) & ~(bone & (nearness < 0.8))), 2.0)
    # Smoothing must not shave the crowns of the gyri.
    return like(np.maximum(smooth, share_near(like(brain), 1.0) + 0.2))
