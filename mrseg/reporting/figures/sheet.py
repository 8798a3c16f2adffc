"""A dark figure as a list of marks, laid out in pixels from its top left.

`raster.py` draws it for a saved result, and `sheet_figure.py` for those who want matplotlib's
figure, whose import alone would take longer than the drawing.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrseg._version import __version__
from mrseg.qa.text import printable, shorten

if TYPE_CHECKING:
    from PIL import Image

    from mrseg.reporting.figures.mosaic import Mosaic

WIDTH = 1600
MARGIN = 36
DPI = 100
INK, FAINT, RULE, PANEL, ALERT = "#f2f4f7", "#9aa3af", "#39414d", "#14171c", "#ffc94d"
_HEADER = 84
_LINE, _MAX_LINES = 24, 16  # of warnings
_MIDDLE = 0.38  # of a line of text above its baseline, as a share of its size

Alignment = Literal["left", "center", "right"]


class Box(NamedTuple):
    """A box is a filled rectangle, with its edges in pixels."""

    left: int
    top: int
    right: int
    bottom: int
    color: str


class Picture(NamedTuple):
    """A picture is an image with the place of its top left corner, in pixels."""

    left: int
    top: int
    image: Image.Image


class Curve(NamedTuple):
    """A curve is a line through points, with its width in pixels."""

    points: NDArray[Any]  # (n, 2); NaN lifts the pen
    width: float
    color: str


class Text(NamedTuple):
    """A text is one line of words, with the place of its baseline in pixels."""

    x: float
    baseline: float
    text: str
    size: float  # in points
    color: str
    align: Alignment


@dataclass(frozen=True)
class Sheet:
    """A sheet lists a figure's marks: boxes lie lowest, then pictures, curves and texts."""

    height: int
    boxes: list[Box] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    texts: list[Text] = field(default_factory=list)

    @classmethod
    def headed(
        cls, title: str, subtitle: str, alerts: Sequence[str], *, body: int
    ) -> tuple[Sheet, int]:
        """Return a sheet with a heading and warnings, and the top of the `body` pixels below."""
        lines = _wrapped(alerts)
        band = len(lines) * _LINE + 20 if lines else 0
        top = _HEADER + band + 8
        sheet = cls(top + body)
        sheet.box(0, 0, WIDTH, _HEADER, PANEL)
        sheet.write(MARGIN, 30, shorten(title, 86), size=18)
        sheet.write(MARGIN, 62, shorten(subtitle, 135), color=FAINT)
        sheet.write(WIDTH - MARGIN, 32, f"mrseg {__version__}", ha="right")
        sheet.write(WIDTH - MARGIN, 62, "for research only", color=FAINT, ha="right")
        sheet.box(0, _HEADER, WIDTH, band, "#33270a")
        for position, line in enumerate(lines):
            sheet.write(MARGIN, _HEADER + 22 + position * _LINE, line, color=ALERT)
        return sheet, top

    def write(
        self,
        x: float,
        y: float,
        text: str,
        *,
        size: float = 12,
        color: str = INK,
        ha: Alignment = "left",
    ) -> None:
        """Add one line of text, exactly as given, with its middle at the height `y`."""
        baseline = y + _MIDDLE * size * DPI / 72
        self.texts.append(Text(x, baseline, printable(text), size, color, ha))

    def box(self, x: float, y: float, width: float, height: float, color: str) -> None:
        """Add a filled rectangle with its top left corner at `x` and `y`, unless it is empty."""
        box = Box(round(x), round(y), round(x + width), round(y + height), color)
        if box.right > box.left and box.bottom > box.top:
            self.boxes.append(box)

    def curve(
        self, x: NDArray[Any], y: NDArray[Any], color: str, *, width: float, dashed: bool = False
    ) -> None:
        """Add a solid or dashed line through these points."""
        if dashed:
            along = np.r_[0, np.hypot(np.diff(x), np.diff(y)).cumsum()]
            steps = np.arange(0, along[-1], 2)
            x, y = np.interp(steps, along, x), np.interp(steps, along, y)
            y[3::4] = np.nan
        self.curves.append(Curve(np.column_stack([x, y]), width, color))

    def axis(self, x: float, y: float, width: float, low: float, high: float) -> None:
        """Add a horizontal axis from `low` to `high`, with round numbers beneath it."""
        self.box(x, y, width, 1, RULE)
        for value in round_numbers(low, high):
            place = x + width * (value - low) / (high - low)
            self.box(place, y, 1, 6, RULE)
            self.write(place, y + 16, f"{value:g}", size=11, color=FAINT, ha="center")

    def slices(self, mosaic: Mosaic, picture: Image.Image, *, top: int, sure: bool = True) -> None:
        """Add a mosaic's picture with each row's sides named, with a "?" unless `sure` of them."""
        left = (WIDTH - mosaic.width) // 2
        self.pictures.append(Picture(left, top, picture))
        for x, y, side in mosaic.side_marks(known=sure):
            self.write(left + x, top + y, side, size=14, ha="center")


def round_numbers(low: float, high: float) -> list[float]:
    """Return up to seven round numbers, evenly spaced, between `low` and `high`.

    >>> round_numbers(-7, 431)
    [0, 100, 200, 300, 400]
    """
    least = (high - low) / 6
    if not 0 < least < math.inf:
        return []
    unit = 10 ** math.floor(math.log10(least))
    step = next(unit * factor for factor in (1, 2, 2.5, 5, 10) if unit * factor >= least)
    return [step * n for n in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]


def _wrapped(alerts: Sequence[str]) -> list[str]:
    """Return warnings broken into lines that fit the sheet, and cut short if they are too many."""
    lines = [
        line
        for alert in alerts
        for line in textwrap.wrap(alert, 165, initial_indent="⚠  ", subsequent_indent="     ")
    ]
    if len(lines) > _MAX_LINES:
        lines[_MAX_LINES - 1 :] = ["…  There are more warnings than fit here."]
    return lines
