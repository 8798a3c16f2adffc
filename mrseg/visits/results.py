"""One visit's result: the person's anatomy on its own grid, and measured by its own change."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.io.parcellation import Parcellation
from mrseg.measures.growth import Growth
from mrseg.pipeline.describe import SIDES_UNKNOWN, describe
from mrseg.pipeline.images import Canvas
from mrseg.pipeline.mni import to_mni
from mrseg.pipeline.model import ScanModel
from mrseg.record import LESION, Lesion, Parcel, Structure
from mrseg.registration.warp import Spaces, Warp
from mrseg.result import Segmentation
from mrseg.visits.comparison import Measured, compared
from mrseg.visits.lesions import lesions_of
from mrseg.visits.matching import nearest
from mrseg.visits.person import Person
from mrseg.visits.template import LEVELS
from mrseg.warning_codes import CodedWarning, sides_are_known

NO_SKULL = "Without a skull in every visit, the scanner's drift stays in the volumes."
_CARRIED = ("structures", "parcels", "thickness")  # the template's images that a visit gets


def results_of(
    person: Person, regions: list[Parcellation | None], *, lean: bool
) -> Iterator[Segmentation]:
    before = None
    for visit, parcellation in zip(person.visits, regions, strict=True):
        model = visit.alone.model()
        region = model.prepared.voxels.region
        grid = Field(region.mask, region.affine)
        back = visit.warp.inverse(grid.tiling(LEVELS[0].spacing))
        places = back.places(grid)[:, region.mask]
        shift = person.borders.shift(visit.values[person.lead])
        fractions, lesions = person.healthy + shift.fractions, None
        if person.settings.lesions:
            lesion, lesions = lesions_of(person, visit, model)
            fractions = np.vstack([fractions * (1 - lesion), lesion])
        counted = np.ones(person.region.size, bool)
        if region.excluded is not None:
            there = visit.warp.places(Field(person.region.mask, person.region.affine))
            counted = ~nearest(grid.like(region.excluded), there[:, person.region.mask])
        scale = visit.scale or 1.0
        shared = person.model.tissues.fractions
        growth = Growth(person.region, shared, fractions - shared, visit.warp, scale, counted)
        model = _with_anatomy(model, person.region, fractions, places, lesions)
        canvas = Canvas(model.prepared.origin, region, lean)

        result = describe(model, lean=lean)
        stages = {**result.stages, **visit.stages}
        stages |= {f"template: {name}": stage for name, stage in person.template.stages.items()}
        result = replace(
            result,
            **_images(person, canvas, places),
            **_volumes(result, person, growth, scale),
            settings=person.settings,
            stages=stages,
            converged=all(stage.converged for stage in stages.values()),
            warnings=(*result.warnings, *_of_template(result, person), *person.warnings),
            notes=(*result.notes, *[NO_SKULL] * (visit.scale is None)),
        )
        now = Measured.of(person, visit, model, growth, shift)
        if before:
            result = compared(result, person, before, now, canvas, places)
        before = now
        if person.settings.mni or parcellation:
            result = _in_mni(result, person, model, back, parcellation, scale)
        del model, places, fractions, shift, growth
        yield result
        del result


def _with_anatomy(
    model: ScanModel,
    template: Region,
    fractions: Array,
    places: Array,
    lesions: tuple[Lesion, ...] | None,
) -> ScanModel:
    """With these fractions in the template for its own, but where its mask reaches further."""
    fractions = np.maximum(fractions, 0)
    fractions /= fractions.sum(axis=0)
    boxes = Field(np.stack([template.put(row) for row in fractions]), template.affine)
    carried = boxes.padded(1).at(places)
    carried += model.tissues.fractions * np.maximum(1 - carried.sum(axis=0), 0)
    tissues = replace(model.tissues, fractions=carried, posteriors=carried, lesions=lesions)
    return replace(model, tissues=tissues)


def _voxels(person: Person, image: Nifti1Image) -> Field:
    """One of the template's images, on the box of its region."""
    frame = person.model.prepared.origin.frame
    return frame.field(np.asarray(image.dataobj)).cropped(person.region.box)


def _images(person: Person, canvas: Canvas, places: Array) -> dict[str, Any]:
    images = {name: getattr(person.template, name) for name in _CARRIED}
    return {
        name: canvas.image(nearest(_voxels(person, image), places))
        for name, image in images.items()
        if image is not None
    }


def _volumes(own: Segmentation, person: Person, growth: Growth, scale: float) -> dict[str, Any]:
    voxel_ml = person.model.prepared.origin.first.grid.voxel_ml
    sums = growth.amounts.sum(axis=1, dtype=float) * voxel_ml
    volumes = dict(zip(own.names, sums.tolist(), strict=True))
    if "CSF" in volumes:  # fluid ends where the visit's own mask does, which the warp cannot know
        volumes["CSF"] = own.volumes["CSF"] / scale
    fluid = None
    if own.intracranial_csf_ml is not None and own.icv_ml and person.icv_ml:
        solid = (own.icv_ml - own.intracranial_csf_ml) / scale  # with what is excluded or unseen
        solid += sum(volumes[name] - own.volumes[name] / scale for name in volumes if name != "CSF")
        fluid = max(person.icv_ml - solid, 0.0)
    structures = tuple(_structures(person, growth, voxel_ml))
    return {
        "classes": tuple(replace(each, volume_ml=volumes[each.name]) for each in own.classes),
        "structure_table": structures,
        "parcel_table": tuple(_parcels(person, growth, structures)),
        "lesions": own.lesions and _adding_up(own.lesions, volumes[LESION]),
        "excluded_ml": own.excluded_ml and own.excluded_ml / scale,
        "icv_ml": person.icv_ml,
        "intracranial_csf_ml": fluid,
    }


def _adding_up(lesions: tuple[Lesion, ...], total_ml: float) -> tuple[Lesion, ...]:
    factor = total_ml / sum(each.volume_ml for each in lesions)
    return tuple(replace(each, volume_ml=each.volume_ml * factor) for each in lesions)


def _structures(person: Person, growth: Growth, voxel_ml: float) -> Iterator[Structure]:
    """A nucleus that is neither GM nor WM has no border of its own between the two."""
    named = person.model.structures
    for part, (index, values) in named.fractions.items() if named else ():
        made_of = [part.looks_like] if part.looks_like in person.template.names else ["GM", "WM"]
        factors = growth.factors([person.template.names.index(name) for name in made_of])
        volume_ml = float(values.astype(float) @ factors[index]) * voxel_ml
        yield Structure(index=part.code, name=part.name, color=part.color, volume_ml=volume_ml)


def _parcels(person: Person, growth: Growth, structures: tuple[Structure, ...]) -> Iterator[Parcel]:
    """Thickness changes as volume over area. A hemisphere's parcels add up to its cortex."""
    table, image = person.template.parcel_table, person.template.parcels
    if image is None:
        return
    labels, grey = (
        _voxels(person, image).data[person.region.mask],
        person.template.names.index("GM"),
    )
    codes = np.array([parcel.index for parcel in table])

    def means(weights: Array, factors: Array) -> Array:
        sums = (
            np.bincount(labels, w, codes.max() + 1)[codes] for w in (weights * factors, weights)
        )
        return np.divide(*(each + 1e-9 for each in sums))

    grown = means(person.model.tissues.fractions[grey], growth.factors([grey]))
    widened = means(*growth.areas(person.template.names.index("WM")))
    volumes = grown * [parcel.volume_ml for parcel in table]
    for side, hemisphere in ("Left", "lh"), ("Right", "rh"):
        own = np.array([f"-{hemisphere}-" in parcel.name for parcel in table])
        whole = next(s.volume_ml for s in structures if s.name == f"{side}-Cerebral-Cortex")
        volumes[own] *= whole / (volumes[own].sum() or 1)
    for parcel, volume, area in zip(table, volumes.tolist(), widened.tolist(), strict=True):
        thickness = (
            parcel.thickness_mm
            and parcel.volume_ml
            and area
            and (parcel.thickness_mm * volume / parcel.volume_ml / area)
        )
        yield replace(
            parcel, volume_ml=volume, area_mm2=parcel.area_mm2 * area, thickness_mm=thickness
        )


def _of_template(result: Segmentation, person: Person) -> Iterator[CodedWarning]:
    template = person.template
    for code, text in zip(template.warning_codes, template.warnings, strict=True):
        # Each visit was searched for such a region itself, and only it has the mask to show.
        if code not in (*result.warning_codes, "unexplained_region"):
            yield CodedWarning(code, f"In the person's template: {text}")  # type: ignore[arg-type]
    if template.structures is not None and not sides_are_known(result.warning_codes):
        yield SIDES_UNKNOWN


def _in_mni(
    result: Segmentation,
    person: Person,
    model: ScanModel,
    back: Warp,
    regions: Parcellation | None,
    scale: float,
) -> Segmentation:
    warp = person.model.warp
    if warp:
        region = model.prepared.voxels.region
        grid = Field(region.mask, region.affine).tiling(LEVELS[-1].spacing).padded(8)
        warp = back.then(replace(warp, spaces=Spaces(warp.spaces.atlas, back.spaces.atlas)), grid)
        warp = replace(warp, spaces=Spaces(warp.spaces.atlas))
    result = to_mni(result, model.prepared.origin, model.atlas, warp, person.model.misfit, regions)
    rows = (
        replace(r, volumes={k: ml / scale for k, ml in r.volumes.items()}) for r in result.regions
    )
    return replace(result, regions=tuple(rows))
