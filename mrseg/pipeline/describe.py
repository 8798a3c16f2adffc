"""Step 6: the result, with images on the input's grid, numbers in its unit, and doubts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from mrseg.head.cavity import Cavity
from mrseg.image.lattice import Array
from mrseg.pipeline.anatomy import FineAnatomy
from mrseg.pipeline.images import Canvas, most_likely, rounded
from mrseg.pipeline.prepare import Prepared
from mrseg.qa.colors import class_colors
from mrseg.qa.measures import quality_measures
from mrseg.qa.plausibility import doubts
from mrseg.qa.saturation import saturation
from mrseg.record import TISSUES, TissueClass
from mrseg.result import Segmentation
from mrseg.settings import Settings
from mrseg.tissue.contrast import SUFFIXES
from mrseg.tissue.labelled import Labelled

WHOLE_BRAIN = 0.6, 1.15  # the share of the cavity that a mask of the whole brain fills
WORTH_A_NOTE = 0.002  # of the cavity


def describe(
    prepared: Prepared, fit: Labelled, anatomy: FineAnatomy, settings: Settings, *, lean: bool
) -> Segmentation:
    """The last step, so it saves memory by rounding the maps and correcting the values in place."""
    origin, region, values = prepared.origin, prepared.voxels.region, prepared.voxels.values
    grid, canvas = origin.first.grid, Canvas(origin, region, lean)
    labels, shares = most_likely(fit.posteriors), rounded(fit.shares)
    bias = None if fit.bias is None else region.kept(fit.bias)
    if bias is not None:
        values /= bias
    fields = fit.bias if fit.bias is not None and settings.save_bias else ()
    classes = tuple(_classes(prepared, fit.names, labels, shares, values))
    excluded = region.excluded
    excluded_ml = None if excluded is None else float(excluded.sum() * grid.voxel_ml)
    saturated = tuple(_saturated(prepared, settings))  # before the values are corrected
    result = Segmentation(
        stem=origin.stem,
        labels=canvas.image(labels),
        maps=canvas.maps(fit.names, shares),
        mask=canvas.mask(),
        scan=grid.image(origin.first.data),
        converted=(grid.image(origin.first.data),) if origin.first.is_converted else (),
        posteriors=canvas.maps(fit.names, rounded(fit.posteriors)) if settings.posteriors else {},
        corrected=tuple(canvas.image(row, whole=True) for row in _corrected(prepared, fit.bias)),
        bias=tuple(canvas.image(field, whole=True, outside=1) for field in fields),
        structures=None if anatomy.labels is None else canvas.image(anatomy.labels),
        classes=classes,
        structure_table=anatomy.table,
        lesions=fit.lesions,
        excluded_ml=excluded_ml,
        **_intracranial(prepared, classes, excluded_ml or 0),
        contrasts=tuple(SUFFIXES[contrast] for contrast in fit.contrasts),
        masking=prepared.masking,
        atlas_used=fit.atlas_used,
        converged=fit.converged,
        **_in_own_units(prepared, fit),
        quality=quality_measures(
            names=fit.names,
            intensities=values[0],
            fractions=shares,
            posteriors=fit.posteriors,
            bias=None if bias is None else bias[0],
        ),
        warnings=(
            *prepared.warnings,
            *saturated,
            *fit.warnings,
            *anatomy.warnings,
        ),
        notes=(*prepared.notes, *_completion(prepared.cavity)),
        settings=settings,
        sources=origin.sources,
    )
    return replace(result, warnings=tuple(dict.fromkeys((*result.warnings, *doubts(result)))))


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
            row = channel.raw
            row -= channel.offset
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
    prepared: Prepared, names: tuple[str, ...], labels: Array, shares: Array, corrected: Array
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
            volume_ml=float(shares[index - 1].sum(dtype=float) * voxel_ml),
            voxels=int(np.count_nonzero(members)),
            mean=tuple((mean * units + offsets).tolist()),
            sd=tuple((sd * units).tolist()),
        )
