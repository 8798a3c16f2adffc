"""Class colours that stay apart under the three kinds of colour blindness."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrseg.record import HYPOINTENSITIES, LESION, TISSUES, Structure

__all__ = ["class_colors"]

EXCLUDED = "#b0179b"
EDGE = "#4dffc3"
INTRACRANIAL = "#c08cff"
SURFACES = {"white": "#ffe030", "pial": "#ff4040"}
SURFACE_LEGEND = {f"{name} surface": color for name, color in SURFACES.items()}

_RED, _ABNORMAL = "#b02020", "#66ff33"
# The first three are CSF, GM and WM. Each later one is about the farthest from those before it,
# and from EXCLUDED, under simulated protanopia, deuteranopia and tritanopia.
_DISTINCT = ("#3a96e8", "#e2702d", "#f8eab0", "#b08070", "#20f0f0", "#b0f060", _RED, "#804060")
# More classes than that cannot be told apart by hue, so they rise in lightness (after viridis).
_RAMP = ("#463480", "#365d8d", "#27808e", "#1fa287", "#4cc26c", "#a0da39", "#fde725")


def class_colors(names: Sequence[str]) -> tuple[str, ...]:
    """Return a different "#rrggbb" for each class. Up to eight, each tissue has a fixed one.

    >>> class_colors(["WM", "lesion"])[0] == class_colors(["CSF", "GM", "WM"])[2]
    True
    """
    if len(names) > len(_DISTINCT):
        return _ramp(len(names))
    own = dict(zip(TISSUES, _DISTINCT, strict=False)) | {LESION.upper(): _RED}
    fixed = [own.pop(name.upper(), None) for name in names]
    free = (color for color in _DISTINCT if color not in fixed)
    return tuple(color or next(free) for color in fixed)


def outline_color(structure: Structure) -> str:
    """Return a structure's colour in a figure. FreeSurfer's for abnormal WM is the ventricles'."""
    return _ABNORMAL if structure.index == HYPOINTENSITIES else structure.color


def rgb(color: str) -> tuple[int, int, int]:
    """Return the red, green and blue of a "#rrggbb" colour, each from 0 to 255."""
    return int(color[1:3], 16), int(color[3:5], 16), int(color[5:7], 16)


def _ramp(count: int) -> tuple[str, ...]:
    """Return `count` colours that are evenly spaced from dark to light."""
    anchors = np.array([rgb(color) for color in _RAMP])
    along = np.r_[0, np.abs(np.diff(anchors, axis=0)).max(axis=1).cumsum()]
    stops = np.linspace(0, along[-1], count)
    channels = [np.interp(stops, along, channel).round().astype(int) for channel in anchors.T]
    return tuple("#{:02x}{:02x}{:02x}".format(*color) for color in zip(*channels, strict=True))
