"""The parcels and the surfaces on slices, and the thickness on each inflated hemisphere."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mrseg.image.lattice import Array
from mrseg.io.images.grid import voxels_of
from mrseg.reporting.colors import SURFACES, rgb
from mrseg.reporting.figures.mosaic import Cut
from mrseg.reporting.figures.paint import Scene, tint
from mrseg.reporting.figures.slices import AXIAL, CORONAL, SAGITTAL, take
from mrseg.reporting.figures.surfaces import Outline, side_view

if TYPE_CHECKING:
    from mrseg.record import Record

_SLICES = (AXIAL, 0.3), (AXIAL, 0.6), (AXIAL, 0.9), (CORONAL, 0.46), (CORONAL, 0.7), (SAGITTAL, 0.4)
# Each view's hemisphere, and whether it is seen from the left.
_VIEWS = {
    "left lateral": ("left", True),
    "left medial": ("left", False),
    "right medial": ("right", True),
    "right lateral": ("right", False),
}
_SURFACE_SLICES = (AXIAL, 0.5), (CORONAL, 0.18), (CORONAL, 0.6), (SAGITTAL, 0.2)
_OPACITY = 0.75
_THICKNESS_MM = 1, 2, 3, 4, 5
_SCALE = np.array([rgb(c) for c in ("#3b1c8c", "#2a8fbd", "#6fcf5a", "#ffd83d", "#f0452b")])
_SULCUS, _GYRUS = 130, 170  # the greys beneath the colours, and of the medial wall


class CortexPictures:
    """This draws a result's cortical parcels, surfaces and thickness."""

    def __init__(self, record: Record, scene: Scene) -> None:
        assert record.parcels is not None
        self._record, self._scene = record, scene
        self.regions = scene.anatomy.turn(voxels_of(record.parcels))
        self._palette = np.zeros((max(p.index for p in record.parcel_table) + 1, 3))
        for parcel in record.parcel_table:
            self._palette[parcel.index] = rgb(parcel.color)

    def slices(self, *, for_surfaces: bool = False) -> list[Cut]:
        """Return the slices on which the parcels are shown, or the fewer ones for the surfaces."""
        scene, chosen = self._scene, _SURFACE_SLICES if for_surfaces else _SLICES
        return [Cut(scene.frame(plane), scene.slice_at(plane, part)) for plane, part in chosen]

    def views(self) -> list[Cut]:
        """Return the lateral and medial views of the hemispheres, or slices without a mesh."""
        if not (sides := self._record.surfaces):
            return self.slices()
        frame = self._scene.frame(SAGITTAL)
        turned = replace(frame, plane=replace(SAGITTAL, sides=("A", "P")))
        return [
            Cut(turned if from_left else frame, 0, name)
            for name, (side, from_left) in _VIEWS.items()
            if side in sides
        ]

    def surfaces(self, cut: Cut, scale: float, opacity: float) -> Image.Image:
        """Draw one slice of the scan with the white and the pial surface as lines."""
        bare = self._scene.picture(cut.frame, cut.index, scale, opacity=0)
        picture = bare.copy()
        for color, outline in self._outlines.items() if opacity else ():
            picture.paste(rgb(color), mask=outline.lines(cut, scale))
        return Image.blend(bare, picture, opacity)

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
        own = self._record.surfaces[side]
        grey = np.where(own.curvature > 0, _SULCUS, _GYRUS)[:, None]
        colors = grey + (opacity * (own.parcels > 0))[:, None] * (_colors(own.thickness) - grey)
        picture = side_view(own.inflated, colors, cut.frame.size(scale), from_left)
        font = ImageFont.load_default(14)
        ImageDraw.Draw(picture).text((picture.width / 2, 4), cut.layer, font=font, anchor="mt")
        return _with_scale(picture)

    @cached_property
    def _outlines(self) -> dict[str, Outline]:
        """Return the white and the pial surfaces of both sides, by the colour of their lines."""
        sides, anatomy = self._record.surfaces.values(), self._scene.anatomy
        return {
            color: Outline([(getattr(own, name), own.faces) for own in sides], anatomy)
            for name, color in SURFACES.items()
        }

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
