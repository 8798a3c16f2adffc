"""The intracranial volume: the atlas's cavity, moved out to where this scan's skull begins.

The warp follows the brain, and would drag the skull along when the brain shrinks. So the skull is
sought along the normals of the warped cavity. Going out from the brain, it begins where the scan
turns darker than both fluid and tissue or, where fluid is as dark as bone, at the darkest point
before the marrow or the scalp. Beyond the field of view, the cavity is the warped atlas's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mrseg.atlas.model import Atlas, HeadClass
from mrseg.head.brain_mask import Posteriors
from mrseg.head.fit import Head
from mrseg.image.lattice import Array, Field

ALONG = np.arange(-10, 14, 0.5, dtype=np.float32)  # mm outwards from the atlas's surface
BONE, BRIGHTEST_BONE = 0.4, 0.15  # its intensity, at most these shares of CSF's and of WM's
BELOW_TISSUE = 0.9  # of WM: where fluid is bright, the skull's edge must still be darker than this
RISE, FLAT = 0.1, 0.03  # of WM's intensity: what ends a valley, and what still is its floor
DURA_STEPS = 5  # of ALONG; a rise that falls to bone so soon is the dura, and ends no valley
VALLEY = 0.9  # of the darker tissue
REACH_MM = 4  # the warp is read this far to either side of the surface, for a ray's direction
MOST_SMEAR_MM, LEAST_RAYS = 4.0, 0.3  # a voxel's length along a ray; the share that is always kept
MARGIN = 2  # steps of ALONG that must be seen beyond the edge
SMOOTHING_MM, USUAL_WEIGHT = 10, 5e-4  # far from any ray, the median offset holds
SCALP_MM, VISIBLE, LEAST_SCALP = (-16, -6), 0.12, 0.25  # its depth, brightness and visible share


@dataclass(frozen=True, eq=False)
class Cavity:
    volume_ml: float
    unseen: float  # the share of it that lies outside the scan
    unseen_tissue_ml: float  # the atlas's GM and WM in that part
    mask: Field  # coarse, in the scan's space

    def holding(self, seen_ml: float) -> Cavity:
        """At least as large as the brain's mask, so that no total exceeds it."""
        unseen_ml = self.unseen * self.volume_ml
        volume_ml = max(self.volume_ml, seen_ml + unseen_ml)
        return replace(self, volume_ml=volume_ml, unseen=unseen_ml / volume_ml)


def find_cavity(
    scan: Field, head: Head, atlas: Atlas, found: Posteriors, hull: Array
) -> Cavity | None:
    """None if the scan shows no skull."""
    depth = atlas.depth()
    if head.stripped or not _shows_scalp(head, atlas):
        return None
    surface, points, normals = _surface(atlas)
    inner, outer = (head.warp.to_scan(points + mm * normals) for mm in (-REACH_MM, REACH_MM))
    rays = ((inner + outer) / 2)[:, None] + ALONG[:, None] * ((outer - inner) / (2 * REACH_MM))[
        :, None
    ]
    rays, shape = rays.reshape(3, -1), (len(ALONG), -1)

    means = head.appearance.means**2
    white = head.view.unit * means[HeadClass.WM] * np.exp(2 * head.log_field.at(points))
    profiles = scan.at(rays).reshape(shape) / np.float32(white)
    seen = (head.view.read(np.eye(4), rays) >= 0).reshape(shape)
    in_brain = found.brain.like(hull).blurred(1).at(rays).reshape(shape) > 0.5
    offsets, valid = _skull_along(profiles, in_brain, seen, means / means[HeadClass.WM])
    # Across thick slices the skull is smeared, and the neighbouring rays know better.
    smear = np.linalg.norm(scan.affine[:3, :3].T @ (outer - inner), axis=0) / (2 * REACH_MM)
    valid &= smear <= max(MOST_SMEAR_MM, np.quantile(smear, LEAST_RAYS))
    if not valid.any():
        return None
    inside = depth.data + _smoothed(depth, surface, offsets, valid)

    sizes = head.warp.jacobian().stretched(depth.shape) * (depth.zooms.prod() / 1000)
    volumes = np.clip(inside / depth.zooms[0] + 0.5, 0, 1) * sizes
    held = volumes > 0
    unseen = ~head.view.scanned(head.warp.to_scan(depth.points(held)))
    tissue = atlas.head().data[HeadClass.GM :].sum(axis=0) * sizes
    coarse = found.brain.like(found.places).shrunk(depth.zooms[0])
    within = coarse.like(depth.like(inside).at(coarse.data.reshape(3, -1)).reshape(coarse.shape))
    return Cavity(
        volume_ml=float(volumes.sum()),
        unseen=float(volumes[held] @ unseen / volumes.sum()),
        unseen_tissue_ml=float(tissue[held] @ unseen),
        mask=found.brain.like(within.stretched(hull.shape) > 0),
    )


def _shows_scalp(head: Head, atlas: Atlas) -> bool:
    depth = atlas.depth()
    zone = (depth.data > SCALP_MM[0]) & (depth.data < SCALP_MM[1])
    scalp, brain = (
        head.view.read(head.warp.affine, depth.points(z)) for z in (zone, depth.data > 0)
    )
    least = np.sqrt(VISIBLE) * head.appearance.means[HeadClass.WM]
    return bool(np.mean(scalp > least) > LEAST_SCALP * np.mean(brain >= 0))


@cache
def _surface(atlas: Atlas) -> tuple[Array, Array, Array]:
    """The voxels on the cavity's surface, the nearest points on it, and its outward normals."""
    depth = atlas.depth()
    surface = np.abs(depth.data) < depth.zooms[0] / 2
    surface &= np.indices(depth.shape).sum(axis=0) % 2 == 0  # half of them are plenty
    normals = -depth.blurred(REACH_MM).gradient()[:, surface]
    normals /= np.linalg.norm(normals, axis=0)
    return surface, depth.points(surface) + normals * depth.data[surface], normals


def _skull_along(
    profiles: Array, in_brain: Array, seen: Array, levels: Array
) -> tuple[Array, Array]:
    """From (steps, rays) arrays: where the skull begins on each ray, and if that was seen."""
    steps, rays = np.arange(len(ALONG))[:, None], np.arange(profiles.shape[1])
    outside = steps >= np.minimum(in_brain.argmin(axis=0), len(ALONG) - 2 * MARGIN)
    fluid = levels[HeadClass.VENTRICLES]
    bone = min((fluid + min(BONE * fluid, BRIGHTEST_BONE)) / 2, BELOW_TISSUE)
    beyond = np.where(outside, profiles, np.inf)
    darkest = np.minimum.accumulate(beyond, axis=0)
    past_valley = (profiles > darkest + RISE) & (darkest < VALLEY * min(1, levels[HeadClass.GM]))
    for ahead in range(1, DURA_STEPS + 1):
        past_valley[:-ahead] &= profiles[ahead:] >= bone
    stops = outside & ((profiles < bone) | past_valley)
    stop = stops.argmax(axis=0)

    last, before = profiles[stop, rays], profiles[np.maximum(stop - 1, 0), rays]
    early = np.clip((bone - last) / np.maximum(before - last, 1e-6), 0, 1)
    at_edge = ALONG[stop] - (ALONG[1] - ALONG[0]) * early
    lowest = np.minimum(darkest[stop, rays], last)
    floor = (steps < stop) * np.clip(1 - (beyond - lowest) / FLAT, 0, 1)
    in_valley = ALONG @ floor / (floor.sum(axis=0) + 1e-9)
    valid = stops.any(axis=0) & in_brain[0] & seen[0]
    valid &= seen[np.minimum(stop + MARGIN, len(ALONG) - 1), rays]
    return np.where(last < bone, at_edge, in_valley), valid


def _smoothed(grid: Field, surface: Array, offsets: Array, valid: Array) -> Array:
    """A running median over the surface, by reweighted means, which also fills its gaps."""
    usual = np.median(offsets[valid])
    smooth, sums = np.full(grid.shape, usual), np.zeros((2, *grid.shape), np.float32)
    for _ in range(3):
        weights = valid / np.maximum(np.abs(offsets - smooth[surface]), 1)
        sums[:, surface] = weights * offsets, weights
        total, weight = grid.like(sums).blurred(SMOOTHING_MM).data
        smooth = (total + USUAL_WEIGHT * usual) / (weight + USUAL_WEIGHT)
    return smooth
