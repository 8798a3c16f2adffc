"""A sheet as a matplotlib figure, whose text and curves stay vectors. This imports matplotlib."""

from __future__ import annotations

import io
import warnings
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.transforms import Bbox, BboxBase, TransformedBbox
from PIL import Image

from mrseg.reporting.figures.raster import encoded
from mrseg.reporting.figures.sheet import DPI, WIDTH, Sheet


class SheetFigure(Figure):
    """This matplotlib figure is drawn from a sheet, and shows in a notebook without pyplot."""

    @classmethod
    def of(cls, sheet: Sheet) -> SheetFigure:
        """Return a figure with all of a sheet's marks."""
        figure = cls(figsize=(WIDTH / DPI, sheet.height / DPI), dpi=DPI, facecolor="black")
        figure.set_layout_engine("none")
        FigureCanvasAgg(figure)
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(sheet.height, 0))
        axes.set_axis_off()
        for left, top, right, bottom, color in sheet.boxes:
            axes.add_artist(Rectangle((left, top), right - left, bottom - top, fc=color, lw=0))
        for left, top, image in sheet.pictures:
            place = Bbox.from_extents(left, top + image.height, left + image.width, top)
            axes.add_artist(_Picture(image, TransformedBbox(place, axes.transData)))
        for points, width, color in sheet.curves:
            axes.plot(*points.T, color=color, lw=width * 72 / DPI, ls="-", solid_capstyle="butt")
        for x, baseline, text, size, color, align in sheet.texts:
            figure.text(
                x,
                baseline,
                text,
                size=size,
                color=color,
                ha=align,
                va="baseline",
                family="DejaVu Sans",
                usetex=False,
                parse_math=False,  # a dollar sign starts no formula
                transform=axes.transData,
            )
        return figure

    def encoded(self, kind: str = "png") -> bytes:
        """Return the figure as the bytes of a file, in a format such as "png", "pdf" or "svg"."""
        with warnings.catch_warnings():
            # A name in a script that the font lacks is drawn as boxes, which says it already.
            warnings.filterwarnings("ignore", message="Glyph .* missing|.*does not support")
            if kind == "png":
                canvas = FigureCanvasAgg(self)
                canvas.draw()
                return encoded(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
            file = io.BytesIO()
            self.savefig(file, format=kind)
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        """Return the figure as the PNG that a notebook shows."""
        return self.encoded()


class _Picture(Artist):
    """This artist hands finished pixels to the renderer, which saves the 0.1 s of imshow."""

    zorder = 1.5  # over boxes, under curves

    def __init__(self, picture: Image.Image, place: BboxBase) -> None:
        super().__init__()
        self._picture, self._place = picture, place

    def draw(self, renderer: Any) -> None:
        """Draw the picture at its place, resized to the renderer's resolution."""
        size = np.abs(self._place.size) * renderer.get_image_magnification()
        width, height = np.rint(size).astype(int)
        picture = self._picture.resize((max(1, width), max(1, height))).convert("RGBA")
        bottom_up = np.array(picture.transpose(Image.Transpose.FLIP_TOP_BOTTOM))
        context = renderer.new_gc()
        renderer.draw_image(context, round(self._place.xmin), round(self._place.ymin), bottom_up)
        context.restore()
