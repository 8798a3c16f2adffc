"""Slices close enough to show whether an outline follows the hippocampus."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mrseg.qa.twins import kind_of
from mrseg.record import Record
from mrseg.reporting.figures.details import Detail
from mrseg.reporting.figures.mosaic import Cut
from mrseg.reporting.figures.paint import Scene
from mrseg.reporting.figures.slices import CORONAL, SAGITTAL, Plane
from mrseg.warning_codes import sides_are_known

# The border with the amygdala is the hardest. Any further outline would hide the others.
OUTLINED = "Hippocampus", "Amygdala"
_ALONG = {"head": 0.8, "body": 0.4, "tail": 0.12}  # the share of its volume behind each slice
_CAPTION = "Each hippocampus in coronal slices and along its length, with the amygdala"
_ACROSS_MM, _LENGTH_MM = 42.0, 60.0
_BAR = 34  # pixels, behind a slice's title
# What lies at a picture's left and right. "L" and "R" would be read as the hippocampus's side.
_EDGES = {"Left": ("lateral", "medial"), "Right": ("medial", "lateral")}


def hippocampi(details: Sequence[Detail], record: Record) -> Iterator[Detail]:
    """Yield a detail with close views of both hippocampi, if the result has structures."""
    table, doubt = record.structure_table, "" if sides_are_known(record.warning_codes) else "?"
    codes = {each.name: each.index for each in table}
    colors = {each.index: each.color for each in table if kind_of(each.name) in OUTLINED}
    for detail in (each for each in details if each.name == "structures"):
        cuts: list[Cut] = []
        for side, edges in _EDGES.items():
            voxels = np.argwhere(detail.regions == codes.get(f"{side}-Hippocampus", -1))
            if len(voxels):
                cuts += _cuts(detail.scene, voxels, f"{side}{doubt} hippocampus", edges)
        if cuts:
            outlined = replace(detail, name="hippocampi", caption=_CAPTION, colors=colors)
            yield replace(outlined, cuts=cuts, painter=partial(_titled, outlined))


def _titled(detail: Detail, cut: Cut, scale: float, opacity: float) -> Image.Image:
    """Draw one slice with its outlines, its title, and what lies at its two edges."""
    picture = detail.picture(cut, scale, opacity=opacity)
    pen, font, (width, height) = ImageDraw.Draw(picture), ImageFont.load_default(22), picture.size
    pen.rectangle((0, 0, width, _BAR), "black")
    pen.text((width / 2, _BAR - 8), cut.layer, font=font, anchor="ms")
    write = partial(pen.text, font=font, stroke_width=1, stroke_fill="black")
    write((8, height - 8), cut.frame.plane.sides[0], anchor="ls")
    write((width - 8, height - 8), cut.frame.plane.sides[1], anchor="rs")
    return picture


def _cuts(scene: Scene, voxels: np.ndarray, name: str, edges: tuple[str, str]) -> Iterator[Cut]:
    """Yield the coronal slices of the hippocampus with these voxels, and then a sagittal one."""
    for part, share in _ALONG.items():
        cut = _cut(scene, voxels, replace(CORONAL, sides=edges), share, _ACROSS_MM)
        yield replace(cut, layer=f"{name}: {part}")
    along = replace(SAGITTAL, sides=("posterior", "anterior"))
    yield replace(_cut(scene, voxels, along, 0.5, _LENGTH_MM), layer=f"{name}: sagittal")


def _cut(scene: Scene, voxels: np.ndarray, plane: Plane, share: float, width: float) -> Cut:
    """Return a view `width` mm wide of the slice below which `share` of these voxels lie."""
    index = int(np.quantile(voxels[:, plane.through], share, method="nearest"))
    seen = voxels[voxels[:, plane.through] == index][:, [plane.across, plane.up]]
    frame = scene.frame(plane)
    centre = frame.to_mm @ (seen.min(axis=0) + seen.max(axis=0)) / 2
    return Cut(replace(frame, centre=centre, extent=np.array([width, _ACROSS_MM])), index)
