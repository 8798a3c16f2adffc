"""Turns a model's outcome into a result: images on the input's grid, numbers in its unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mrseg.head.masking import Brain
from mrseg.image.lattice import Array
from mrseg.image.region import Region
from mrseg.io.results.names import stem_of
from mrseg.pipeline.gather import Channel, Head
from mrseg.qa.colors import class_colors
from mrseg.qa.measures import quality_measures
from mrseg.qa.plausibility import doubts
from mrseg.record import TissueClass
from mrseg.result import Segmentation
from mrseg.tissue.contrast import SUFFIXES
from mrseg.tissue.outcome import Outcome

if TYPE_CHECKING:
    from nibabel import Nifti1Image

# Maps are rounded to multiples of this. They then add up to exactly 1, and compress far better.
MAP_STEP = 2.0**-12


def assemble(
    head: Head,
    brain: Brain,
    region: Region,
    values: Array,
    usable: Array,
    channels: Sequence[Channel],
    outcome: Outcome,
) -> Segmentation:
    settings, names = head.settings, outcome.names
    whole = region.whole

    def image(voxels: Array, where: Array = region.mask, outside: float = 0) -> Nifti1Image:
        array, view = head.frame.blank(voxels.dtype.type)
        if outside:
            array.fill(outside)
        view[region.box][where] = voxels
        return head.grid.image(array)

    def maps(rows: Array) -> dict[str, Nifti1Image]:
        return {name: image(row) for name, row in zip(names, rows, strict=True)}

    labels = _most_likely(outcome.posteriors)
    shares = _rounded(outcome.shares)
    corrected, fields, shading = [], [], None
    if outcome.shading is not None:
        shading = region.kept(outcome.shading)
        values /= shading
        for channel, field in zip(channels, outcome.shading, strict=True):
            flat = (channel.raw - channel.offset) / field + channel.offset
            corrected.append(image(np.nan_to_num(flat, copy=False), whole))
            if settings.save_bias:
                fields.append(image(field, whole, outside=1))
    units = np.array([channel.unit for channel in channels])
    offsets = np.array([channel.offset for channel in channels])
    excluded = region.excluded

    result = Segmentation(
        stem=stem_of(head.inputs.image),
        labels=image(labels),
        maps=maps(shares),
        mask=image(np.ones(1, np.uint8), whole),
        scan=head.grid.image(head.first.data),
        posteriors=maps(_rounded(outcome.posteriors)) if settings.posteriors else {},
        corrected=tuple(corrected),
        bias=tuple(fields),
        classes=_describe(
            names, labels, shares, values, usable, units, offsets, head.grid.voxel_ml
        ),
        excluded_ml=None if excluded is None else float(excluded.sum() * head.grid.voxel_ml),
        contrasts=tuple(SUFFIXES[contrast] for contrast in outcome.contrasts),
        masking=brain.masking,
        atlas_used=outcome.atlas_used,
        parameters={
            "means": (outcome.means * units + offsets).tolist(),
            "covariances": (outcome.covariances * np.outer(units, units)).tolist(),
            **outcome.parameters,
        },
        trace=outcome.trace - np.log(units).sum(),
        converged=outcome.converged,
        histogram=replace(outcome.histogram, edges=outcome.histogram.edges * units[0] + offsets[0]),
        quality=quality_measures(
            names=names,
            intensities=values[0],
            fractions=shares,
            posteriors=outcome.posteriors,
            bias=None if shading is None else shading[0],
        ),
        warnings=(*head.warnings, *brain.warnings, *outcome.warnings),
        notes=tuple(head.notes),
        settings=settings,
        sources=tuple(head.sources),
    )
    return replace(result, warnings=tuple(dict.fromkeys((*result.warnings, *doubts(result)))))


def _most_likely(posteriors: Array) -> Array:
    """argmax + 1 along the first axis, several times faster than numpy's for a short axis."""
    labels, best = np.ones(posteriors.shape[1], np.uint8), posteriors[0]
    for number, posterior in enumerate(posteriors[1:], 2):
        np.maximum(labels, (posterior > best) * np.uint8(number), out=labels)
        best = np.maximum(best, posterior)
    return labels


def _rounded(shares: Array) -> Array:
    """Rounds the running sum, so that no class gains and the total stays 1. In place."""
    running, before = np.zeros_like(shares[0]), np.zeros_like(shares[0])
    for share in shares[:-1]:
        running += share
        upto = np.minimum(np.rint(running / MAP_STEP) * MAP_STEP, 1)
        share[:], before = upto - before, upto
    shares[-1] = 1 - before
    return shares


def _describe(
    names: tuple[str, ...],
    labels: Array,
    shares: Array,
    values: Array,
    usable: Array,
    units: Array,
    offsets: Array,
    voxel_ml: float,
) -> tuple[TissueClass, ...]:
    classes = []
    for index, (name, color) in enumerate(zip(names, class_colors(names), strict=True), 1):
        members = labels == index
        own = values.compress(members & usable, axis=1).astype(float)  # without spikes
        mean, sd = (own.mean(axis=1), own.std(axis=1)) if own.size else (units * np.nan,) * 2
        classes.append(
            TissueClass(
                index=index,
                name=name,
                color=color,
                volume_ml=float(shares[index - 1].sum(dtype=float) * voxel_ml),
                voxels=int(np.count_nonzero(members)),
                mean=tuple((mean * units + offsets).tolist()),
                sd=tuple((sd * units).tolist()),
            )
        )
    return tuple(classes)
