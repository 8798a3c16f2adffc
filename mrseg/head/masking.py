"""Whether a scan still has its skull, and so which voxels are the brain."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt
from mrseg.image.foreground import Levelled
from mrseg.image.lattice import Array, Field, transform
from mrseg.image.speckle import without_speckle
from mrseg.registration.placement import SPACING, Placement, place_atlas

SPILL_MM = 8  # foreground further than this outside the atlas's brain is not brain
MOST_SPILL = 0.04  # of the brain's volume, in a stripped scan
LEAST_KEPT = 0.6  # of a stripped scan's foreground, when it is peeled again
LEAST_OVERLAP = 0.9  # Dice of the mask with the atlas's brain; good ones reach 0.94 or more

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
UNUSUAL_SHAPE = Doubt(
    "unusual_brain_shape",
    "The brain that was found has an unusual shape. Check the figure, or give --mask.",
)


@dataclass(frozen=True, eq=False)
class BrainMask:
    mask: Field
    masking: Literal["given", "foreground", "extracted"]
    placement: Placement | None  # of the atlas on the masked scan
    warnings: list[Doubt] = field(default_factory=list)


def given_mask(image: Levelled, mask: Field, atlas: Atlas) -> BrainMask:
    return BrainMask(mask, "given", _place_in(image.scan, mask, atlas))


def find_mask(
    image: Levelled, atlas: Atlas, *, strip: bool | None, surely_brain: bool
) -> BrainMask:
    """`strip` forces the choice. Unless `surely_brain`, only a head that the atlas fits is cut."""
    foreground = image.scan.like(image.foreground)
    scan = without_speckle(image.scan)
    placement = place_atlas(scan, atlas)
    as_it_is = BrainMask(foreground, "foreground", placement)
    if placement is None or placement.misfit:
        return as_it_is if strip is False else _by_shape(scan, atlas, as_it_is, strip, surely_brain)
    has_skull = _spill(foreground, placement, atlas) > MOST_SPILL
    if strip is False and has_skull:
        return replace(as_it_is, warnings=[SKULL_LEFT_ON])
    if not (has_skull or strip):
        return as_it_is

    from mrseg.head.extraction import extract

    mask = extract(scan, placement, atlas)
    if not has_skull or image.foreground.mean(where=mask.data) < 0.99:
        # Part of the background was cleared already, and must not come back as fluid.
        mask = mask.like(mask.data & image.foreground)
    return BrainMask(
        mask, "extracted", _place_in(image.scan, mask, atlas), _doubts(mask, placement, atlas)
    )


def _by_shape(
    scan: Field, atlas: Atlas, as_it_is: BrainMask, strip: bool | None, surely_brain: bool
) -> BrainMask:
    from mrseg.head.peeling import outline_of, peel

    outline = outline_of(scan)
    if outline is not None:
        if strip or surely_brain:
            mask = scan.like(peel(outline, scan.shape))
            kept = np.count_nonzero(mask.data) / np.count_nonzero(as_it_is.mask.data)
            if kept > 0 and (strip or outline.has_skull or kept < LEAST_KEPT):
                return BrainMask(mask, "extracted", _place_in(scan, mask, atlas), [BY_SHAPE])
        elif outline.has_skull:
            return replace(as_it_is, warnings=[SKULL_LEFT_ON])
    if strip or (surely_brain and as_it_is.mask.data.mean() > 0.97):
        return replace(as_it_is, warnings=[NO_BRAIN_FOUND])
    return as_it_is


def _doubts(mask: Field, placement: Placement, atlas: Atlas) -> list[Doubt]:
    small = mask.shrunk(SPACING)
    found = small.data.ravel() > 0.5
    expected = _depth(small.points(), placement, atlas) > 0
    if 2 * np.sum(found & expected) >= LEAST_OVERLAP * (found.sum() + expected.sum()):
        return []
    return [UNUSUAL_SHAPE]


def _place_in(scan: Field, mask: Field, atlas: Atlas) -> Placement | None:
    return place_atlas(scan.like(scan.data * mask.data), atlas)


def _spill(foreground: Field, placement: Placement, atlas: Atlas) -> float:
    small = foreground.shrunk(SPACING)
    depth = _depth(small.points(small.data > 0.5), placement, atlas)
    return float(np.sum(depth < -SPILL_MM) / (np.sum(depth > 0) + 1))


def _depth(points: Array, placement: Placement, atlas: Atlas) -> Array:
    return atlas.layers("depth").at(transform(np.linalg.inv(placement.to_scan), points))[0]
