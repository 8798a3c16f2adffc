"""This module builds each visit's model: its own scan, with the anatomy that all visits share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrseg.image.lattice import Array
from mrseg.measures.growth import Growth
from mrseg.measures.parcels import Cortex
from mrseg.measures.visit import VisitInSeries
from mrseg.pipeline.model import ScanModel, VisitModel
from mrseg.record import LESION, Findings, Stage
from mrseg.registration.warp import Spaces, Warp
from mrseg.structures.labelling import unseen_shares
from mrseg.visits.comparison import Compared, with_comparison
from mrseg.visits.lesions import PersonLesions
from mrseg.visits.person import Aligned, Person
from mrseg.visits.template import LEVELS
from mrseg.warning_codes import CodedWarning, codes_of


def visit_model(
    person: Person,
    years: Sequence[float] | None,
    earlier: Sequence[Findings],
    before: Compared | None,
) -> tuple[ScanModel, Compared]:
    """Return the model of the visit after the `earlier` ones, and what the next is compared with.

    `years` are the times of all visits. `before` is what was returned for the visit before.
    """
    visit, template, lesions = person.visits[len(earlier)], person.model, None
    if person.settings.lesions:
        lesions = before.lesions if before else PersonLesions(person)
    own, shared = visit.alone.model(), template.tissues.fractions
    region = own.prepared.voxels.region
    to_template = visit.warp.inverse(region.grid.tiling(LEVELS[0].spacing))
    places = to_template.places(region.grid)[:, region.mask]
    shift = person.borders.shift(visit.values[person.lead])
    fractions, table = person.healthy + shift.fractions, None
    if lesions:
        lesion, table = lesions.of_visit(len(earlier))
        fractions = lesions.in_template(fractions, lesion)
    counted, scale = np.ones(person.region.size, bool), visit.scale or 1
    if region.excluded is not None:
        there = visit.warp.places(person.region.grid)[:, person.region.mask]
        counted = ~region.grid.like(region.excluded).nearest_or_zero(there)
    growth = Growth(person.region, shared, fractions - shared, visit.undistorted, scale, counted)

    carried = _carried(person, fractions, places, own.tissues.fractions)
    if lesions:
        carried = lesions.in_visit(carried, lesion, places)
    tissues = replace(own.tissues, fractions=carried, posteriors=carried, lesions=table)
    now = Compared.of(visit, replace(own, tissues=tissues), growth, shift, lesions)
    in_series = VisitInSeries(
        growth=growth,
        names=tissues.names,
        earlier=tuple(earlier),
        checksums=tuple(each.alone.source.sha256 for each in person.visits),
        years=years,
        scales=[each.scale for each in person.visits],
        cavities_ml=[each.alone.icv_ml for each in person.visits],
    )
    numbers = person.region.field(np.arange(1, person.region.size + 1, dtype=np.int32))
    model = replace(
        _with_anatomy(now.model, template, to_template),
        settings=person.settings,
        cortex=_cortex(person, visit, fractions - shared, counted),
        visit=VisitModel(in_series, numbers.nearest_or_zero(places)),
        warnings=(*_template_warnings(template, visit), *person.warnings),
        stages=own.stages | _stages(person, visit) | (lesions.stages if lesions else {}),
    )
    return with_comparison(model, person, before, now, places) if before else model, now


def _cortex(person: Person, visit: Aligned, shift: Array, counted: Array) -> Cortex | None:
    """Return the template's surfaces in a visit, whose fractions differ by `shift`."""
    if not person.model.cortex:
        return None
    from mrseg.visits.surfaces import Difference, in_visit

    gained = dict(zip(person.model.tissues.names, shift, strict=True))
    white = gained["WM"] + gained.get(LESION, 0)
    difference = Difference(*map(person.region.field, (white, white + gained["GM"], ~counted)))
    return in_visit(
        person.model.cortex, difference, visit.warp, visit.undistorted, visit.scale or 1
    )


def _carried(person: Person, fractions: Array, places: Array, own: Array) -> Array:
    """Return the template's (classes, m) fractions at the (3, n) places of a visit's voxels.

    Where the visit's mask reaches beyond the template's, its `own` (classes, n) fractions stay.
    """
    fractions = np.maximum(fractions, 0)
    fractions /= fractions.sum(axis=0)
    carried = person.region.stacked(fractions).at(places)
    carried += own * np.maximum(1 - carried.sum(axis=0), 0)
    return carried


def _with_anatomy(model: ScanModel, template: ScanModel, to_template: Warp) -> ScanModel:
    """Return a visit's model with the template's structures and warp to the atlas.

    The share of each structure that lies outside the field of view is the visit's own.
    """
    if (shared_fit := template.prepared.atlas_fit).misfit:
        return replace(model, prepared=replace(model.prepared, atlas_fit=shared_fit))
    if template.warp is None:
        return model
    onwards = replace(template.warp, spaces=Spaces(model.atlas.name, to_template.spaces.atlas))
    grid = model.prepared.voxels.region.grid.tiling(LEVELS[-1].spacing).padded(8)
    warp = replace(to_template.then(onwards, grid), spaces=template.warp.spaces)
    structures, unseen = template.structures, model.prepared.atlas_fit.unseen
    if structures and unseen:
        structures = replace(structures, outside=unseen_shares(model.atlas, warp, unseen))
    return replace(model, warp=warp, structures=structures)


def _stages(person: Person, visit: Aligned) -> dict[str, Stage]:
    """Return the stages, by name, of the shared fits on which a visit's numbers rest.

    Poses, warps and scales are centred on their mean over the visits, so another visit's stage
    that did not converge is among them too.
    """
    stages = visit.stages | {f"template: {name}": s for name, s in person.model.stages.items()}
    for number, other in enumerate(person.visits, 1):
        for name, stage in other.stages.items():
            if other is not visit and not stage.converged:
                stages[f"visit {number}: {name}"] = stage
    return stages


def _template_warnings(template: ScanModel, visit: Aligned) -> list[CodedWarning]:
    """Return the warnings of the template's fit that the visit does not have of its own."""
    texts = (*template.prepared.warnings, *template.tissues.warnings, *template.warnings)
    # Each visit was searched for an unexplained region itself, and only it has the mask to show.
    return [
        CodedWarning(code, f"In the person's template: {text}")  # type: ignore[arg-type]
        for code, text in zip(codes_of(texts), texts, strict=True)
        if code not in (*visit.alone.warning_codes, "unexplained_region")
    ]
