"""This module finds each visit's lesions, and those that changed since the visit before."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from mrseg.image.lattice import Array, transform
from mrseg.pipeline.model import ScanModel
from mrseg.record import LESION, Lesion, LesionChange
from mrseg.tissue.lesions.sites import describe_lesions, structure_prior
from mrseg.visits.alone import matched_pair
from mrseg.visits.lesion_change import KINDS, TOUCHING, difference, find_changes
from mrseg.visits.person import Aligned, Person

# A visit's own lesions replace the template's where it differs from the others by between these
# parts of the brain's intensity. Less would let the noise of two separate outlines back in.
DIFFERENT, DIFFERENT_MM = (0.05, 0.1), 1.5
RIM_MM = 2  # thicker slices are no part of a rim
IN_VENTRICLE = 0.05  # the atlas's prior, above which fluid is the ventricles'


def lesions_of(person: Person, visit: Aligned, own: ScanModel) -> tuple[Array, tuple[Lesion, ...]]:
    """Return a visit's (n,) fractions of lesion in the template's voxels, and their table.

    They are the template's wherever the visit looks as the others do, so that a lesion that stays
    is measured alike. Elsewhere they are those of the visit's `own` fit.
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

    # Each fit has already scaled its odds so that --lesion-threshold lies at a half.
    cores, _ = ndimage.label(region.put(fractions > 0.5), TOUCHING)
    numbers = _with_rims(cores, region.zooms)[region.mask]
    fractions *= numbers > 0
    table = _described(numbers, fractions, person.model)
    centres = np.array([row.centre for row in table], np.float32).reshape(-1, 3).T
    moved = zip(table, visit.warp.to_atlas(centres).T.tolist(), strict=True)
    return fractions, tuple(replace(row, centre=tuple(centre)) for row, centre in moved)


def changes_since(
    before: ScanModel, model: ScanModel, then: Array
) -> tuple[Array, tuple[LesionChange, ...]]:
    """Return the (n,) labels of the lesion changes since the visit `before`, and their table.

    `then` holds the (3, n) places of this visit's voxels in that one.
    """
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
        LesionChange(kind=kind, **vars(row)) for row, kind in zip(rows, changes.kinds, strict=True)
    )


def _channel(model: ScanModel) -> int:
    """Return the index of the channel that shows lesions best: the FLAIR, or else the T1."""
    contrasts = model.tissues.contrasts
    return contrasts.index("flair" if "flair" in contrasts else "t1")


def _maps(model: ScanModel) -> dict[str, Array]:
    """Return the model's (n,) fractions by the name of their class."""
    return dict(zip(model.tissues.names, model.tissues.fractions, strict=True))


def _with_rims(numbers: Array, zooms: Array) -> Array:
    """Return numbered lesions widened by one voxel, along the axes whose voxels are thin enough."""
    widened = ndimage.maximum_filter(numbers, np.where(zooms < RIM_MM, 3, 1))
    return np.where(numbers, numbers, widened)


def _described(numbers: Array, fractions: Array, model: ScanModel) -> tuple[Lesion, ...]:
    """Return the table of the lesions with these (n,) `numbers` and `fractions`, largest first.

    A lesion's site is told from the ventricle or cortex that the model has in its rim.
    """
    region, atlas, warp = model.prepared.voxels.region, model.atlas, model.prepared.atlas_fit.warp
    assert warp is not None
    maps, near = _maps(model), np.flatnonzero(numbers)
    points = region.grid.points(region.put(numbers > 0))
    prior = structure_prior(("Ventricle",), points, warp, atlas)
    ventricle = np.zeros_like(fractions)
    ventricle[near] = maps["CSF"][near] * (prior > IN_VENTRICLE)
    return describe_lesions(fractions, numbers, region, ventricle, maps["GM"], warp, atlas)
