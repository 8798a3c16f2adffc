"""Step 7: the result, with images on the input's grid, numbers in its unit, and warnings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from mrseg.head.cavity import Cavity
from mrseg.image.lattice import Array
from mrseg.pipeline.images import Canvas, most_likely, rounded
from mrseg.pipeline.model import ScanModel
from mrseg.pipeline.prepare import Prepared
from mrseg.qa.artefacts import saturation
from mrseg.qa.measures import channel_measures, quality_measures
from mrseg.qa.plausibility import implausibilities
from mrseg.record import TISSUES, Structure, TissueClass
from mrseg.reporting.colors import class_colors
from mrseg.result import Segmentation
from mrseg.settings import Settings
from mrseg.tissue.contrast import SUFFIXES
from mrseg.tissue.labelled import Labelled
from mrseg.warning_codes import CodedWarning, codes_of, sides_are_known

WHOLE_BRAIN = 0.6, 1.15  # the share of the cavity that a mask of the whole brain fills
MOST_UNSEEN = 0.03  # of a structure; where the brainstem ends is unsure by about as much
WORTH_A_NOTE = 0.002  # of the cavity


SIDES_UNKNOWN = CodedWarning(
    "structure_sides_unknown",
    "The header does not say which side is left, so the left and right structures may be swapped. "
    "Use their sums, or correct the header.",
)


def describe(model: ScanModel, *, lean: bool = False) -> Segmentation:
    """A `lean` result holds its maps' voxels alone, which suits one that is only to be saved."""
    prepared, fit, settings, named = model.prepared, model.tissues, model.settings, model.structures
    origin, region, values = prepared.origin, prepared.voxels.region, prepared.voxels.values
    grid, canvas = origin.first.grid, Canvas(origin, region, lean)
    labels, fractions = most_likely(fit.posteriors), rounded(fit.fractions)
    bias = None if fit.bias is None else region.kept(fit.bias)
    if bias is not None:
        values = values / bias
    fields = fit.bias if fit.bias is not None and settings.save_bias else ()
    classes = tuple(_classes(prepared, fit.names, labels, fractions, values))
    excluded = region.excluded
    excluded_ml = None if excluded is None else float(excluded.sum() * grid.voxel_ml)
    saturated = tuple(_saturated(prepared, settings))
    result = Segmentation(
        stem=origin.stem,
        labels=canvas.image(labels),
        maps=canvas.maps(fit.names, fractions),
        mask=canvas.mask(),
        scan=grid.image(origin.first.data),
        converted=(grid.image(origin.first.data),) if origin.first.is_converted else (),
        posteriors=canvas.maps(fit.names, rounded(fit.posteriors)) if settings.posteriors else {},
        corrected=tuple(canvas.image(row, whole=True) for row in _corrected(prepared, fit.bias)),
        bias=tuple(canvas.image(field, whole=True, outside=1) for field in fields),
        structures=None if named is None else canvas.image(named.labels),
        unexplained=canvas.to_exclude(fit.unexplained_outline) if fit.unexplained_outline else None,
        classes=classes,
        structure_table=tuple(_structures(model)),
        **_cortex(model, canvas),
        lesions=fit.lesions,
        excluded_ml=excluded_ml,
        **_intracranial(prepared, classes, excluded_ml or 0),
        contrasts=tuple(SUFFIXES[contrast] for contrast in fit.contrasts),
        masking=prepared.masking,
        atlas_used=fit.atlas_used,
        atlas={"name": model.atlas.name, "sha256": model.atlas.checksum} if prepared.warp else {},
        converged=fit.converged and all(stage.converged for stage in model.stages.values()),
        stages=model.stages,
        **_in_own_units(prepared, fit),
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
            ghosting=[channel.ghosting for channel in prepared.channels],
        ),
        warnings=(
            *prepared.warnings,
            *saturated,
            *fit.warnings,
            *_of_structures(model),
            *model.warnings,
        ),
        notes=(*prepared.notes, *_completion(prepared.cavity)),
        settings=settings,
        sources=origin.sources,
        acquisition=origin.first.acquisition,
    )
    return replace(
        result, warnings=tuple(dict.fromkeys((*result.warnings, *implausibilities(result))))
    )


def _structures(model: ScanModel) -> Iterator[Structure]:
    if model.structures is None:
        return
    for part, own in model.structures.fractions.items():
        yield Structure(
            index=part.code,
            name=part.name,
            color=part.color,
            volume_ml=float(own.values.sum(dtype=float))
            * model.prepared.origin.first.grid.voxel_ml,
            outside_view=model.structures.outside[part],
        )


def _cortex(model: ScanModel, canvas: Canvas) -> dict[str, Any]:
    if not (model.cortex and model.cortex.parcels):
        return {}
    parcels, labels, thickness = model.cortex.parcels, model.cortex.labels, model.cortex.thickness
    return {
        "parcel_table": parcels,
        "parcels": canvas.image(labels),
        "thickness": None if thickness is None else canvas.image(thickness),
    }


def _of_structures(model: ScanModel) -> Iterator[CodedWarning]:
    if model.settings.structures and model.misfit:
        text = f"No structures were named, because the atlas does not fit: {model.misfit}."
        yield CodedWarning("no_structures", text)
    elif model.structures and not sides_are_known(codes_of(model.prepared.warnings)):
        yield SIDES_UNKNOWN
    outside = model.structures.outside if model.structures else {}
    if cut := [
        f"{part.name} ({share:.0%})" for part, share in outside.items() if share > MOST_UNSEEN
    ]:
        yield CodedWarning(
            "structures_cut_off",
            f"The field of view cuts off part of {', '.join(cut)}, so those volumes are too "
            "small. Leave them out, or use a scan of the whole brain.",
        )


def _saturated(prepared: Prepared, settings: Settings) -> Iterator[str]:
    if settings.model == "tissue":
        for source, channel in zip(prepared.origin.sources, prepared.channels, strict=False):
            yield from saturation(source.name, channel.raw)


def _intracranial(
    prepared: Prepared, classes: tuple[TissueClass, ...], excluded_ml: float
) -> dict[str, Any]:
    """The fluid is what the tissues leave of the cavity, wherever the mask happens to end."""
    cavity = prepared.cavity
    if cavity is None:
        return {}
    volumes = {entry.name: entry.volume_ml for entry in classes}
    masked = (sum(volumes.values()) + excluded_ml) / (cavity.volume_ml * (1 - cavity.unseen))
    fluid = None
    if set(TISSUES) <= set(volumes) and WHOLE_BRAIN[0] < masked < WHOLE_BRAIN[1]:
        solid = sum(volumes.values()) - volumes["CSF"] + excluded_ml + cavity.unseen_tissue_ml
        fluid = max(cavity.volume_ml - solid, 0.0)
    outline = Nifti1Image(cavity.mask.data.T.astype(np.uint8), cavity.mask.affine[:, [2, 1, 0, 3]])
    return {"icv_ml": cavity.volume_ml, "intracranial_csf_ml": fluid, "intracranial": outline}


def _completion(cavity: Cavity | None) -> Iterator[str]:
    if cavity and cavity.unseen > WORTH_A_NOTE:
        yield (
            f"The field of view cuts the skull, so {cavity.unseen:.1%} of the intracranial volume "
            "was completed from the atlas."
        )


def _corrected(prepared: Prepared, bias: Array | None) -> Iterator[Array]:
    if bias is not None:
        for channel, field in zip(prepared.channels, bias, strict=True):
            row = channel.raw - np.float32(channel.offset)
            row /= field
            row += channel.offset
            row[np.isnan(row)] = 0
            yield row


def _units_and_offsets(prepared: Prepared) -> Array:
    return np.array([(channel.unit, channel.offset) for channel in prepared.channels]).T


def _in_own_units(prepared: Prepared, fit: Labelled) -> dict[str, Any]:
    """The fields of a result that the model gives in its levelled unit."""
    units, offsets = _units_and_offsets(prepared)
    return {
        "parameters": {
            "means": (fit.means * units + offsets).tolist(),
            "covariances": (fit.covariances * np.outer(units, units)).tolist(),
            **fit.parameters,
        },
        "trace": fit.trace - np.log(units).sum(),
        "histogram": replace(fit.histogram, edges=fit.histogram.edges * units[0] + offsets[0]),
    }


def _classes(
    prepared: Prepared, names: tuple[str, ...], labels: Array, fractions: Array, corrected: Array
) -> Iterator[TissueClass]:
    units, offsets = _units_and_offsets(prepared)
    voxel_ml = prepared.origin.first.grid.voxel_ml
    for index, (name, color) in enumerate(zip(names, class_colors(names), strict=True), 1):
        members = labels == index
        own = corrected.compress(members & prepared.voxels.usable, axis=1)
        mean = sd = units * np.nan
        if own.size:
            mean = own.mean(axis=1, dtype=float)
            own -= mean[:, None].astype(np.float32)
            sd = np.sqrt(np.einsum("cn,cn->c", own, own, dtype=float) / own.shape[1])
        yield TissueClass(
            index=index,
            name=name,
            color=color,
            volume_ml=float(fractions[index - 1].sum(dtype=float) * voxel_ml),
            voxels=int(np.count_nonzero(members)),
            mean=tuple((mean * units + offsets).tolist()),
            sd=tuple((sd * units).tolist()),
        )
