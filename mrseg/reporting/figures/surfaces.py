"""This module draws cortical surfaces: as lines on slices, and whole with coloured vertices."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from PIL import Image, ImageDraw

from mrseg.image.lattice import Array, transform
from mrseg.reporting.figures.mosaic import Cut
from mrseg.reporting.figures.slices import Upright

_FINER = 3  # lines are drawn this much larger and then shrunk, which smooths them
_LINE = 4  # in those finer pixels
_PIXEL_MM = 1.4  # of a whole surface; at least its vertices' spacing, or it would have holes
_LAYER_MM = 15.0  # what lies further behind the nearest vertex is hidden
_FILLED = 0.92  # of a panel


class Outline:
    """This holds surfaces in a scene's voxels, ready to be cut by its slices."""

    def __init__(self, surfaces: Iterable[tuple[Array, Array]], anatomy: Upright) -> None:
        """Take each surface's vertices in mm and its faces."""
        to_voxels = np.linalg.inv(anatomy.affine)
        self._surfaces = [(transform(to_voxels, v.T), faces.T.copy()) for v, faces in surfaces]

    def lines(self, cut: Cut, scale: float) -> Image.Image:
        """Return where a slice cuts the surfaces, as a mask to paint through."""
        frame, plane, size = cut.frame, cut.frame.plane, cut.frame.size(scale)
        mask = Image.new("L", (_FINER * size[0], _FINER * size[1]))
        pen = ImageDraw.Draw(mask)
        for voxels, faces in self._surfaces:
            ends = _section(voxels, faces, plane.through, cut.index)[[plane.across, plane.up]]
            mm = ends.T @ frame.to_mm.T - frame.centre
            for line in (
                (_FINER * (mm * (scale, -scale) + np.divide(size, 2))).reshape(-1, 4).tolist()
            ):
                pen.line(line, 255, _LINE)
        return mask.reduce(_FINER)


def _section(points: Array, faces: Array, axis: int, level: float) -> Array:
    """Return the (3, 2 k) ends of the k lines where a plane cuts (3, m) faces of (3, n) points."""
    heights = points[axis] - level
    a, b, c = (heights > 0)[faces]
    starts = faces[:, (a != b) | (a != c)].T
    stops = np.roll(starts, 1, axis=1)
    crossed = (heights[starts] > 0) != (heights[stops] > 0)
    starts, stops = starts[crossed], stops[crossed]
    shares = heights[starts] / (heights[starts] - heights[stops])
    return points[:, starts] + shares * (points[:, stops] - points[:, starts])


def side_view(
    vertices: Array, colors: Array, size: tuple[int, int], from_left: bool
) -> Image.Image:
    """Draw a smooth surface with (n, 3) colours from the left or the right, to fill a picture."""
    from scipy import ndimage

    towards, across, up = (vertices * ((-1, -1, -1) if from_left else (1, 1, -1))).T
    columns, rows = ((axis - axis.min()) / _PIXEL_MM + 1.5 for axis in (across, up))
    depth = np.full((int(rows.max()) + 2, int(columns.max()) + 2), -np.inf, np.float32)
    pixels = rows.astype(int) * depth.shape[1] + columns.astype(int)
    np.maximum.at(depth.ravel(), pixels, towards)
    # A pixel shows the mean of the vertices of its nearest layer. The far side shows in no gap.
    seen = towards > ndimage.maximum_filter(depth, 3).ravel()[pixels] - _LAYER_MM
    values = np.column_stack([colors, towards, np.ones_like(towards)])[seen]
    sums = np.stack([np.bincount(pixels[seen], each, depth.size) for each in values.T], axis=-1)
    sums = sums.reshape(*depth.shape, -1)
    sums = sums + 0.1 * ndimage.uniform_filter(sums, (3, 3, 1))
    means = sums[..., :4] / np.maximum(sums[..., 4:], 1e-9)
    light = 0.45 + 0.55 / np.hypot(1, np.hypot(*np.gradient(means[..., 3], _PIXEL_MM)))
    drawn = Image.fromarray((means[..., :3] * light[..., None]).astype(np.uint8))
    factor = _FILLED * min(size[0] / drawn.width, size[1] / drawn.height)
    drawn = drawn.resize((round(factor * drawn.width), round(factor * drawn.height)))
    picture = Image.new("RGB", size)
    picture.paste(drawn, ((size[0] - drawn.width) // 2, (size[1] - drawn.height) // 2))
    return picture
