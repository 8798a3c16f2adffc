"""Step 1: read the images of one head, and lay them on the first one's grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mrseg.atlas.model import Atlas
from mrseg.image.foreground import Levelled, level
from mrseg.image.lattice import Array, Field
from mrseg.image.orientation import Frame
from mrseg.image.resampling import Kind
from mrseg.io.images.read import Volume, as_mask, read_volume
from mrseg.io.images.resample import onto_grid
from mrseg.io.parcellation import Parcellation, read_parcellation
from mrseg.io.results.names import stem_of
from mrseg.record import Source
from mrseg.settings import ImageSource, Inputs, Settings


@dataclass(frozen=True, eq=False)
class Origin:
    """What the outputs are named after and laid on."""

    stem: str
    first: Volume  # as read
    frame: Frame
    sources: tuple[Source, ...]

    @property
    def name(self) -> str:
        return self.first.source.path or self.first.source.name


class FurtherChannel(NamedTuple):
    own: Volume  # on its own grid, from which it is resampled if the head moved
    placed: Volume  # on the first image's, by the headers alone


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """Every input. Arrays and fields are in the standard axis order, volumes in their file's."""

    origin: Origin
    image: Levelled
    channels: tuple[FurtherChannel, ...]
    mask: Field | None
    exclude: Array | None
    priors: Mapping[str, Volume]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def read_regions(inputs: Inputs, settings: Settings, atlas: Atlas) -> Parcellation | None:
    if inputs.regions is None:
        return None
    return read_parcellation(inputs.regions, atlas, settings.max_voxels)


def read_scan(inputs: Inputs, settings: Settings) -> Scan:
    def read(source: ImageSource, role: str) -> Volume:
        return read_volume(
            source, role=role, volume=settings.volume, max_voxels=settings.max_voxels
        )

    def on_grid(source: ImageSource, role: str, kind: Kind) -> Volume:
        return onto_grid(read(source, role), first.grid, kind=kind)

    first = read(inputs.image, "image")
    frame = Frame(first.grid.shape, first.grid.affine)
    image = level(frame.field(first.data))
    others = [read(channel, "channel") for channel in inputs.channels]
    # Now, so that a channel that lies elsewhere is refused before any work is done.
    channels = [FurtherChannel(own, onto_grid(own, first.grid, kind="scan")) for own in others]
    mask = None if inputs.mask is None else on_grid(inputs.mask, "mask", "mask")
    exclude = None if inputs.exclude is None else on_grid(inputs.exclude, "exclude", "mask")
    priors = {name: on_grid(file, f"prior:{name}", "prior") for name, file in inputs.priors.items()}

    maps = [volume for volume in (mask, exclude, *priors.values()) if volume]
    sources = tuple(volume.source for volume in (first, *others, *maps))
    return Scan(
        origin=Origin(stem_of(inputs.image), first, frame, sources),
        image=image,
        channels=tuple(channels),
        mask=frame.field(as_mask(mask)) if mask else None,
        exclude=frame.view(as_mask(exclude)) if exclude else None,
        priors=priors,
        warnings=tuple(text for volume in (first, *maps) for text in volume.warnings),
        notes=tuple(text for volume in (first, *maps) for text in volume.notes),
    )
