"""Reads the images of one head and brings them onto the first one's grid."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mrseg.errors import InputError
from mrseg.head.masking import Brain, find_brain, given_brain
from mrseg.image.foreground import Levelled, level
from mrseg.image.lattice import Array, Field
from mrseg.image.orientation import Frame
from mrseg.image.region import Region
from mrseg.io.images.read import Volume, as_mask, read_volume
from mrseg.io.images.resample import Kind, onto_grid
from mrseg.record import Source
from mrseg.registration.alignment import align
from mrseg.settings import ImageSource, Inputs, Settings

LEAST_COVER = 0.5  # of the brain, by a further channel or the priors
GOOD_COVER = 0.98


@dataclass(frozen=True, eq=False)
class Channel:
    raw: Array  # at the voxels of the whole brain, as read
    offset: float
    unit: float


@dataclass(eq=False)
class Head:
    """Every input, in the standard axis order, and all that was noticed about them."""

    inputs: Inputs
    settings: Settings
    sources: list[Source] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        inputs = self.inputs
        self.first = self._noted(self._read(inputs.image, "image"))
        self.grid = self.first.grid
        self.name = self.first.source.path or self.first.source.name
        self.frame = Frame(self.grid.shape, self.grid.affine)
        self.image = level(self.frame.field(self.first.data))
        self._others = [self._read(channel, "channel") for channel in inputs.channels]
        # Now, so that a channel that lies elsewhere is refused before any work is done.
        self._placed = [onto_grid(other, self.grid, kind="scan") for other in self._others]
        self.mask = self._mask(inputs.mask, "mask")
        self.exclude = self._mask(inputs.exclude, "exclude")
        self._priors = {
            name: self._on_grid(source, f"prior:{name}", "prior")
            for name, source in inputs.priors.items()
        }

    def find_brain(self) -> Brain:
        if self.mask is not None:
            return given_brain(self.image, self.mask)
        settings = self.settings
        brain = find_brain(
            self.image, strip=settings.strip, surely_brain=settings.model == "tissue"
        )
        if brain.masking == "extracted" and not settings.strip and self._priors_span_head(brain):
            self.notes.append("The priors have classes outside the brain, so the skull was kept.")
            return Brain(self.image.scan.like(self.image.foreground), "foreground", brain.placement)
        return brain

    def _priors_span_head(self, brain: Brain) -> bool:
        maps = (self.frame.view(volume.data) for volume in self._priors.values())
        # One such map may just be a CSF prior that was made as 1 - GM - WM.
        return sum(prior.sum(where=brain.mask.data) < 0.2 * prior.sum() for prior in maps) > 1

    def region_of(self, brain: Brain) -> Region:
        """The voxels to label."""
        mask = brain.mask.data
        if brain.masking != "foreground":
            mask = mask & np.isfinite(self.frame.view(self.first.data))
            if lost := np.count_nonzero(brain.mask.data) - np.count_nonzero(mask):
                remarks = self.warnings if lost * self.grid.voxel_ml > 1 else self.notes
                remarks.append(f"{lost:,} voxels of the mask have no value and were left out.")
        if not (mask & self.image.foreground).any():
            raise InputError(f"{self.name} has only background in its mask. Check the mask.")
        region = Region(brain.mask.like(mask), None if self.exclude is None else self.exclude.data)
        if not region.size:
            raise InputError(
                f"Nothing of {self.name} is left after --exclude. Give it the lesions alone."
            )
        return region

    def flatten(self, brain: Brain, region: Region) -> tuple[Array, Array, list[Channel]]:
        """The (channels, n) values with a median of 1, and which voxels are fit to learn from.

        A further channel is NaN where it has no value.
        """
        volumes = [self.first, *self._aligned(brain)]
        values = np.empty((len(volumes), region.size), np.float32)
        usable = np.ones(region.size, bool)
        channels = []
        for row, volume in zip(values, volumes, strict=True):
            is_first = volume is self.first
            image = self.image if is_first else level(self.frame.field(volume.data))
            row[:] = image.scan.data[region.box][region.mask]
            present = image.foreground[region.box][region.mask]
            self._check_cover(volume, float(present.mean()))
            usable &= present & (row > image.fences[0]) & (row < image.fences[1])
            typical = float(np.median(np.abs(row[present][:: region.size // 50_000 + 1]))) or 1.0
            row /= typical
            if not is_first:
                row[~present] = np.nan
            raw = self.frame.view(volume.data)[region.box][region.whole]
            channels.append(Channel(raw, image.offset, image.unit * typical))
        return values, usable, channels

    def priors(self, region: Region) -> dict[str, Array]:
        maps = {}
        for name, volume in self._priors.items():
            maps[name] = self.frame.view(volume.data)[region.box][region.mask]
            if not maps[name].any():
                raise InputError(
                    f"The prior {volume.source.name} is 0 all over the brain. Give a map in the "
                    "scan's space, or leave this class out."
                )
        if maps and (cover := np.mean(sum(maps.values()) > 0)) < 0.8:
            self.warnings.append(
                f"The priors cover only {cover:.0%} of the mask. Are they in the scan's space?"
            )
        return maps

    def release(self) -> None:
        """Free the whole-image copies, which are not needed once the voxels are flattened."""
        del self.image, self.mask, self.exclude, self._others, self._placed, self._priors

    def _aligned(self, brain: Brain) -> list[Volume]:
        volumes = []
        for other, placed in zip(self._others, self._placed, strict=True):
            own: Levelled = level(Frame(other.grid.shape, other.grid.affine).field(other.data))
            move, shift, alike = align(self.image.scan, brain.mask, brain.placement, own.scan)
            name = other.source.name
            volumes.append(
                self._noted(
                    placed if move is None else onto_grid(other, self.grid, kind="scan", move=move)
                )
            )
            if move is not None:
                self.notes.append(f"{name} lay {shift:.1f} mm off and was aligned rigidly.")
            if not alike:
                self.warnings.append(
                    f"{name} does not look like the first image and could not be aligned with it. "
                    "Check that both show the same head."
                )
        return volumes

    def _check_cover(self, volume: Volume, cover: float) -> None:
        if cover >= GOOD_COVER:
            return
        name = volume.source.name
        if cover < LEAST_COVER:
            raise InputError(
                f"{volume.source.path or name} has values in only {cover:.0%} of the mask. "
                "Give images that cover the same brain, or a mask of the part that they share."
            )
        self.warnings.append(
            f"{1 - cover:.0%} of the mask is background in {name}, and is labelled all the same. "
            "Check the mask."
            if volume is self.first
            else f"{name} covers only {cover:.0%} of the brain. The rest is labelled without it."
        )

    def _read(self, source: ImageSource, role: str) -> Volume:
        settings = self.settings
        volume = read_volume(
            source, role=role, volume=settings.volume, max_voxels=settings.max_voxels
        )
        self.sources.append(volume.source)
        return volume

    def _noted(self, volume: Volume) -> Volume:
        self.warnings += volume.warnings
        self.notes += volume.notes
        return volume

    def _on_grid(self, source: ImageSource, role: str, kind: Kind) -> Volume:
        return self._noted(onto_grid(self._read(source, role), self.grid, kind=kind))

    def _mask(self, source: ImageSource | None, role: str) -> Field | None:
        if source is None:
            return None
        return self.frame.field(as_mask(self._on_grid(source, role, "mask")))
