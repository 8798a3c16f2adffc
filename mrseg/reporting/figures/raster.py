"""A sheet as a PNG file, drawn with Pillow."""

from __future__ import annotations

import io
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mrseg.reporting.figures.sheet import DPI, WIDTH, Curve, Sheet

_ANCHORS = {"left": "ls", "center": "ms", "right": "rs"}
_FINER = 3  # Pillow's lines are jagged, so they are drawn this much larger and then shrunk


def png_of(sheet: Sheet) -> bytes:
    """Draw a sheet's marks, and return the picture as the bytes of a PNG file."""
    page = Image.new("RGB", (WIDTH, sheet.height))
    for box in sheet.boxes:
        page.paste(box.color, (box.left, box.top, box.right, box.bottom))
    for picture in sheet.pictures:
        page.paste(picture.image, (picture.left, picture.top))
    for curve in sheet.curves:
        _draw_curve(page, curve)
    pen = ImageDraw.Draw(page)
    for x, baseline, text, size, color, align in sheet.texts:
        pen.text((round(x), round(baseline)), text, color, _font(size), _ANCHORS[align])
    return encoded(page)


def encoded(picture: Image.Image) -> bytes:
    """Return a picture as the bytes of a PNG file, compressed lightly for speed."""
    file = io.BytesIO()
    picture.save(file, "PNG", compress_level=1)  # higher levels take longer than the drawing
    return file.getvalue()


def _draw_curve(page: Image.Image, curve: Curve) -> None:
    """Draw a curve on the page with smooth edges, and with a gap at each NaN."""
    drawn = np.isfinite(curve.points).all(axis=1)
    if not drawn.any():
        return
    corner = np.floor(curve.points[drawn].min(axis=0) - curve.width)
    width, height = np.ceil(curve.points[drawn].max(axis=0) + curve.width - corner).astype(int)
    cover = Image.new("L", (_FINER * width, _FINER * height))
    pen, points = ImageDraw.Draw(cover), _FINER * (curve.points - corner)
    for start, stop in np.flatnonzero(np.diff(drawn, prepend=False, append=False)).reshape(-1, 2):
        pen.line(points[start:stop].ravel().tolist(), 255, round(_FINER * curve.width))
    page.paste(curve.color, (int(corner[0]), int(corner[1])), cover.reduce(_FINER))


@cache
def _font(points: float) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Return matplotlib's font at this size without importing matplotlib, or else Pillow's own."""
    package = find_spec("matplotlib")
    folder = Path((package and package.origin) or "").parent / "mpl-data/fonts/ttf"
    size = points * DPI / 72
    try:
        return ImageFont.truetype(
            str(folder / "DejaVuSans.ttf"), size, layout_engine=ImageFont.Layout.BASIC
        )
    except OSError:
        return ImageFont.load_default(size)
