"""Whether a scan still has its skull, and so which voxels are the brain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt
from mrseg.head.brain_mask import Posteriors, classify, envelope, mask_on, near_cavity
from mrseg.head.cavity import Cavity, find_cavity
from mrseg.head.fit import Head, fit_head
from mrseg.head.view import View
from mrseg.image.foreground import Levelled
from mrseg.image.lattice import Array, Field
from mrseg.image.morphology import filled
from mrseg.image.speckle import without_speckle
from mrseg.registration.warp import Warp

SPILL_MM = 6  # foreground further than this outside the skull's cavity is not brain
MOST_SPILL = 0.04  # of the brain's volume, in a stripped scan
NO_GAPS = 0.99  # with this much foreground in the mask, its zeros are dark voxels, not padding
LEAST_KEPT = 0.6  # of a stripped scan's foreground, when it is peeled again
LEAST_OVERLAP = 0.85  # Dice of the brain with the atlas's cavity; good ones reach 0.9 or more
MOST_STRETCH = 1.45  # of the longest axis over the shortest; real heads reach 1.25

SKULL_LEFT_ON = Doubt(
    "skull_left_on",
    "The scan seems to have its skull, which was segmented with the rest. Give --strip or --mask.",
)
BY_SHAPE = Doubt(
    "stripped_by_shape",
    "The atlas does not fit this scan, so the brain was found by its shape alone, which is less "
    "sure. Check the mask's edge in the figure, or give --mask or --no-strip.",
)
NO_BRAIN_FOUND = Doubt(
    "no_brain_found",
    "No brain could be told from its background, so all voxels were segmented. Give --mask.",
)
LOOSE_FIT = Doubt(
    "atlas_fits_loosely",
    "The brain matches the atlas only weakly, as with a large lesion, motion or a misplaced "
    "atlas. Check the mask and the labels in the figure.",
)
UNUSUAL_SHAPE = Doubt(
    "unusual_brain_shape",
    "The brain that was found has an unusual shape. Check the figure, or give --mask.",
)


@dataclass(frozen=True, eq=False)
class BrainMask:
    mask: Field
    masking: Literal["given", "foreground", "extracted"]
    warp: Warp | None  # of the atlas
    misfit: str | None  # why there is none
    cavity: Cavity | None = None
    warnings: tuple[Doubt, ...] = ()


def given_mask(image: Levelled, mask: Field, exclude: Array | None, atlas: Atlas) -> BrainMask:
    """The whole image is modelled all the same, so the cavity does not depend on the mask."""
    scan = without_speckle(image.scan)
    head = fit_head(View.of(scan, image.foreground, exclude), atlas)
    if isinstance(head, str):
        return _fitted_within(scan, mask, atlas)
    cavity = None if head.stripped else _look_inside(image, scan, head, atlas).cavity
    return BrainMask(mask, "given", head.inner_warp, None, cavity, _doubts(head))


def find_mask(
    image: Levelled, exclude: Array | None, atlas: Atlas, *, strip: bool | None, surely_brain: bool
) -> BrainMask:
    """`strip` forces the choice. Unless `surely_brain`, only a head that the atlas fits is cut."""
    foreground = image.scan.like(image.foreground)
    scan = without_speckle(image.scan)
    head = fit_head(View.of(scan, image.foreground, exclude), atlas)
    if isinstance(head, str):
        as_it_is = BrainMask(foreground, "foreground", None, head)
        return as_it_is if strip is False else _by_shape(scan, atlas, as_it_is, strip, surely_brain)
    as_it_is = BrainMask(foreground, "foreground", head.inner_warp, None, warnings=_doubts(head))
    has_skull = not head.stripped or _spill(head, atlas) > MOST_SPILL
    if not (has_skull or strip):
        return as_it_is

    found, hull, mask, cavity = _look_inside(image, scan, head, atlas)
    if strip is False:
        return replace(as_it_is, cavity=cavity, warnings=(*as_it_is.warnings, SKULL_LEFT_ON))
    if exclude is not None:  # a cavity or a tumour may reach the brain's surface
        mask |= exclude & near_cavity(scan, head, found)
    expected = found.depth > 0
    overlap = 2 * np.sum(hull & expected) / (hull.sum() + expected.sum())
    doubts = as_it_is.warnings + (UNUSUAL_SHAPE,) * bool(overlap < LEAST_OVERLAP)
    return BrainMask(scan.like(mask), "extracted", head.inner_warp, None, cavity, doubts)


class _Inside(NamedTuple):
    found: Posteriors
    hull: Array
    mask: Array
    cavity: Cavity | None


def _look_inside(image: Levelled, scan: Field, head: Head, atlas: Atlas) -> _Inside:
    found = classify(head, atlas)
    hull = envelope(found)
    cavity = find_cavity(scan, head, atlas, found, hull)
    mask = mask_on(scan, head, found, hull, cavity.mask if cavity else None)
    # What was cleared or padded must not come back as fluid.
    if head.stripped:
        mask &= image.foreground
    elif np.count_nonzero(mask & image.foreground) < NO_GAPS * np.count_nonzero(mask):
        mask &= filled(image.without_specks())
    masked_ml = np.count_nonzero(mask) * abs(np.linalg.det(scan.affine)) / 1000
    return _Inside(found, hull, mask, cavity.holding(float(masked_ml)) if cavity else None)


def _by_shape(
    scan: Field, atlas: Atlas, as_it_is: BrainMask, strip: bool | None, surely_brain: bool
) -> BrainMask:
    from mrseg.head.peeling import NO_BACKGROUND, outline_of, peel

    outline = outline_of(scan)
    if outline is not None:
        if strip or surely_brain:
            mask = scan.like(peel(outline, scan.shape))
            kept = np.count_nonzero(mask.data) / np.count_nonzero(as_it_is.mask.data)
            if kept > 0 and (strip or outline.has_skull or kept < LEAST_KEPT):
                return replace(as_it_is, mask=mask, masking="extracted", warnings=(BY_SHAPE,))
        elif outline.has_skull:
            return replace(as_it_is, warnings=(SKULL_LEFT_ON,))
    if strip or (surely_brain and as_it_is.mask.data.mean() > NO_BACKGROUND):
        return replace(as_it_is, warnings=(NO_BRAIN_FOUND,))
    return as_it_is


def _fitted_within(scan: Field, mask: Field, atlas: Atlas) -> BrainMask:
    head = fit_head(View.of(scan.like(scan.data * mask.data), mask.data), atlas)
    if isinstance(head, str):
        return BrainMask(mask, "given", None, head)
    return BrainMask(mask, "given", head.inner_warp, None, warnings=_doubts(head))


def _doubts(head: Head) -> tuple[Doubt, ...]:
    longest, middle, shortest = head.warp.stretches
    if longest < MOST_STRETCH * shortest:
        return (LOOSE_FIT,) * head.loose
    text = (
        f"The atlas had to stretch one axis {max(longest / middle, middle / shortest):.1f} times "
        "to fit, so the header's voxel size is probably wrong, and every volume with it. Check "
        "the slice thickness in the header."
    )
    return (Doubt("atlas_stretched", text),)


def _spill(head: Head, atlas: Atlas) -> float:
    """How much of a stripped scan lies well outside the skull, relative to what lies inside."""
    depth = atlas.depth()
    near = depth.data > -3 * SPILL_MM
    seen = head.view.read(np.eye(4), head.warp.to_scan(depth.points(near))) >= 0
    return float(np.sum(depth.data[near][seen] < -SPILL_MM) / np.sum(depth.data > 0))
