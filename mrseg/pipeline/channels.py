"""Step 3 aligns the further channels with the first, and with each the masks drawn on it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.head.fit import AtlasMisfit, place_atlas
from mrseg.head.masking import BrainMask
from mrseg.head.view import View
from mrseg.image.foreground import level
from mrseg.image.orientation import Orientation
from mrseg.io.images.read import Volume
from mrseg.pipeline.read import Laid, Scan, laid
from mrseg.registration.alignment import Alignment, align, nearest_rigid
from mrseg.warning_codes import CodedWarning

# No brain is symmetric, so a channel fits one way round far better than the other: by this share
# of what the worse way leaves unexplained. Another person's fits about as well either way.
LEAST_MIRROR_GAIN = 0.04
SAME_HEAD_LIKENESS = 0.7  # a likeness that no other person reaches, though a symmetric phantom may
NEGLIGIBLE_SHIFT_MM = 1.0  # a mask that lies this far off changes little


def align_channels(scan: Scan, found: BrainMask, atlas: Atlas) -> Scan:
    """Return the scan with its further channels, and their masks, moved onto the first image.

    Each channel is registered rigidly within the brain's mask. A poor fit gets a warning.
    """
    fits = [_alignment(channel.own, scan, found, atlas) for channel in scan.channels]
    channels, stages = [], dict(scan.stages)
    for number, (channel, fit) in enumerate(zip(scan.channels, fits, strict=True), 2):
        name = channel.own.source.name
        if fit.move is not None:
            note = f"{name} lay {fit.shift:.1f} mm off and was aligned rigidly."
            channel = laid(channel.own, scan.origin.first, fit.move).remarked([note])
        channels.append(channel.remarked(warnings=_of_fit(name, fit)))
        stages |= {f"channel {number}: {name}": stage for name, stage in fit.stages.items()}
    moved = [(c.own, fit) for c, fit in zip(channels, fits, strict=True) if fit.move is not None]
    maps = {role: _following(each, scan.origin.first, moved) for role, each in scan.maps.items()}
    return replace(scan, channels=tuple(channels), maps=maps, stages=stages)


def _alignment(own: Volume, scan: Scan, found: BrainMask, atlas: Atlas) -> Alignment:
    """Return the rigid fit of one further channel to the scan's first image, within the brain.

    If the atlas fits, its place in both images gives a second start, and the mirror image is tried
    too.
    """
    moving = level(Orientation(own.grid.shape, own.grid.affine).field(own.data))
    first, warp = scan.image.scan, found.atlas_fit.warp
    if warp is None:
        return align(first, found.mask, moving.scan, [np.eye(4)])
    starts = [np.eye(4)]
    with suppress(AtlasMisfit):
        placed, _ = place_atlas(View.of(moving.scan, moving.foreground), atlas)
        starts.append(nearest_rigid(placed.warp.affine, warp.affine))
    mirror = nearest_rigid(warp.affine @ np.diag([-1, 1, 1, 1]), warp.affine)
    return align(first, found.mask, moving.scan, starts, mirror=mirror)


def _of_fit(name: str, fit: Alignment) -> Iterator[CodedWarning]:
    """Yield a warning if the named channel's fit suggests a mirrored header or another head."""
    mirrored = fit.mirrored
    gain = (
        1.0 if mirrored is None else (fit.likeness - mirrored) / (1 - min(fit.likeness, mirrored))
    )
    if gain < -LEAST_MIRROR_GAIN:
        yield CodedWarning(
            "channel_mirrored",
            f"{name} fits the first image better with left and right swapped, so one of the two "
            "has a mirrored header. All that rests on both is wrong: correct that header.",
        )
    elif not fit.alike:
        yield CodedWarning(
            "channel_not_aligned",
            f"{name} does not look like the first image and could not be aligned with it. "
            "Check that both show the same head.",
        )
    elif gain < LEAST_MIRROR_GAIN and fit.likeness < SAME_HEAD_LIKENESS:
        yield CodedWarning(
            "channel_fits_badly",
            f"{name} fits the first image no better than its mirror image does, as another "
            "person's scan would. Check that both show the same head.",
        )


def _following(own: Laid, first: Volume, moved: list[tuple[Volume, Alignment]]) -> Laid:
    """Return a mask or prior moved with the channel on whose grid it was drawn, if that moved.

    One that has the first image's grid, or no channel's, stays. If it could belong to another
    image, it gets a warning.
    """
    name, grid = own.own.source.name, own.own.grid
    on_its_grid = [(channel, fit) for channel, fit in moved if grid.matches(channel.grid)]
    if on_its_grid and not grid.matches(first.grid):
        (channel, fit), *candidates = on_its_grid
        own, taken = laid(own.own, first, fit.move), channel
        text = f"{name} has the grid of {channel.source.name}, and was moved with it."
    elif on_its_grid or (moved and not grid.matches(first.grid)):
        candidates, taken = on_its_grid or moved, first
        text = f"{name} was taken to be drawn on {first.source.name}, and was not moved."
    else:
        return own
    others = [channel.source.name for channel, fit in candidates if fit.shift > NEGLIGIBLE_SHIFT_MM]
    if not others:
        return own.remarked([text])
    warning = CodedWarning(
        "mask_may_be_misplaced",
        f"{name} was taken to be drawn on {taken.source.name}, but could belong to "
        f"{' or '.join(others)}, where the head lay elsewhere. If it does, give that image first.",
    )
    return own.remarked(warnings=[warning])
