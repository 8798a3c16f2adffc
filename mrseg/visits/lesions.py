"""This module finds each visit's lesions, and those that changed since the visit before.

A visit's lesions are the template's, so that one that stays is measured alike, with every change
that was found between the visits put in or taken out.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.pipeline.model import ScanModel, corrected
from mrseg.record import CHANGE_CODES, LESION, Lesion, LesionChange, Stage
from mrseg.tissue.lesions.sites import describe_lesions, structure_prior
from mrseg.visits.lesion_change import RIM_MM, TOUCHING, Changes, find_changes, with_rims
from mrseg.visits.matching import mean_of, resampled
from mrseg.visits.person import Person

WHITE = "White-Matter", "Brain-Stem", "VentralDC"  # the atlas's structures in which lesions lie
IN_VENTRICLE = 0.05  # the atlas's prior, above which fluid is the ventricles'


class PersonLesions:
    """This holds the lesion changes between all of a person's visits, and gives each its lesions.

    They lie in the template, which favours no visit. Its thick slices are halved for this, or a
    lesion that lies in one slice of a visit would be smeared over two.
    """

    def __init__(self, person: Person) -> None:
        """Compare each visit with the one before, and in a longer series with all the others."""
        self._person, self._region = person, _halved(person.region)
        grid, template, contrasts = (
            self._region.grid,
            person.model,
            person.visits[0].alone.contrasts,
        )
        coarse = grid.tiling(RIM_MM)  # the atlas has no finer detail
        prior = _atlas_prior(WHITE, coarse.points(), template).reshape(coarse.shape)
        prior, points = coarse.like(prior).stretched(grid.shape)[grid.data], grid.points(grid.data)
        self._parents = person.region.field(np.arange(person.region.size)).nearest(points)
        self._white = template.tissues.names.index("WM")
        values, zooms = [], person.region.zooms
        for visit in person.visits:
            model, places = visit.alone.model(), visit.warp.places(grid)[:, grid.data]
            channels = (corrected(model, each) for each in range(len(contrasts)))
            values.append(np.stack([resampled(channel, places) for channel in channels]))
            zooms = np.maximum(zooms, model.prepared.voxels.region.zooms)

        def compared(before: Array, after: Array) -> Changes:
            """Return the changes between two sets of (channels, n) values."""
            white = person.healthy[self._white, self._parents]
            return find_changes(grid, before, after, contrasts, white, prior, zooms)

        self._steps = [compared(*pair) for pair in pairwise(values)]
        # A slow change shows in no two visits in a row, but it parts the first from the last.
        self._departures = [
            compared(mean_of(values[:index] + values[index + 1 :]), own)
            for index, own in enumerate(values if len(values) > 2 else ())
        ]
        self._changed = np.zeros(self._region.size, bool)
        for changes in *self._steps, *self._departures:
            self._changed[changes.voxels[changes.inside]] = True

    @property
    def stages(self) -> dict[str, Stage]:
        """Return the fits of the mixture by name."""
        fits = {"lesion change to": (self._steps, 2), "lesions of": (self._departures, 1)}
        return {
            f"{name} visit {number}": changes.stage
            for name, (each, first) in fits.items()
            for number, changes in enumerate(each, first)
        }

    def of_visit(self, index: int) -> tuple[Array, tuple[Lesion, ...]]:
        """Return the (n,) fractions of lesion of the visit with this index, and their table."""
        template, region = self._person.model, self._region
        lesion = _maps(template)[LESION][self._parents]
        if self._departures:
            lesion = self._departures[index].applied(lesion, later=True)
        # A change holds until the next, so the nearest in time has the last word.
        for step in sorted(range(len(self._steps)), key=lambda step: -abs(step + 0.6 - index)):
            lesion = self._steps[step].applied(lesion, later=step < index)

        # The template's fit has already scaled its odds so that --lesion-threshold lies at a half.
        cores, _ = ndimage.label(region.put(lesion > 0.5), TOUCHING)
        numbers = _with_thin_rims(region.grid.like(cores), self._person.region)[region.mask]
        lesion *= numbers > 0
        table = _described(numbers, lesion, region, template, self._parents)
        centres = np.array([row.centre for row in table], np.float32).reshape(-1, 3).T
        moved = zip(table, self._person.visits[index].warp.to_atlas(centres).T, strict=True)
        return lesion, tuple(replace(row, centre=tuple(centre.tolist())) for row, centre in moved)

    def in_template(self, healthy: Array, lesion: Array) -> Array:
        """Return the template's (classes, m) `healthy` fractions with a visit's lesions added.

        Where a lesion came or went, the rest is white matter, whatever the template makes of it.
        """
        counts = np.bincount(self._parents)
        changed, share = (
            (np.bincount(self._parents, each) / counts).astype(np.float32)
            for each in (self._changed, lesion)
        )
        healthy = healthy * (1 - changed)
        healthy[self._white] += changed
        return np.vstack([healthy * (1 - share), share])

    def in_visit(self, carried: Array, lesion: Array, places: Array) -> Array:
        """Return a visit's (classes, m) `carried` fractions with the changed lesions made sharp.

        Interpolation would fade a small one out of the labels. `places` (3, m) are those of the
        visit's voxels in the template.
        """
        changed = self._region.field(self._changed).nearest_or_zero(places)
        share, carried = self._region.field(lesion).nearest(places[:, changed]), carried.copy()
        carried[:, changed] = 0
        carried[self._white, changed], carried[-1, changed] = 1 - share, share
        return carried

    def changes_to(
        self, index: int, model: ScanModel, places: Array
    ) -> tuple[Array, tuple[LesionChange, ...]]:
        """Return the (m,) labels of a visit's lesion changes since the one before, and their table.

        `index` and `model` are the visit's, and `places` (3, m) its voxels' in the template.
        """
        changes, region = self._steps[index - 1], model.prepared.voxels.region
        shared = np.zeros(self._region.size, np.int32)
        shared[changes.voxels] = changes.numbers * changes.inside
        found = self._region.field(shared).nearest_or_zero(places)
        # Number them by size, as the table is ordered, less any that fall between its voxels.
        sizes = np.bincount(found, minlength=len(changes.kinds) + 1)[1:]
        order = np.argsort(-sizes, kind="stable")
        inside = np.append(0, np.argsort(order) + 1)[found]
        kinds = [changes.kinds[number] for number in order if sizes[number]]
        numbers = _with_thin_rims(region.field(inside), region)[region.mask]
        rows = _described(numbers, (inside > 0).astype(np.float32), region, model, slice(None))
        labels = np.array([0, *(CHANGE_CODES[kind] for kind in kinds)], np.uint8)
        named = zip(rows, kinds, strict=True)
        return labels[inside], tuple(LesionChange(kind=kind, **vars(row)) for row, kind in named)


def _halved(region: Region) -> Region:
    """Return a region with each voxel cut in two along the axes on which it is thick."""
    mask, parts = region.mask, np.where(region.zooms < RIM_MM, 1, 2)
    for axis, count in enumerate(parts):
        mask = mask.repeat(count, axis)
    to_whole = np.diag([*(1 / parts), 1])
    to_whole[:3, 3] = (1 / parts - 1) / 2
    return Region(Field(mask, region.affine @ to_whole))


def _maps(model: ScanModel) -> dict[str, Array]:
    """Return the model's (n,) fractions by the name of their class."""
    return dict(zip(model.tissues.names, model.tissues.fractions, strict=True))


def _atlas_prior(names: tuple[str, ...], points: Array, model: ScanModel) -> Array:
    """Return the atlas's prior of the structures with these names, at (3, n) mm in a model."""
    warp = model.prepared.atlas_fit.warp
    assert warp is not None
    return structure_prior(names, points, warp, model.atlas)


def _with_thin_rims(numbers: Field, scanned: Region) -> Array:
    """Return numbered lesions widened by one voxel, along the axes that were `scanned` finely."""
    return with_rims(numbers, numbers.zooms * (scanned.zooms < RIM_MM))


def _described(
    numbers: Array, fractions: Array, region: Region, model: ScanModel, parents: Array | slice
) -> tuple[Lesion, ...]:
    """Return the table of the lesions with these (n,) `numbers` and `fractions`, largest first.

    A lesion's site is told from the ventricle or cortex that the model has in its rim. `parents`
    are the model's voxels that hold those of the `region`.
    """
    warp, near = model.prepared.atlas_fit.warp, np.flatnonzero(numbers)
    assert warp is not None
    fluid, grey = (_maps(model)[name][parents] for name in ("CSF", "GM"))
    prior = _atlas_prior(("Ventricle",), region.grid.points(region.put(numbers > 0)), model)
    ventricle = np.zeros_like(fractions)
    ventricle[near] = fluid[near] * (prior > IN_VENTRICLE)
    return describe_lesions(fractions, numbers, region, ventricle, grey, warp, model.atlas)
