"""A dark matplotlib figure that is laid out in pixels. Importing this imports matplotlib."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.transforms import Affine2D, Bbox, BboxBase, Transform, TransformedBbox
from PIL import Image

from mrseg._version import __version__
from mrseg.qa.text import printable, shorten

if TYPE_CHECKING:
    from mrseg.qa.figures.mosaic import Mosaic

WIDTH = 1600
MARGIN = 36
INK, FAINT, RULE, PANEL, ALERT = "#f2f4f7", "#9aa3af", "#39414d", "#14171c", "#ffc94d"
_DPI = 100
_HEADER = 84
_LINE, _MAX_LINES = 24, 16  # of warnings


class Sheet(Figure):
    """Places things by pixels from its top left, and shows itself in a notebook without pyplot."""

    @classmethod
    def headed(
        cls, title: str, subtitle: str, alerts: Sequence[str], *, body: int
    ) -> tuple[Sheet, int]:
        """A sheet with `body` pixels of room below its heading and warnings, and their top."""
        lines = _wrapped(alerts)
        band = len(lines) * _LINE + 20 if lines else 0
        top = _HEADER + band + 8
        sheet = cls(figsize=(WIDTH / _DPI, (top + body) / _DPI), dpi=_DPI, facecolor="black")
        sheet.set_layout_engine("none")
        FigureCanvasAgg(sheet)
        sheet.box(0, 0, WIDTH, _HEADER, PANEL)
        sheet.write(MARGIN, 30, shorten(title, 86), size=18)
        sheet.write(MARGIN, 62, shorten(subtitle, 135), color=FAINT)
        sheet.write(WIDTH - MARGIN, 32, f"mrseg {__version__}", ha="right")
        sheet.write(WIDTH - MARGIN, 62, "for research only", color=FAINT, ha="right")
        sheet.box(0, _HEADER, WIDTH, band, "#33270a")
        for position, line in enumerate(lines):
            sheet.write(MARGIN, _HEADER + 22 + position * _LINE, line, color=ALERT)
        return sheet, top

    @property
    def _pixels(self) -> Transform:
        width, height = self.get_size_inches() * _DPI
        return Affine2D().scale(1 / width, -1 / height).translate(0, 1) + self.transFigure

    def write(
        self, x: float, y: float, text: str, *, size: float = 12, color: str = INK, **style: Any
    ) -> None:
        """Text exactly as given: a dollar sign starts no formula."""
        style = {"va": "center_baseline", "family": "DejaVu Sans", "usetex": False, **style}
        self.text(
            x,
            y,
            printable(text),
            size=size,
            color=color,
            parse_math=False,
            transform=self._pixels,
            **style,
        )

    def box(self, x: float, y: float, width: float, height: float, color: str) -> None:
        self.add_artist(
            Rectangle((x, y), width, height, fc=color, lw=0, transform=self._pixels, zorder=-1)
        )

    def chart(self, x: float, y: float, width: float, height: float) -> Axes:
        """Axes with a baseline and no more."""
        across, down = self.get_size_inches() * _DPI
        axes = self.add_axes((x / across, 1 - (y + height) / down, width / across, height / down))
        axes.set_facecolor("none")
        axes.grid(False)
        axes.set_yticks([])
        for side, spine in axes.spines.items():
            spine.set(visible=side == "bottom", color=RULE)
        axes.tick_params(color=RULE, labelcolor=FAINT, labelsize=11)
        return axes

    def slices(self, mosaic: Mosaic, picture: Image.Image, *, top: int, sure: bool = True) -> None:
        """A composed mosaic with each row's sides marked; `sure`: the file says which is which."""
        left = (WIDTH - mosaic.width) // 2
        place = Bbox.from_extents(left, top + mosaic.height, left + mosaic.width, top)
        self.add_artist(_Picture(picture, TransformedBbox(place, self._pixels)))
        for x, y, side in mosaic.side_marks(known=sure):
            self.write(left + x, top + y, side, size=14, ha="center")

    def encoded(self, kind: str = "png") -> bytes:
        """The figure as a file of one of matplotlib's formats. A PNG is compressed for speed."""
        file = io.BytesIO()
        with warnings.catch_warnings():
            # A name in a script that the font lacks is drawn as boxes, which says it already.
            warnings.filterwarnings("ignore", message="Glyph .* missing|.*does not support")
            if kind == "png":
                canvas = FigureCanvasAgg(self)
                canvas.draw()
                picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
                picture.save(file, "PNG", compress_level=1)
            else:
                self.savefig(file, format=kind)
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded()


class _Picture(Artist):
    """Finished pixels, handed straight to the renderer: imshow would spend 0.1 s on them."""

    zorder = -2

    def __init__(self, picture: Image.Image, place: BboxBase) -> None:
        super().__init__()
        self._picture, self._place = picture, place

    def draw(self, renderer: Any) -> None:
        size = np.abs(self._place.size) * renderer.get_image_magnification()
        width, height = np.rint(size).astype(int)
        picture = self._picture.resize((max(1, width), max(1, height))).convert("RGBA")
        bottom_up = np.array(picture.transpose(Image.Transpose.FLIP_TOP_BOTTOM))
        context = renderer.new_gc()
        renderer.draw_image(context, round(self._place.xmin), round(self._place.ymin), bottom_up)
        context.restore()


def _wrapped(alerts: Sequence[str]) -> list[str]:
    lines = [
        line
        for alert in alerts
        for line in textwrap.wrap(alert, 165, initial_indent="⚠  ", subsequent_indent="     ")
    ]
    if len(lines) > _MAX_LINES:
        lines[_MAX_LINES - 1 :] = ["…  There are more warnings than fit here."]
    return lines
