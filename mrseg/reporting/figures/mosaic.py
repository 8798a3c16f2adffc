"""Lays slices out in rows, all at one scale."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from PIL import Image, ImageDraw, ImageFont, ImageOps

from mrseg.reporting.figures.paint import Panel, Scene
from mrseg.reporting.figures.slices import AXIAL, CORONAL, SAGITTAL, Plane

# Fractions of the mask's volume below each slice, the most telling first. They pass through the
# deep grey nuclei, the ventricles and the cerebellum, and miss the midline, which is mostly fluid.
_QUANTILES = {
    AXIAL: (0.5, 0.09, 0.3, 0.68, 0.9),
    CORONAL: (0.63, 0.18, 0.46, 0.88, 0.32),
    SAGITTAL: (0.45, 0.12, 0.73, 0.92, 0.28),
}
_SIDE = 24


@dataclass(frozen=True)
class Cut:
    """A cut is one slice to show, with the part of it that is in view."""

    frame: Panel
    index: int
    layer: str = "labels"  # what to show in it, where a mosaic shows several things


@dataclass(frozen=True)
class Tile:
    """A tile says where a cut lies in a mosaic, in pixels from its top left."""

    cut: Cut
    left: int
    top: int
    width: int
    height: int


@dataclass(frozen=True)
class Mosaic:
    """A mosaic is a layout of slices in rows, all at one scale."""

    rows: tuple[tuple[Tile, ...], ...]
    width: int
    height: int
    scale: float  # pixels a mm

    def compose(self, picture: Callable[[Cut], Image.Image]) -> Image.Image:
        """Return one picture of all the tiles, each drawn by the function `picture`."""
        sheet = Image.new("RGB", (self.width, self.height))
        for row in self.rows:
            for tile in row:
                sheet.paste(picture(tile.cut), (tile.left, tile.top))
        return sheet

    def side_marks(self, *, known: bool) -> Iterator[tuple[float, float, str]]:
        """Yield the x, y and letter (L, R, P or A) to write at each end of a run of slices."""
        mark = "" if known else "?"
        for row in self.rows:
            for plane, run in groupby(row, key=lambda tile: tile.cut.frame.plane):
                tiles = list(run)
                first, last = tiles[0], tiles[-1]
                # Between two runs there is no margin, so the marks move into the slices' corners.
                shift, y = (12, first.height / 2) if len(tiles) == len(row) else (-12, 14)
                yield first.left - shift, first.top + y, plane.sides[0] + mark
                yield last.left + last.width + shift, first.top + y, plane.sides[1] + mark

    def with_sides(self, picture: Image.Image, *, known: bool) -> Image.Image:
        """Return the composed picture between margins that name each row's sides."""

        picture = ImageOps.expand(picture, (_SIDE, 0))
        pen, font = ImageDraw.Draw(picture), ImageFont.load_default(18)
        for x, y, side in self.side_marks(known=known):
            pen.text((_SIDE + x, y), side, font=font, anchor="mm")
        return picture


def key_cut(scene: Scene, plane: Plane) -> Cut:
    """Return the one slice of this plane that shows most of the brain's anatomy."""
    return cuts_through(scene, plane, 1)[0]


def cuts_through(scene: Scene, plane: Plane, count: int) -> list[Cut]:
    """Return up to `count` (at most 5) different slices through the brain, in order."""
    frame = scene.frame(plane)
    indices = sorted({scene.slice_at(plane, part) for part in _QUANTILES[plane][:count]})
    return [Cut(frame, index) for index in indices]


def arrange(rows: Sequence[Sequence[Cut]], *, width: int, max_height: int) -> Mosaic:
    """Return the largest mosaic of these rows that fits, each spread evenly over the width."""
    widest = max(sum(cut.frame.extent[0] for cut in row) for row in rows)
    tall = sum(max(cut.frame.extent[1] for cut in row) for row in rows)
    scale = float(min(width / widest, max_height / tall))
    placed, top = [], 0
    for row in rows:
        sizes = [cut.frame.size(scale) for cut in row]
        height = max(size[1] for size in sizes)
        gap = (width - sum(size[0] for size in sizes)) / len(row)
        tiles, left = [], gap / 2
        for cut, size in zip(row, sizes, strict=True):
            tiles.append(Tile(cut, round(left), top + (height - size[1]) // 2, *size))
            left += size[0] + gap
        placed.append(tuple(tiles))
        top += height
    return Mosaic(tuple(placed), width, top, scale)
