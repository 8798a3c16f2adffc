"""The figure of one of a result's layers, on the slices that a user chooses."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from mrseg.errors import InputError
from mrseg.qa.twins import gyrus_of, kind_of
from mrseg.record import LESION, Record
from mrseg.reporting.colors import SURFACE_LEGEND
from mrseg.reporting.figures.details import details_of
from mrseg.reporting.figures.layers import Layer, layer_names, layer_of
from mrseg.reporting.figures.mosaic import Cut, arrange, cuts_through
from mrseg.reporting.figures.paint import OPACITY, Scene
from mrseg.reporting.figures.sheet import FAINT, MARGIN, WIDTH, Picture, Sheet
from mrseg.reporting.figures.sheet_figure import SheetFigure
from mrseg.reporting.figures.slices import PLANES, Plane
from mrseg.warning_codes import sides_are_known

Slices = str | Sequence[float] | Mapping[str, float | Iterable[float]]

_IN_ROW = 5  # slices
_KEY_COLUMNS, _KEY_LINE = 5, 26


class _Drawing(NamedTuple):
    """This says how a layer is drawn on a slice, and what its key shows."""

    title: str
    picture: Callable[[Cut, float], Image.Image]
    colors: Mapping[str, str]  # by name
    scale: Layer | None = None  # for a map, in place of the colours


def draw_layer(
    record: Record,
    layer: str,
    *,
    slices: Slices | None = None,
) -> Figure:
    """Draw one of a result's label images, outlines or maps on slices through the brain.

    Parameters
    ----------
    record
        A result of `mrseg.segment` or `mrseg.load`.
    layer
        "tissues" or "scan". Where the result has them: "structures", "parcels", "surfaces",
        "thickness" or "lesions". For a map: a class's name, "corrected", "bias" or "uncertainty".
    slices
        A point (x, y, z) in the scan's mm gives the three slices through it. Coordinates by plane,
        as in `{"axial": [0, 20]}`, give the slices that cross the brain's middle there. The planes
        are "axial", "coronal" and "sagittal", or "z", "y" and "x". A plane's name alone gives five
        slices through the brain, and the default is five in each plane.

    Returns
    -------
    matplotlib.figure.Figure
        The slices with a legend or a colour scale. It needs no pyplot.
    """
    scene = Scene.of(record)
    drawing, rows = _drawing_of(record, scene, layer), _rows_of(scene, slices)
    mosaic = arrange(rows, width=WIDTH - 2 * MARGIN, max_height=max(780, 260 * len(rows)))
    key_lines = -(-len(drawing.colors) // _KEY_COLUMNS)
    body = mosaic.height + max(70, 24 + _KEY_LINE * key_lines)
    sheet, top = Sheet.headed(record.stem, drawing.title, record.warnings, body=body)
    picture = mosaic.compose(lambda cut: drawing.picture(cut, mosaic.scale))
    sheet.slices(mosaic, picture, top=top, sure=sides_are_known(record.warning_codes))
    for tile in (tile for row in mosaic.rows for tile in row):
        axis = tile.cut.frame.plane.through
        place = f"{'xyz'[axis]} = {round(_coordinates(scene, axis)[tile.cut.index])} mm"
        sheet.write(MARGIN + tile.left + 8, top + tile.top + 12, place, size=9, color=FAINT)
    _draw_key(sheet, drawing, top + mosaic.height + 14)
    return SheetFigure.of(sheet)


def _drawing_of(record: Record, scene: Scene, name: str) -> _Drawing:
    """Return how to draw the layer of this name, or raise InputError if the result has none."""
    if name in layer_names(record):
        shown = layer_of(record, name)
        return _Drawing(shown.title, partial(shown.picture, scene, opacity=1), {}, shown)
    classes = {each.name: each.color for each in record.classes}
    if name in ("tissues", "labels", "scan"):
        opacity = 0 if name == "scan" else OPACITY
        return _Drawing(
            name,
            lambda cut, scale: scene.picture(cut.frame, cut.index, scale, opacity=opacity),
            classes if opacity else {},
        )
    details = {detail.name: detail for detail in details_of(record, scene)}
    if name not in details:
        names = ", ".join(["tissues", "scan", *details, *layer_names(record)])
        advice = " Segment with posteriors=True for that one." * (name == "uncertainty")
        raise InputError(f"This result has no layer {name!r}, only {names}.{advice}")
    outlined = details[name].colors
    colors = {
        "structures": {
            kind_of(each.name): outlined[each.index]
            for each in record.structure_table
            if each.index in outlined
        },
        "parcels": {gyrus_of(each.name): each.color for each in record.parcel_table},
        "surfaces": SURFACE_LEGEND,
        "lesions": {each: color for each, color in classes.items() if each == LESION},
    }
    return _Drawing(name, details[name].picture, colors.get(name, {}))


def _rows_of(scene: Scene, slices: Slices | None) -> list[list[Cut]]:
    """Return the slices that a user asked for, in rows that each hold one plane."""
    if slices is None or isinstance(slices, str):
        planes = scene.planes if slices is None else [_plane_named(slices)]
        return [cuts_through(scene, plane, _IN_ROW) for plane in planes]
    if not (isinstance(slices, Mapping) and slices):
        return [_through(scene, _numbers(slices, count=3))]
    rows = []
    for name, places in slices.items():
        plane = _plane_named(name)
        cuts = [Cut(scene.frame(plane), _index_at(scene, plane, mm)) for mm in _numbers(places)]
        rows += [cuts[start : start + _IN_ROW] for start in range(0, len(cuts), _IN_ROW)]
    return rows


def _numbers(given: object, count: int | None = None) -> np.ndarray:
    """Return coordinates as an array, or raise InputError unless they are (`count`) numbers."""
    numbers = np.ravel(list(given) if isinstance(given, Iterable) else [given])
    if numbers.dtype.kind not in "iuf" or not len(numbers) or count not in (None, len(numbers)):
        raise InputError(
            f"Give slices as a point, or by plane and mm as in {{'axial': [0, 20]}}, not {given!r}."
        )
    return numbers


def _through(scene: Scene, point: np.ndarray) -> list[Cut]:
    """Return the slice of each plane that holds a point in the scan's mm."""
    voxel = np.rint(np.linalg.solve(scene.anatomy.affine, [*point, 1])[:3])
    if not np.all((voxel >= 0) & (voxel < scene.labels.shape)):
        raise InputError(f"The point {point.tolist()} lies outside the scan. Give it in mm.")
    return [Cut(scene.frame(plane), int(voxel[plane.through])) for plane in scene.planes]


def _plane_named(name: str) -> Plane:
    """Return the plane that has this name, or whose slices lie along this axis."""
    for plane in PLANES:
        if str(name).lower() in (plane.name, "xyz"[plane.through]):
            return plane
    raise InputError(f"There is no plane {name!r}. Give axial, coronal or sagittal, or z, y or x.")


def _coordinates(scene: Scene, axis: int) -> np.ndarray:
    """Return each slice's coordinate in mm along an axis, where it passes the brain's middle."""
    voxels = np.tile([*scene.spans.mean(axis=1), 1], (scene.labels.shape[axis], 1))
    voxels[:, axis] = range(len(voxels))
    return voxels @ scene.anatomy.affine[axis]


def _index_at(scene: Scene, plane: Plane, mm: float) -> int:
    """Return the index of the slice nearest to a coordinate, which must lie within the scan."""
    places = _coordinates(scene, plane.through)
    index = int(np.abs(places - mm).argmin())
    if not abs(places[index] - mm) <= scene.anatomy.zooms[plane.through]:
        raise InputError(
            f"No {plane.name} slice lies at {mm:g} mm. Give a coordinate from {places[0]:.0f} to "
            f"{places[-1]:.0f} mm."
        )
    return index


def _draw_key(sheet: Sheet, drawing: _Drawing, top: int) -> None:
    """Draw a map's colour scale, or the colours and names of labels."""
    if shown := drawing.scale:
        left = width = WIDTH // 3
        ramp = shown.colours(np.linspace(shown.low, shown.high, width)[None].repeat(16, axis=0))
        sheet.pictures.append(Picture(left, top, Image.fromarray(ramp)))
        sheet.axis(left, top + 16, width, float(shown.low), float(shown.high))
    for place, (name, color) in enumerate(drawing.colors.items()):
        line, column = divmod(place, _KEY_COLUMNS)
        x, y = MARGIN + column * (WIDTH - 2 * MARGIN) / _KEY_COLUMNS, top + line * _KEY_LINE
        sheet.box(x, y, 16, 16, color)
        sheet.write(x + 24, y + 8, name)
