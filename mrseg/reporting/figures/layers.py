"""The maps of a result that can be laid over its scan: fractions, bias field and uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from mrseg.errors import InputError
from mrseg.io.images.grid import voxels_of
from mrseg.record import Record
from mrseg.reporting.figures.mosaic import Cut, arrange, cuts_through
from mrseg.reporting.figures.paint import Scene, tint
from mrseg.reporting.figures.sheet import MARGIN, WIDTH, Picture, Sheet
from mrseg.reporting.figures.sheet_figure import SheetFigure
from mrseg.reporting.figures.slices import take
from mrseg.warning_codes import sides_are_known


@dataclass(frozen=True)
class Layer:
    """A layer is a value for each voxel, with the colour map and the range to show it in."""

    title: str
    values: NDArray[Any]
    colormap: str
    low: float
    high: float

    def picture(self, scene: Scene, cut: Cut, scale: float, *, opacity: float) -> Image.Image:
        """Draw one slice of the scan with the layer's colours over its labelled voxels."""
        plane = cut.frame.plane
        values = take(scene.anatomy.turn(self.values), plane, cut.index)
        weight = opacity * (take(scene.labels, plane, cut.index) != 0)
        return cut.frame.show(
            tint(scene.grey(plane, cut.index), self.colours(values), weight), scale
        )

    def colours(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the RGB colour of each value, from 0 to 255."""
        shades = np.nan_to_num((values - self.low) / (self.high - self.low))
        return colormaps[self.colormap](shades, bytes=True)[..., :3]


def layer_names(record: Record) -> list[str]:
    """Return the names of the layers that this result has the images for."""
    names = list(record.maps)
    if record.corrected:
        names.append("corrected")
    if record.bias or (record.corrected and record.scan is not None):
        names.append("bias")
    if record.posteriors or record.settings.model == "plain":
        names.append("uncertainty")
    return list(dict.fromkeys(names))


def layer_of(record: Record, name: str) -> Layer:
    """Return a result's layer of this name, or raise InputError if it has none."""
    if name not in layer_names(record):
        advice = " Segment with posteriors=True for that one." if name == "uncertainty" else ""
        raise InputError(
            f"This result has no layer {name!r}, only {', '.join(layer_names(record))}.{advice}"
        )
    if name in record.maps:
        kind = "probability" if record.settings.model == "plain" else "fraction"
        return Layer(f"{kind} of {name}", voxels_of(record.maps[name]), "viridis", 0, 1)
    if name == "uncertainty":
        posteriors = (record.posteriors or record.maps).values()
        error = 1 - reduce(np.maximum, map(voxels_of, posteriors))
        return Layer("probability that the label is wrong", error, "cividis", 0, 0.5)

    labelled = voxels_of(record.labels) != 0
    if name == "corrected":
        corrected = voxels_of(record.corrected[0])
        low, high = np.nanpercentile(corrected[labelled], (0.5, 99.5))
        return Layer("bias-corrected intensity", corrected, "gray", low, high)
    field = _bias_field(record)
    reach = max(0.05, float(np.nanpercentile(np.abs(field[labelled] - 1), 99.5)))
    return Layer("bias field", field, "RdBu_r", 1 - reach, 1 + reach)


def _bias_field(record: Record) -> NDArray[Any]:
    """Return the first channel's bias field: the stored one, or the scan over its correction."""
    if record.bias or record.scan is None:
        return voxels_of(record.bias[0])
    scan, corrected = voxels_of(record.scan), voxels_of(record.corrected[0])
    field = np.ones(scan.shape, dtype=np.float32)
    return np.divide(scan, corrected, out=field, where=corrected != 0)


def draw_layer(record: Record, layer: str) -> Figure:
    """Draw one of a result's maps in colour on slices through the brain.

    Parameters
    ----------
    record
        A result of `mrseg.segment` or `mrseg.load`.
    layer
        A class's name, "corrected", "bias" or "uncertainty".

    Returns
    -------
    matplotlib.figure.Figure
        The slices with a colour scale. It needs no pyplot.
    """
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
