"""Step 3: align the channels, and flatten the brain's voxels for the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt
from mrseg.errors import InputError
from mrseg.head.cavity import Cavity
from mrseg.head.fit import place_atlas
from mrseg.head.masking import BrainMask
from mrseg.head.view import View
from mrseg.image.foreground import level
from mrseg.image.lattice import Array
from mrseg.image.orientation import Frame
from mrseg.image.region import Region
from mrseg.io.images.read import Volume
from mrseg.io.images.resample import onto_grid
from mrseg.pipeline.brain import Brain
from mrseg.pipeline.read import FurtherChannel, Origin, Scan
from mrseg.record import Source
from mrseg.registration.alignment import align, nearest_rigid
from mrseg.registration.warp import Warp
from mrseg.tissue.voxels import Voxels

LEAST_COVER, GOOD_COVER = 0.5, 0.98  # of the brain, by a channel
GOOD_PRIOR_COVER = 0.8
SAMPLE = 50_000  # voxels, for a channel's median


@dataclass(frozen=True, eq=False)
class Channel:
    """The model sees `(raw - offset) / unit`."""

    raw: Array  # at the voxels of the whole brain, as read
    offset: float
    unit: float
    cover: float  # the share of the voxels where it has a value


@dataclass(frozen=True, kw_only=True, eq=False)
class Prepared:
    """All that the later steps need. Of the whole images, it keeps only the first."""

    origin: Origin
    voxels: Voxels
    channels: tuple[Channel, ...]
    masking: Literal["given", "foreground", "extracted"]
    warp: Warp | None  # of the atlas
    misfit: str | None  # why there is none
    cavity: Cavity | None
    warnings: tuple[str, ...]  # of every step so far
    notes: tuple[str, ...]


def prepare(scan: Scan, brain: Brain, atlas: Atlas) -> Prepared:
    others = [_aligned(channel, scan, brain.found, atlas) for channel in scan.channels]
    values, usable, channels = _flatten(scan, others, brain.region)
    priors = {
        name: _prior(volume, scan.origin.frame, brain.region)
        for name, volume in scan.priors.items()
    }

    resampled = any(v is not channel.own for v, channel in zip(others, scan.channels, strict=True))
    warnings = [*scan.warnings, *brain.warnings, *(text for v in others for text in v.warnings)]
    for volume, channel in zip((scan.origin.first, *others), channels, strict=True):
        if channel.cover < GOOD_COVER:
            warnings.append(_of_poor_cover(volume.source, channel.cover))
    if priors and (cover := np.mean(sum(priors.values()) > 0)) < GOOD_PRIOR_COVER:
        text = f"The priors cover only {cover:.0%} of the mask. Are they in the scan's space?"
        warnings.append(Doubt("priors_incomplete", text))
    return Prepared(
        origin=scan.origin,
        voxels=Voxels(brain.region, values, usable, priors, resampled),
        channels=channels,
        masking=brain.found.masking,
        warp=brain.found.warp,
        misfit=brain.found.misfit,
        cavity=brain.found.cavity,
        warnings=(*warnings, *brain.found.warnings),
        notes=(*scan.notes, *brain.notes, *(text for v in others for text in v.notes)),
    )


def _aligned(channel: FurtherChannel, scan: Scan, found: BrainMask, atlas: Atlas) -> Volume:
    own, name = channel.own, channel.own.source.name
    moving = level(Frame(own.grid.shape, own.grid.affine).field(own.data))
    guess = None
    if found.warp and (placed := place_atlas(View.of(moving.scan, moving.foreground), atlas)):
        guess = nearest_rigid(placed[0].warp.affine, found.warp.affine)
    move, shift, alike = align(scan.image.scan, found.mask, moving.scan, guess)
    if not alike:
        doubt = Doubt(
            "channel_not_aligned",
            f"{name} does not look like the first image and could not be aligned with it. "
            "Check that both show the same head.",
        )
        return replace(channel.placed, warnings=(*channel.placed.warnings, doubt))
    if move is None:
        return channel.placed
    moved = onto_grid(own, scan.origin.first.grid, kind="scan", move=move)
    note = f"{name} lay {shift:.1f} mm off and was aligned rigidly."
    return replace(moved, notes=(*moved.notes, note))


def _flatten(
    scan: Scan, others: list[Volume], region: Region
) -> tuple[Array, Array, tuple[Channel, ...]]:
    """The `values` and `usable` of `Voxels`, and the way back to each channel's own unit."""
    first, frame = scan.origin.first, scan.origin.frame
    values = np.empty((1 + len(others), region.size), np.float32)
    usable = np.ones(region.size, bool)
    channels = []
    for row, volume in zip(values, (first, *others), strict=True):
        image = scan.image if volume is first else level(frame.field(volume.data))
        row[:] = image.scan.data[region.box][region.mask]
        present = image.foreground[region.box][region.mask]
        if LEAST_COVER <= (cover := float(present.mean())) < GOOD_COVER:
            cover = float(image.without_specks()[region.box][region.mask].mean())
        if cover < LEAST_COVER:
            raise InputError(
                f"{volume.source.path or volume.source.name} has values in only {cover:.0%} of the "
                "mask. Give images that cover the same brain, or a mask of the part that they "
                "share."
            )
        usable &= present & (row > image.fences[0]) & (row < image.fences[1])
        typical = float(np.median(np.abs(row[present][:: region.size // SAMPLE + 1]))) or 1.0
        row /= typical
        if volume is not first:
            row[~present] = np.nan
        raw = frame.view(volume.data)[region.box][region.whole]
        channels.append(Channel(raw, image.offset, image.unit * typical, cover))
    return values, usable, tuple(channels)


def _of_poor_cover(source: Source, cover: float) -> Doubt:
    if source.role == "image":
        return Doubt(
            "mask_over_background",
            f"{1 - cover:.0%} of the mask is background in {source.name}, and is labelled all the "
            "same. Check the mask.",
        )
    return Doubt(
        "channel_incomplete",
        f"{source.name} covers only {cover:.0%} of the brain. The rest is labelled without it.",
    )


def _prior(volume: Volume, frame: Frame, region: Region) -> Array:
    prior = frame.view(volume.data)[region.box][region.mask]
    if not prior.any():
        raise InputError(
            f"The prior {volume.source.name} is 0 all over the brain. Give a map in the scan's "
            "space, or leave this class out."
        )
    return prior
