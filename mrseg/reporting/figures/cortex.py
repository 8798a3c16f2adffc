"""The parcels on slices, and the thickness on each hemisphere from the side and from the middle."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mrseg.image.boxes import bounding_box
from mrseg.image.lattice import Array, Field
from mrseg.io.images.grid import voxels_of
from mrseg.reporting.colors import rgb
from mrseg.reporting.figures.mosaic import Cut
from mrseg.reporting.figures.paint import Scene, tint
from mrseg.reporting.figures.slices import AXIAL, CORONAL, SAGITTAL, take

if TYPE_CHECKING:
    from mrseg.record import Record

_SLICES = (AXIAL, 0.3), (AXIAL, 0.6), (AXIAL, 0.9), (CORONAL, 0.46), (CORONAL, 0.7), (SAGITTAL, 0.4)
# Each view's hemisphere, and whether it is seen from the left.
_VIEWS = {
    "left side": ("Left", True),
    "left middle": ("Left", False),
    "right middle": ("Right", True),
    "right side": ("Right", False),
}
_OPACITY = 0.75
_THICKNESS_MM = 1, 2, 3, 4, 5
_SCALE = np.array([rgb(c) for c in ("#3b1c8c", "#2a8fbd", "#6fcf5a", "#ffd83d", "#f0452b")])
_WALL = 150  # the grey of what is not cortex


class CortexPictures:
    """This draws a result's cortical parcels and thickness."""

    def __init__(self, record: Record, scene: Scene) -> None:
        assert record.parcels is not None
        self._record, self._scene = record, scene
        self.regions = scene.anatomy.turn(voxels_of(record.parcels))
        self._palette = np.zeros((max(p.index for p in record.parcel_table) + 1, 3))
        for parcel in record.parcel_table:
            self._palette[parcel.index] = rgb(parcel.color)

    def slices(self) -> list[Cut]:
        """Return the six slices on which the parcels are shown."""
        scene = self._scene
        return [Cut(scene.frame(plane), scene.slice_at(plane, part)) for plane, part in _SLICES]

    def views(self) -> list[Cut]:
        """Return the four views of the hemispheres, each from the side and from the middle."""
        frame = self._scene.frame(SAGITTAL)
        turned = replace(frame, plane=replace(SAGITTAL, sides=("A", "P")))
        return [Cut(turned if left else frame, 0, name) for name, (_, left) in _VIEWS.items()]

    def parcels(self, cut: Cut, scale: float, opacity: float) -> Image.Image:
        """Draw one slice with each parcel in its colour."""
        codes = take(self.regions, cut.frame.plane, cut.index).astype(np.intp)
        return self._slice(cut, scale, self._palette.take(codes, 0, mode="clip"), opacity)

    def thickness(self, cut: Cut, scale: float, opacity: float) -> Image.Image:
        """Draw the thickness in colour with its scale, on one of the `views` or on a slice."""
        if cut.layer not in _VIEWS:
            colors = _colors(take(self._thickness, cut.frame.plane, cut.index))
            return _with_scale(self._slice(cut, scale, colors, opacity))
        side, from_left = _VIEWS[cut.layer]
        picture = cut.frame.show(self._rendered(side, from_left, opacity), scale)
        if from_left:
            picture = picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        font = ImageFont.load_default(14)
        ImageDraw.Draw(picture).text((picture.width / 2, 4), cut.layer, font=font, anchor="mt")
        return _with_scale(picture)

    @cached_property
    def _thickness(self) -> Array:
        """Return the map of thickness in mm, in the scene's order of axes."""
        assert self._record.thickness is not None
        return self._scene.anatomy.turn(voxels_of(self._record.thickness))

    def _slice(self, cut: Cut, scale: float, colors: Array, opacity: float) -> Image.Image:
        """Draw one slice of the scan with these colours over its cortex."""
        plane = cut.frame.plane
        weight = _OPACITY * opacity * (take(self.regions, plane, cut.index) > 0)
        return cut.frame.show(tint(self._scene.grey(plane, cut.index), colors, weight), scale)

    def _rendered(self, side: str, from_left: bool, opacity: float) -> Array:
        """Return a shaded view of a hemisphere from the left or right, coloured by thickness."""
        assert self._record.structures is not None
        codes = [
            entry.index
            for entry in self._record.structure_table
            if entry.name.startswith(side) and "Cerebellum" not in entry.name
        ]
        box, ahead = bounding_box(self.regions > 0, 2), np.s_[:: 1 if from_left else -1]
        structures = self._scene.anatomy.turn(voxels_of(self._record.structures))
        solid = np.isin(structures[box][ahead], codes, kind="table")
        smooth = Field(solid, self._scene.anatomy.affine).blurred(1.0).data
        inside = (smooth > 0.6) & solid
        first, (across, up) = inside.argmax(axis=0), np.indices(solid.shape[1:])
        padded = np.pad(smooth, 1)
        at = np.array([first, across, up]) + 1
        steps = np.eye(3, dtype=int)[..., None, None]
        slopes = np.array([padded[tuple(at + step)] - padded[tuple(at - step)] for step in steps])
        light = 0.3 + 0.7 * np.maximum(slopes[0], 0) / (np.linalg.norm(slopes, axis=0) + 1e-6)

        mm = self._thickness[box][ahead][first, across, up]
        colors = _WALL + (opacity * (mm > 0))[..., None] * (_colors(mm) - _WALL)
        picture = np.zeros((*self.regions.shape[1:], 3), np.uint8)
        picture[box[1:]] = colors * (light * inside.any(axis=0))[..., None]
        return picture.swapaxes(0, 1)


def _colors(mm: Array) -> Array:
    """Return the RGB colour of each thickness in mm."""
    return np.stack([np.interp(mm, _THICKNESS_MM, channel) for channel in _SCALE.T], axis=-1)


def _with_scale(picture: Image.Image) -> Image.Image:
    """Draw the colour scale of thickness at the foot of a picture, and return the picture."""
    width, first, last = 120, _THICKNESS_MM[0], _THICKNESS_MM[-1]
    left, top = (picture.width - width) // 2, picture.height - 26
    bar = _colors(np.linspace(first, last, width)[None]).astype(np.uint8)
    picture.paste(Image.fromarray(bar).resize((width, 8)), (left, top))
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(12)
    for mm in _THICKNESS_MM:
        x = left + width * (mm - first) / (last - first)
        pen.text((x - 3, top + 10), f"{mm} mm" if mm == last else str(mm), font=font)
    return picture
