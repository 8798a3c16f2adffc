"""The figure of a comparison: both label images, and where they differ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mrseg.qa.comparison.table import HEADINGS, LabelComparison, cells_of
from mrseg.qa.text import shorten
from mrseg.reporting.colors import class_colors, rgb
from mrseg.reporting.figures.mosaic import Cut, arrange
from mrseg.reporting.figures.paint import OPACITY, Scene, tint
from mrseg.reporting.figures.sheet import FAINT, MARGIN, PANEL, WIDTH, Sheet
from mrseg.reporting.figures.slices import Plane, Upright, take
from mrseg.warning_codes import codes_of, sides_are_known

if TYPE_CHECKING:
    from PIL import Image

    from mrseg.io.images.read import Volume

_KINDS = {
    "different labels": "#ffe14d",
    "labelled in A only": "#d0308f",
    "labelled in B only": "#20c0f0",
}
_LAYERS = ("A", "B", "difference")
_MAX_LISTED = 10
_CAPTIONS, _LINE = 26, 28


def draw_difference(
    a: Volume,
    b: Volume,
    scan: Volume | None,
    *,
    entries: Sequence[LabelComparison],
    title: str,
    agreement: float,
    warnings: Sequence[str],
) -> Sheet:
    """Return the figure of two label images side by side, with their differences and scores."""
    anatomy = Upright(a.grid)
    scene = Scene(
        anatomy,
        labels=a.data,
        colors=(),
        mask=(a.data != 0) | (b.data != 0),
        scan=None if scan is None else scan.data,
    )
    turned = {"A": anatomy.turn(a.data), "B": anatomy.turn(b.data)}
    differs = turned["A"] != turned["B"]
    rows = [
        [
            Cut(scene.frame(plane), index, layer)
            for index in _worst_slices(scene, differs, plane)
            for layer in _LAYERS
        ]
        for plane in scene.planes
    ]
    mosaic = arrange(rows, width=WIDTH - 2 * MARGIN, max_height=860)
    numbers = [entry.label for entry in entries]
    colors = class_colors([entry.name or "" for entry in entries])
    palette = np.array([rgb(color) for color in colors])

    def picture(cut: Cut) -> Image.Image:
        """Draw one slice of A, of B, or of their difference, as the cut's layer says."""
        slices = {side: take(turned[side], cut.frame.plane, cut.index) for side in turned}
        grey = scene.grey(cut.frame.plane, cut.index)
        if cut.layer == "difference":
            if scan is None:
                grey = (slices["A"] != 0) * (
                    70 + 110 * np.searchsorted(numbers, slices["A"]) / len(numbers)
                )
            pixels = _differences(0.7 * grey, slices["A"], slices["B"])
        else:
            labels = slices[cut.layer]
            colours = palette.take(np.searchsorted(numbers, labels), axis=0, mode="clip")
            pixels = tint(grey, colours, (labels != 0) * (0.85 if scan is None else OPACITY))
        return cut.frame.show(pixels, mosaic.scale)

    panel = 64 + _LINE * max(len(_KINDS), min(len(numbers), _MAX_LISTED + 1))
    sheet, top = Sheet.headed(
        title,
        f"{agreement:.1%} of the labelled voxels agree  ·  "
        "the slices that differ most are shown  ·  volumes count labelled voxels",
        warnings,
        body=_CAPTIONS + mosaic.height + 8 + panel,
    )
    for tile in mosaic.rows[0]:
        middle = MARGIN + tile.left + tile.width / 2
        sheet.write(middle, top + _CAPTIONS / 2, tile.cut.layer, color=FAINT, ha="center")
    sure = sides_are_known(codes_of((*a.warnings, *b.warnings)))
    sheet.slices(mosaic, mosaic.compose(picture), top=top + _CAPTIONS, sure=sure)
    top += _CAPTIONS + mosaic.height + 8
    sheet.box(0, top, WIDTH, panel, PANEL)
    _draw_table(sheet, entries, colors, top)
    return sheet


def _worst_slices(scene: Scene, differs: NDArray[Any], plane: Plane) -> list[int]:
    """Return the slice with most differences, and the worst of those well away from it."""
    counts = differs.sum(axis=(plane.across, plane.up))
    first, last = scene.spans[plane.through]
    worst = int(counts.argmax()) if counts.any() else scene.slice_at(plane, 0.45)
    away = np.abs(np.arange(len(counts)) - worst) > (last - first) / 6
    others = counts * away
    return sorted({worst, int(others.argmax()) if others.any() else scene.slice_at(plane, 0.75)})


def _differences(grey: NDArray[Any], a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Return a grey slice with each voxel where the labels differ coloured by how they do."""
    kinds = np.select([b == 0, a == 0], [1, 2], default=0)
    return tint(grey, np.array([rgb(color) for color in _KINDS.values()])[kinds], a != b)


def _draw_table(
    sheet: Sheet, entries: Sequence[LabelComparison], colors: tuple[str, ...], top: int
) -> None:
    """Draw each label's scores, or the lowest ten, and the key to the differences' colours."""
    listed = list(zip(entries, colors, strict=True))
    if len(listed) > _MAX_LISTED:
        remark = f"The {_MAX_LISTED} lowest Dice scores of {len(listed)} labels"
        sheet.write(MARGIN, top + 28 + _LINE * (_MAX_LISTED + 1), remark, color=FAINT)
        listed = sorted(listed, key=lambda pair: pair[0].dice)[:_MAX_LISTED]

    def write_line(y: int, cells: tuple[str, ...], **style: Any) -> None:
        """Write one line of the table with its middle at the height `y`."""
        sheet.write(MARGIN + 28, y, shorten(cells[0], 24), **style)
        for column, cell in enumerate(cells[1:]):
            sheet.write(370 + 120 * column, y, cell, ha="right", **style)

    write_line(top + 28, HEADINGS, color=FAINT)
    for line, (entry, color) in enumerate(listed, 1):
        sheet.box(MARGIN, top + 20 + _LINE * line, 16, 16, color)
        write_line(top + 28 + _LINE * line, cells_of(entry))
    sheet.write(1340, top + 28, "difference", color=FAINT)
    for line, (kind, color) in enumerate(_KINDS.items(), 1):
        sheet.box(1340, top + 20 + _LINE * line, 16, 16, color)
        sheet.write(1368, top + 28 + _LINE * line, kind)
