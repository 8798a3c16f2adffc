"""The maps of a result that can be laid over its scan: fractions, bias field and uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray
from PIL import Image

from mrseg.io.images.grid import voxels_of
from mrseg.record import Record
from mrseg.reporting.figures.mosaic import Cut
from mrseg.reporting.figures.paint import Scene, tint
from mrseg.reporting.figures.slices import take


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
    """Return a result's layer of this name, which is one of its `layer_names`."""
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
