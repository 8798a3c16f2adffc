"""The brain mask: what the head's model takes for brain, with the fluid in and just around it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrseg.atlas.model import BRAIN, INTRACRANIAL, Atlas, HeadClass
from mrseg.head.appearance import binned
from mrseg.head.fit import Head
from mrseg.head.view import unshaded
from mrseg.image.lattice import Array, Field, transform
from mrseg.image.morphology import closed, share_near

SURE_MM, BEYOND_MM = 14, 10  # inside and outside the skull, where intensities have no say
MASS_MM = 2  # inside the skull, where a mass as dark as bone is taken to end
LEAST_PRIOR = 1e-4
CLOSING_MM = 4.0
RIM_BLUR_MM, RIM = 3.0, 0.07  # fluid is kept where the blurred brain is above this: about 4 mm
SMOOTHING_MM = 2.0
SWAY = 0.1  # of the smoothed mask: how far a voxel's own intensity can move the edge


@dataclass(frozen=True, eq=False)
class Posteriors:
    """On the part of the model's coarse grid that holds the skull's cavity."""

    brain: Field  # GM, WM and the ventricles
    intracranial: Array
    places: Array  # (3, i, j, k) in the atlas
    depth: Array  # the atlas's
    log_field: Array
    box: tuple[slice, ...]


def classify(head: Head, atlas: Atlas) -> Posteriors:
    depths = atlas.depth()
    box = _box_around(head.view.roots, head.warp.to_scan(depths.points(depths.data > -BEYOND_MM)))
    roots = head.view.roots.cropped(box)
    places = head.warp.places(roots)
    coarse = roots.like(places).shrunk(depths.zooms[0])
    both = depths.like(np.stack([depths.data, head.log_field.data]))
    smooth = both.at(coarse.data.reshape(3, -1)).reshape(2, *coarse.shape)
    depth, log_field = coarse.like(smooth).stretched(roots.shape)

    shell = (depth > -BEYOND_MM) & (depth < SURE_MM)
    bins = binned(unshaded(roots.data[shell], log_field[shell]), blank_is_data=head.stripped)
    joint = atlas.head().at(places[:, shell]) + np.float32(LEAST_PRIOR)
    joint *= head.appearance.likelihoods.take(bins, axis=1)
    joint /= joint.sum(axis=0)
    brain, intracranial = ((depth >= SURE_MM).astype(np.float32) for _ in range(2))
    brain[shell], intracranial[shell] = joint[BRAIN].sum(axis=0), joint[INTRACRANIAL].sum(axis=0)
    if head.masses is not None:
        held = head.masses.at(transform(roots.affine, np.array(np.nonzero(shell), np.float32)))
        brain[shell] = np.maximum(brain[shell], held * (depth[shell] > MASS_MM))
    return Posteriors(roots.like(brain), intracranial, places, depth, log_field, box)


def envelope(found: Posteriors) -> Array:
    """The brain with its sulci closed."""
    return closed(found.brain.like(found.brain.blurred(1.0).data > 0.5), CLOSING_MM)


def mask_on(scan: Field, head: Head, found: Posteriors, hull: Array, cavity: Field | None) -> Array:
    """The mask on the scan's own grid, whose voxels have the last word along its edge."""
    like = found.brain.like
    rim = np.clip((share_near(like(hull), RIM_BLUR_MM) - RIM) / RIM + 0.5, 0, 1)
    inside = found.intracranial if cavity is None else np.maximum(found.intracranial, cavity.data)
    soft = _on_grid(
        scan, head, found, share_near(like(np.maximum(hull, rim * inside)), SMOOTHING_MM)
    )
    mask = soft > 0.5 + SWAY
    edge = np.flatnonzero((soft > 0.5 - SWAY) ^ mask)

    voxels = np.array(np.unravel_index(edge, scan.shape), np.float32)
    log_field = like(found.log_field).at(transform(scan.affine, voxels))
    roots = np.sqrt(np.maximum(scan.data.take(edge), 0) / np.float32(head.view.unit))
    likelihoods = head.appearance.likelihoods
    within = likelihoods[[HeadClass.CSF, HeadClass.GM]].mean(axis=0)
    votes = (within - likelihoods[HeadClass.SKULL]) / (within + likelihoods[HeadClass.SKULL])
    bins = binned(unshaded(roots, log_field), blank_is_data=False)
    mask.ravel()[edge] = soft.take(edge) + SWAY * votes[bins] > 0.5
    return mask


def near_cavity(scan: Field, head: Head, found: Posteriors) -> Array:
    """On the scan's grid, all that could lie inside the skull."""
    return _on_grid(scan, head, found, found.depth > -BEYOND_MM / 2) > 0.5


def _on_grid(scan: Field, head: Head, found: Posteriors, shares: Array) -> Array:
    whole = np.zeros(head.view.roots.shape, np.float32)
    whole[found.box] = shares
    return head.view.roots.like(whole).stretched(scan.shape)


def _box_around(grid: Field, points: Array) -> tuple[slice, ...]:
    voxels = transform(np.linalg.inv(grid.affine), points)
    ends = zip(voxels.min(axis=1), voxels.max(axis=1), grid.shape, strict=True)
    return tuple(slice(max(int(low), 0), min(int(high) + 2, size)) for low, high, size in ends)
