"""What a visit's result holds of the visit before: its images, local change, and lesion change."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field
from mrseg.measures.growth import Growth
from mrseg.pipeline.images import Canvas
from mrseg.pipeline.model import ScanModel
from mrseg.result import Segmentation
from mrseg.visits import checks
from mrseg.visits.alone import matched_pair
from mrseg.visits.boundaries import Shift
from mrseg.visits.lesion_change import difference
from mrseg.visits.lesions import changes_since
from mrseg.visits.person import Aligned, Person
from mrseg.visits.template import similarity

LOCAL_MM = 4.0  # the blur of the map of change; finer, and it shows mostly noise
PERCENT_STEP = 1 / 32  # to which that map is rounded, so that it compresses
# A difference of this part of the brain's intensity, over this blur in mm, is no shift of a border.
UNEXPLAINED, UNEXPLAINED_MM = 0.2, 2.5


class Measured(NamedTuple):
    visit: Aligned
    model: ScanModel
    tissue: Field  # coarse and blurred, in the template: how much of it the visit has
    contrast: Array
    blur: float

    @classmethod
    def of(
        cls, person: Person, visit: Aligned, model: ScanModel, growth: Growth, shift: Shift
    ) -> Measured:
        solid = growth.amounts[[name != "CSF" for name in person.template.names]].sum(axis=0)
        tissue = person.region.field(solid).shrunk(LOCAL_MM / 2).blurred(LOCAL_MM)
        return cls(visit, model, tissue, shift.contrast, shift.blur)


def compared(
    result: Segmentation,
    person: Person,
    before: Measured,
    now: Measured,
    canvas: Canvas,
    places: Array,
) -> Segmentation:
    """`places` are those of the visit's voxels in the template."""
    one, other, model = before.visit, now.visit, now.model
    ratio = (now.tissue.data + 1e-3) / (before.tissue.data + 1e-3)
    percent = now.tissue.like(100 * (ratio - 1)).at(places)
    result = replace(
        result,
        previous=tuple(canvas.image(values) for values in _previous(person, before, now)),
        volume_change=canvas.image(np.rint(percent / PERCENT_STEP) * np.float32(PERCENT_STEP)),
    )
    if person.settings.lesions:
        then = one.warp.to_atlas(places)
        labels, table = changes_since(before.model, model, then, other.scale or 1.0)
        result = replace(result, change_labels=canvas.image(labels), lesion_changes=table)
    changed_ml = sum(change.volume_ml for change in result.lesion_changes or ())
    warnings = (
        *checks.of_protocol(one.alone, other.alone, float(np.std(now.contrast - before.contrast))),
        *checks.of_quality(one.alone, other.alone, now.blur - before.blur),
        *checks.of_drift(100 * ((other.scale or 1) / (one.scale or 1) - 1)),
        *checks.of_unexplained(_unexplained_ml(person, one, other) - changed_ml),
    )
    return replace(result, warnings=(*result.warnings, *warnings))


def _previous(person: Person, before: Measured, now: Measured) -> Iterator[Array]:
    """Not warped, so that flipping between the two shows the atrophy."""
    region = now.model.prepared.voxels.region
    centre = person.region.affine @ [*np.divide(person.region.shape, 2), 1]
    old, new = (
        similarity(np.linalg.inv(visit.warp.affine), centre, visit.scale or 1)
        for visit in (before.visit, now.visit)
    )
    then = Field(region.mask, old @ np.linalg.solve(new, region.affine)).points(region.mask)
    for index, channel in enumerate(now.model.prepared.channels):
        values = matched_pair(before.model, now.model, index, then)[0].data[region.mask]
        yield np.nan_to_num(values * np.float32(channel.unit) + np.float32(channel.offset))


def _unexplained_ml(person: Person, one: Aligned, other: Aligned) -> float:
    before, now = (visit.values[person.lead] for visit in (one, other))
    gaps = difference(person.region, now, [before], UNEXPLAINED_MM)
    return float(np.count_nonzero(np.abs(gaps.data) > UNEXPLAINED) * gaps.zooms.prod() / 1000)
