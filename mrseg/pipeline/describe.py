"""Step 8 turns a model into a result: images on the input's grid, its numbers, and warnings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from mrseg.cortex.hemisphere import SIDES
from mrseg.cortex.lobes import sides_and_lobes
from mrseg.image.lattice import Array
from mrseg.io.images.itk import made_right_for_itk
from mrseg.measures.regions import Regions
from mrseg.measures.volumes import LabelledScan, measure
from mrseg.pipeline.images import Canvas, corrected_channels, most_likely, rounded
from mrseg.pipeline.model import ScanModel, corrected
from mrseg.qa.artefacts import saturation
from mrseg.qa.measures import DEFECTS, channel_measures, quality_measures
from mrseg.qa.plausibility import implausibilities
from mrseg.reporting.colors import class_colors
from mrseg.result import Segmentation
from mrseg.shapes.network import weights
from mrseg.tissue.contrast import SUFFIXES
from mrseg.warning_codes import CodedWarning, codes_of, sides_are_known

MOST_UNSEEN = 0.03  # of a structure; where the brainstem ends is unsure by about as much
LEAST_NOTED = 0.002  # of the cavity, beyond the field of view

SIDES_UNKNOWN = CodedWarning(
    "structure_sides_unknown",
    "The header does not say which side is left, so the left and right structures may be swapped. "
    "Use their sums, or correct the header.",
)


def describe(model: ScanModel, *, lean: bool = False) -> Segmentation:
    """Return the result of a scan's or a visit's model, with its images, numbers and warnings.

    A `lean` result holds its maps' voxels alone, which suits one that is only to be saved.
    """
    prepared, fit, mni = model.prepared, model.tissues, model.mni
    origin, region, values = prepared.origin, prepared.voxels.region, prepared.voxels.values
    labels, fractions = most_likely(fit.posteriors), rounded(fit.fractions)
    bias = None if fit.bias is None else region.kept(fit.bias)
    if bias is not None:
        values = values / bias
    units = prepared.units
    colors = dict(zip(fit.names, class_colors(fit.names), strict=True))
    voxels, given = replace(prepared.voxels, values=values), mni.regions
    findings = measure(
        LabelledScan(voxels, units, origin.first.grid.voxel_ml, colors, labels, fractions),
        cavity=prepared.cavity,
        structures=model.structures,
        cortex=model.cortex,
        lesions=fit.lesions,
        regions=Regions(given.names, given.numbers, mni.warp) if given and mni.warp else None,
        visit=model.visit.in_series if model.visit else None,
    )
    placed = prepared.atlas_fit.warp is not None
    result = Segmentation(
        **vars(findings),
        **_images(model, Canvas(origin, region, lean), labels, fractions),
        **_in_own_units(model, *units),
        stem=origin.stem,
        contrasts=tuple(SUFFIXES[contrast] for contrast in fit.contrasts),
        masking=prepared.masking,
        atlas_used=fit.atlas_used,
        atlas={"name": model.atlas.name, "sha256": model.atlas.checksum} if placed else {},
        shapes=weights() if model.structures or fit.lesions is not None else {},
        converged=all(stage.converged for stage in model.stages.values()),
        stages=model.stages,
        quality=quality_measures(
            names=fit.names,
            intensities=values[0],
            fractions=fractions,
            posteriors=fit.posteriors,
            bias=None if bias is None else bias[0],
        )
        | channel_measures(
            names=fit.names,
            intensities=values,
            fractions=fractions,
            ghosting=[each.ghosting if prepared.is_brain else None for each in prepared.channels],
        )
        | ({DEFECTS: model.cortex.defects} if model.cortex and model.cortex.is_fine else {}),
        warnings=tuple(_warnings(model)),
        notes=tuple(_notes(model)),
        settings=model.settings,
        sources=(*origin.sources, *(given.sources if given else ())),
        acquisition=origin.first.acquisition,
    )
    warnings = [*dict.fromkeys((*result.warnings, *implausibilities(result)))]
    warnings += (*(given.warnings if given else ()), *mni.warnings)
    result = _with_lesions_placed(replace(result, warnings=tuple(warnings)), model)
    if result.to_mni:
        result = replace(result, **made_right_for_itk(result, origin.first.grid))
    if mni.warp and not sides_are_known(result.warning_codes):
        text = "Left and right are not known, so all that rests on MNI space may be mirrored."
        return replace(result, warnings=(*result.warnings, CodedWarning("mni_sides_unknown", text)))
    return result


def _with_lesions_placed(result: Segmentation, model: ScanModel) -> Segmentation:
    """Return the result with the lobe of each lesion and change, and its side if that is known."""
    warp, knows_sides = model.prepared.atlas_fit.warp, sides_are_known(result.warning_codes)
    placed: dict[str, Any] = {}
    for field in "lesions", "lesion_changes":
        if warp and (rows := getattr(result, field)):
            places = warp.to_atlas(np.array([row.centre for row in rows], np.float32).T).T
            placed[field] = tuple(
                replace(
                    row,
                    side=side if knows_sides else "",
                    lobe="" if row.location == "infratentorial" else lobe,
                )
                for row, (side, lobe) in zip(
                    rows, sides_and_lobes(places, model.atlas), strict=True
                )
            )
    return replace(result, **placed)


def _images(model: ScanModel, canvas: Canvas, labels: Array, fractions: Array) -> dict[str, Any]:
    """Return all images of the model's result, by the name of their field in a `Record`."""
    fit, settings, first = model.tissues, model.settings, model.prepared.origin.first
    channels = corrected_channels(model.prepared, fit.bias)
    as_read = model.prepared.origin.as_read
    fields = fit.bias if fit.bias is not None and settings.save_bias else ()
    images: dict[str, Any] = {
        "labels": canvas.image(labels),
        "maps": canvas.maps(fit.names, fractions),
        "mask": canvas.mask(),
        "scan": first.grid.image(as_read),
        "converted": (first.grid.image(as_read),) if first.is_converted else (),
        "corrected": tuple(canvas.image(row, whole=True) for row in channels),
        "bias": tuple(canvas.image(field, whole=True, outside=1) for field in fields),
    }
    if settings.posteriors:
        images["posteriors"] = canvas.maps(fit.names, rounded(fit.posteriors))
    if fit.unexplained_outline:
        images["unexplained"] = canvas.to_exclude(fit.unexplained_outline)
    if model.prepared.cavity:
        mask = model.prepared.cavity.mask
        affine = mask.affine[:, [2, 1, 0, 3]]
        images["intracranial"] = Nifti1Image(mask.data.T.astype(np.uint8), affine)
    if model.cortex and (ribbon := model.ribbon):
        images["structures"] = canvas.image(ribbon.structures)
        images["parcels"] = canvas.image(ribbon.parcels)
        if model.cortex.is_fine:
            images["thickness"] = canvas.image(ribbon.thickness)
            images["surfaces"] = model.cortex.surfaces
    elif model.structures:
        images["structures"] = canvas.image(model.structure_labels)
    if model.visit:
        images["previous"] = tuple(map(canvas.image, model.visit.previous))
        images |= {name: canvas.image(values) for name, values in model.visit.changes.items()}
    return images | model.mni.images


def _in_own_units(model: ScanModel, units: Array, offsets: Array) -> dict[str, Any]:
    """Return a result's `parameters`, `trace` and `histogram`, in the scan's own intensities.

    Each channel's intensity is the model's value times its unit, plus its offset.
    """
    fit = model.tissues
    return {
        "parameters": {
            "means": (fit.means * units + offsets).tolist(),
            "covariances": (fit.covariances * np.outer(units, units)).tolist(),
            **fit.parameters,
        },
        "trace": fit.trace - np.log(units).sum(),
        "histogram": replace(fit.histogram, edges=fit.histogram.edges * units[0] + offsets[0]),
    }


def _warnings(model: ScanModel) -> Iterator[str]:
    """Yield the warnings about the inputs, the tissues and the anatomy, in the steps' order."""
    prepared = model.prepared
    yield from prepared.warnings
    if model.settings.model == "tissue" and prepared.is_brain:
        for source, channel in zip(prepared.origin.sources, prepared.channels, strict=False):
            yield from saturation(source.name, channel.raw)
    yield from model.tissues.warnings
    if model.structures and not sides_are_known(codes_of(prepared.warnings)):
        yield SIDES_UNKNOWN
    outside = model.structures.outside.items() if model.structures else ()
    if cut := [f"{part.name} ({share:.0%})" for part, share in outside if share > MOST_UNSEEN]:
        wrong = "those volumes or their changes" if model.visit else "those volumes"
        yield CodedWarning(
            "structures_cut_off",
            f"The field of view cuts off part of {', '.join(cut)}, so {wrong} are too "
            "small. Leave them out, or use a scan of the whole brain.",
        )
    yield from model.warnings
    if model.cortex and model.cortex.is_fine:
        yield from _artefacts(model)


def _artefacts(model: ScanModel) -> Iterator[str]:
    """Yield the warnings of gadolinium and motion, which only the cortex's thickness needs."""
    from mrseg.qa.cortex_artefacts import artefacts

    assert model.warp
    fit, region, scan = model.tissues, model.prepared.voxels.region, corrected(model, 0)
    grey, white = (fit.means[fit.parameters["tissues"].index(name), 0] for name in ("GM", "WM"))
    scan = scan.like((scan.data - np.float32(grey)) / np.float32(white - grey))
    is_white = region.put(np.isin(model.structure_labels, [side.white for side in SIDES]))
    yield from artefacts(scan, is_white, model.warp.to_atlas)


def _notes(model: ScanModel) -> Iterator[str]:
    """Yield the remarks that need no action: what was done to the inputs, and what was assumed."""
    yield from model.settings.notices()
    yield from model.prepared.notes
    yield from model.tissues.notes
    if (cavity := model.prepared.cavity) and cavity.unseen > LEAST_NOTED:
        yield (
            f"The field of view cuts the skull, so {cavity.unseen:.1%} of the intracranial volume "
            "was completed from the atlas."
        )
    if model.visit and None in model.visit.in_series.scales:
        yield "Without a skull in every visit, the scanner's drift stays in the volumes."
    if model.mni.regions:
        yield from model.mni.regions.notes
