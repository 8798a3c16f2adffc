"""For --lesions: each visit's lesions, and those that changed since the visit before."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from mrseg.image.lattice import Array, Field, transform
from mrseg.pipeline.model import ScanModel
from mrseg.record import LESION, Lesion, LesionChange
from mrseg.tissue.lesions.outlines import Outlines
from mrseg.tissue.lesions.sites import describe_lesions
from mrseg.visits.alone import matched_pair
from mrseg.visits.lesion_change import KINDS, TOUCHING, difference, find_changes
from mrseg.visits.person import Aligned, Person

# A visit's own lesions replace the template's where it differs from the others by between these
# parts of the brain's intensity. Less would let the noise of two separate outlines back in.
DIFFERENT, DIFFERENT_MM = (0.05, 0.1), 1.5
RIM_MM = 2  # thicker slices are no part of a rim
IN_VENTRICLE = 0.05  # the atlas's prior, above which fluid is the ventricles'


def lesions_of(person: Person, visit: Aligned, own: ScanModel) -> tuple[Array, tuple[Lesion, ...]]:
    """Its (n,) fractions of lesion in the template, and their table. They are the template's
    wherever the visit looks as the others do, so that a lesion that stays is measured alike.
    """
    region, channel = person.region, _channel(own)
    others = [each.values[channel] for each in person.visits if each is not visit]
    gaps = difference(region, visit.values[channel], others, DIFFERENT_MM)
    coarse = np.interp(np.abs(gaps.data), DIFFERENT, (0, 1)).astype(np.float32)
    changed = gaps.like(ndimage.maximum_filter(coarse, 3)).stretched(region.shape)[region.mask]
    fractions, some = _maps(person.model)[LESION].copy(), np.flatnonzero(changed)
    places = visit.warp.to_atlas(transform(region.affine, region.voxels(some).astype(np.float32)))
    alone = own.prepared.voxels.region.field(_maps(own)[LESION]).padded(1).at(places)
    fractions[some] += changed[some] * (alone - fractions[some])

    cores, _ = ndimage.label(region.put(fractions > person.settings.lesion_threshold), TOUCHING)
    numbers = _with_rims(cores, region.zooms)[region.mask]
    fractions *= numbers > 0
    table = _described(numbers, fractions, person.model)
    centres = visit.warp.to_atlas(
        np.array([row.centre for row in table], np.float32).reshape(-1, 3).T
    )
    return fractions, tuple(
        replace(row, centre=tuple(centre))
        for row, centre in zip(table, centres.T.tolist(), strict=True)
    )


def changes_since(
    before: ScanModel, model: ScanModel, then: Array, scale: float
) -> tuple[Array, tuple[LesionChange, ...]]:
    """(n,) labels, and their table. `then` are the places of the voxels in the visit `before`."""
    region, maps, channel = model.prepared.voxels.region, _maps(model), _channel(model)
    changes = find_changes(
        *matched_pair(before, model, channel, then),
        region.put(maps["WM"] + maps[LESION]),
        region.put(maps["GM"]),
        bright=model.tissues.contrasts[channel] == "flair",
    )
    inside = changes.numbers[region.mask]
    numbers = _with_rims(changes.numbers, region.zooms)[region.mask]
    rows = _described(numbers, (inside > 0).astype(np.float32), model)
    labels = np.array([0, *(KINDS.index(kind) + 1 for kind in changes.kinds)], np.uint8)
    return labels[inside], tuple(
        LesionChange(kind=kind, **vars(replace(row, volume_ml=row.volume_ml / scale)))
        for row, kind in zip(rows, changes.kinds, strict=True)
    )


def _channel(model: ScanModel) -> int:
    contrasts = model.tissues.contrasts
    return contrasts.index("flair" if "flair" in contrasts else "t1")


def _maps(model: ScanModel) -> dict[str, Array]:
    return dict(zip(model.tissues.names, model.tissues.fractions, strict=True))


def _with_rims(numbers: Array, zooms: Array) -> Array:
    return np.where(
        numbers, numbers, ndimage.maximum_filter(numbers, np.where(zooms < RIM_MM, 3, 1))
    )


def _described(numbers: Array, fractions: Array, model: ScanModel) -> tuple[Lesion, ...]:
    """The largest first. A lesion's site is told from what lies in its rim."""
    region, atlas, warp = model.prepared.voxels.region, model.atlas, model.prepared.warp
    assert warp is not None
    maps, near = _maps(model), np.flatnonzero(numbers)
    places = warp.to_atlas(Field(region.mask, region.affine).points(region.put(numbers > 0)))
    priors = (atlas.part(part.code) for part in atlas.parts if "Ventricle" in part.name)
    prior = sum(each.at(places) * each.covers(places) for each in priors)
    ventricle = np.zeros_like(fractions)
    ventricle[near] = maps["CSF"][near] * (prior > IN_VENTRICLE)
    found = Outlines(fractions, numbers, maps["CSF"], {})
    return describe_lesions(found, region, ventricle, maps["GM"], warp, atlas)
