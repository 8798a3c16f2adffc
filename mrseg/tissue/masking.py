"""Whether a scan still has its skull, and so which voxels are the brain."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mrseg.tissue import atlas
from mrseg.tissue.foreground import Levelled
from mrseg.tissue.lattice import Field, transform
from mrseg.tissue.placement import SPACING, Placement, place_atlas

SPILL_MM = 8  # foreground further than this outside the atlas's brain is not brain
MOST_SPILL = 0.04  # of the brain's volume, in a stripped scan


@dataclass(frozen=True, eq=False)
class Brain:
    mask: Field
    masking: Literal["given", "foreground", "extracted"]
    placement: Placement | None  # of the atlas on the masked scan
    warnings: list[str] = field(default_factory=list)


def given_brain(image: Levelled, mask: Field) -> Brain:
    return Brain(mask, "given", _place_in(image.scan, mask))


def find_brain(image: Levelled, *, strip: bool | None, surely_brain: bool) -> Brain:
    """`strip` forces the choice. An image that need not be a brain is stripped only if it is one."""
    foreground = image.scan.like(image.foreground)
    placement = place_atlas(image.scan)
    if strip is False:
        return Brain(foreground, "foreground", placement)
    fits = placement is not None and not placement.misfit
    if strip is None and placement and fits and _spill(foreground, placement) < MOST_SPILL:
        return Brain(foreground, "foreground", placement)
    return Brain(foreground, "foreground", placement)


def _place_in(scan: Field, mask: Field) -> Placement | None:
    return place_atlas(scan.like(scan.data * mask.data))


def _spill(foreground: Field, placement: Placement) -> float:
    small = foreground.shrunk(SPACING)
    points = transform(np.linalg.inv(placement.to_scan), small.points(small.data > 0.5))
    depth = atlas.layers("depth").at(points)[0]
    return np.count_nonzero(depth < -SPILL_MM) / max(np.count_nonzero(depth > 0), 1)
