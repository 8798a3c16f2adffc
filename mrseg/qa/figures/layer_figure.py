"""The figure of one of a result's maps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from mrseg.doubts import sides_are_known
from mrseg.qa.figures.layers import layer_of
from mrseg.qa.figures.mosaic import arrange, cuts_through
from mrseg.qa.figures.paint import Scene
from mrseg.qa.figures.sheet import MARGIN, WIDTH, Picture, Sheet
from mrseg.qa.figures.sheet_figure import SheetFigure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mrseg.record import Record

__all__ = ["draw_layer"]


def draw_layer(record: Record, layer: str) -> Figure:
    """Slices through a class's map (by its name), "corrected", "bias" or "uncertainty"."""
    scene, shown = Scene.of(record), layer_of(record, layer)
    rows = [cuts_through(scene, plane, 5) for plane in scene.planes]
    mosaic = arrange(rows, width=WIDTH - 2 * MARGIN, max_height=780)
    sheet, top = Sheet.headed(record.stem, shown.title, record.warnings, body=mosaic.height + 70)
    picture = mosaic.compose(lambda cut: shown.picture(scene, cut, mosaic.scale, opacity=1))
    sheet.slices(mosaic, picture, top=top, sure=sides_are_known(record.warning_codes))
    left, width, bar_top = WIDTH // 3, WIDTH // 3, top + mosaic.height + 14
    ramp = shown.colours(np.linspace(shown.low, shown.high, width)[None].repeat(16, axis=0))
    sheet.pictures.append(Picture(left, bar_top, Image.fromarray(ramp)))
    sheet.axis(left, bar_top + 16, width, float(shown.low), float(shown.high))
    return SheetFigure.of(sheet)
