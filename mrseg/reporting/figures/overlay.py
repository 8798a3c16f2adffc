"""The figure of one result: labels over the scan, the fit, the volumes and the warnings."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mrseg.measures.rows import measures_of
from mrseg.qa.measures import HEADLINE, LABELS
from mrseg.qa.text import amount, number, shorten
from mrseg.qa.twins import by_kind, is_outlined
from mrseg.reporting.colors import EDGE, EXCLUDED, INTRACRANIAL, outline_color
from mrseg.reporting.figures.details import details_of
from mrseg.reporting.figures.mosaic import Cut, arrange, cuts_through, key_cut
from mrseg.reporting.figures.paint import OPACITY, Scene
from mrseg.reporting.figures.raster import png_of
from mrseg.reporting.figures.sheet import ALERT, FAINT, INK, MARGIN, PANEL, RULE, WIDTH, Sheet
from mrseg.reporting.figures.slices import SAGITTAL
from mrseg.reporting.lines import (
    WEAK_FOOTNOTE,
    WEAK_PARCEL_FOOTNOTE,
    marked,
    shown_share,
    weak_footnotes,
)
from mrseg.warning_codes import sides_are_known

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mrseg.record import Record

__all__ = ["draw_overlay", "overlay_png"]

_MASKING = {
    "given": "mask given",
    "foreground": "mask from the background",
    "extracted": "skull stripped by mrseg",
}
_MAX_LISTED = 12
_TABLE = 930  # where the volumes begin
# The greatest height of each row of details, in pixels.
_ROWS = {
    "unexplained": 300,
    "structures": 250,
    "parcels": 300,
    "thickness": 340,
    "lesions": 400,
    "surfaces": 440,
}
_FOOTNOTES = {"structures": WEAK_FOOTNOTE, "parcels": WEAK_PARCEL_FOOTNOTE}  # by row of slices
_CAPTION, _LINE, _COLUMNS = 44, 24, 4  # of the structures and lesions


def overlay_png(record: Record) -> bytes:
    """Return a result's figure as the bytes of a PNG file."""
    return png_of(_draw(record))


def draw_overlay(record: Record) -> Figure:
    """Return a result's figure for matplotlib, to show in a notebook or to `savefig`."""
    from mrseg.reporting.figures.sheet_figure import SheetFigure

    return SheetFigure.of(_draw(record))


def _draw(record: Record) -> Sheet:
    """Lay out a result's figure: its slices, histogram and volumes, and a row for each detail."""
    scene = Scene.of(record)
    mosaic = arrange(_rows(scene), width=WIDTH - 2 * MARGIN, max_height=860)
    picture = mosaic.compose(
        lambda cut: scene.picture(
            cut.frame, cut.index, mosaic.scale, opacity=0 if cut.layer == "scan" else OPACITY
        )
    )
    entries = _entries(record)
    panel_height = max(250, 104 + 24 * (len(entries) + len(_wholes(record))))
    details = [
        (
            detail,
            arrange(
                [detail.cuts], width=WIDTH - 2 * MARGIN, max_height=_ROWS.get(detail.name, 250)
            ),
        )
        for detail in details_of(record, scene)
    ]
    legend_lines = math.ceil(len(by_kind(record.structure_volumes)) / _COLUMNS)
    legends = {"structures": 12 + _LINE * legend_lines}
    below = sum(_CAPTION + row.height + legends.get(detail.name, 0) + 8 for detail, row in details)
    sheet, top = Sheet.headed(
        record.stem,
        _subtitle(record, scene),
        record.warnings,
        body=mosaic.height + 8 + panel_height + below,
    )
    panel_top = top + mosaic.height + 8
    sure = sides_are_known(record.warning_codes)
    sheet.slices(mosaic, picture, top=top, sure=sure)
    sheet.box(0, panel_top, WIDTH, panel_height, PANEL)
    _draw_histogram(sheet, record, panel_top, panel_height)
    _draw_volumes(sheet, record, entries, panel_top, panel_height)
    top = panel_top + panel_height
    for detail, row in details:
        sheet.write(MARGIN, top + 24, detail.caption, color=FAINT)
        if (footnote := _FOOTNOTES.get(detail.name)) in weak_footnotes(measures_of(record)):
            sheet.write(WIDTH - MARGIN, top + 24, footnote, color=ALERT, ha="right")
        sheet.slices(row, detail.compose(row), top=top + _CAPTION, sure=sure)
        top += _CAPTION + row.height
        if detail.name == "structures":
            _draw_structures(sheet, record, top + 12, legend_lines)
        top += legends.get(detail.name, 0) + 8
    return sheet


def _rows(scene: Scene) -> list[list[Cut]]:
    """Return a row of slices for each plane, whose first is shown both bare and with labels."""
    rows = []
    for plane in scene.planes:
        first = key_cut(scene, plane)
        others = cuts_through(scene, plane, 4 if plane is SAGITTAL else 5)
        bare = [] if scene.scan is None else [replace(first, layer="scan")]
        rows.append([*bare, first, *(cut for cut in others if cut.index != first.index)])
    return rows


def _subtitle(record: Record, scene: Scene) -> str:
    """Return one line with the scan's contrasts and voxel size, the model, and the kind of mask."""
    # Numbered classes may be a phantom's, of which the guessed contrast says nothing.
    guessed_in_vain = record.names[0] == "class1" and record.settings.contrast == "auto"
    parts = [
        "" if guessed_in_vain else " + ".join(record.contrasts),
        " × ".join(f"{zoom:.3g}" for zoom in scene.anatomy.zooms) + " mm",
        f"{record.settings.model} model" + (" with atlas" if record.atlas_used else ""),
        _MASKING[record.masking],
    ]
    if record.scan is None:
        parts.append("corrected scan shown" if record.corrected else "scan not found")
    return "  ·  ".join(part for part in parts if part)


def _entries(record: Record) -> list[tuple[str, str, float]]:
    """Return the name, colour and volume in mL of each class in the figure's table."""
    entries = [(entry.name, entry.color, entry.volume_ml) for entry in record.classes]
    if len(entries) > _MAX_LISTED:
        rest = entries[_MAX_LISTED - 1 :]
        entries[_MAX_LISTED - 1 :] = [(f"{len(rest)} more", FAINT, sum(row[2] for row in rest))]
    if record.excluded_ml is not None:
        entries.append(("excluded", EXCLUDED, record.excluded_ml))
    return entries


def _wholes(record: Record) -> list[tuple[str, str | None, float]]:
    """Return the name, outline colour and mL of the mask, the ICV and its CSF, where known."""
    lines = [
        ("mask", EDGE, sum(record.volumes.values()) + (record.excluded_ml or 0)),
        ("intracranial (ICV)", INTRACRANIAL, record.icv_ml),
        ("intracranial CSF", None, record.intracranial_csf_ml),
    ]
    return [(name, color, volume) for name, color, volume in lines if volume is not None]


def _draw_histogram(sheet: Sheet, record: Record, top: int, height: int) -> None:
    """Draw the histogram of the intensities in the mask, with each class's fitted curve."""
    corrected = ", bias-corrected" if record.corrected else ""
    sheet.write(MARGIN, top + 28, f"Intensities in the mask{corrected}, and the fit", color=FAINT)
    edges, counts, curves = record.histogram.edges, record.histogram.counts, record.histogram.curves
    total = curves.sum(axis=0)
    # One towering bin, such as air in the mask, must not flatten the rest.
    peak = min(max(counts.max(), total.max()), 2 * np.sort(counts)[-3:].min() or np.inf)
    width, base = _TABLE - MARGIN - 70, top + height - 40
    sides = MARGIN + width * (edges - edges[0]) / (edges[-1] - edges[0] or 1)
    centres = (sides[:-1] + sides[1:]) / 2

    def y_of(voxels: NDArray[Any]) -> NDArray[Any]:
        """Return the height on the sheet of each count of voxels."""
        return base - (height - 88) * np.minimum(1, voxels / (1.05 * peak or 1))

    for (left, right), y in zip(pairwise(sides), y_of(counts), strict=True):
        sheet.box(left, y, right - left, base - y, RULE)
    for entry, curve in zip(record.classes, curves, strict=True):
        sheet.curve(centres, y_of(_without_flat_tails(curve)), entry.color, width=2.7)
    sheet.curve(centres, y_of(np.nan_to_num(total)), INK, width=1.4, dashed=True)
    sheet.axis(MARGIN, base, width, float(edges[0]), float(edges[-1]))


def _without_flat_tails(curve: NDArray[Any]) -> NDArray[Any]:
    """Return a curve with NaN where it is nearly 0, so that it does not paint the baseline."""
    raised = np.convolve(curve > 0.003 * curve.max(), np.ones(3))[1:-1] > 0
    return np.where(raised, curve, np.nan)


def _draw_volumes(
    sheet: Sheet, record: Record, entries: list[tuple[str, str, float]], top: int, height: int
) -> None:
    """Draw the table of volumes, with a bar for each class and the quality measures below."""
    right = WIDTH - MARGIN
    sheet.write(_TABLE, top + 28, "Volumes", color=FAINT)
    largest = max(volume for _, _, volume in entries) or 1
    wholes = _wholes(record)
    pitch = (height - 104) / (len(entries) + len(wholes))
    size = 14 if pitch > 28 else 12
    y = top + 48 + pitch / 2
    for name, color, volume in entries:
        sheet.box(_TABLE, y - 8, 16, 16, color)
        sheet.write(_TABLE + 28, y, shorten(name, 12), size=size)
        sheet.box(_TABLE + 170, y - 5, 240 * volume / largest, 10, color)
        sheet.write(right - 80, y, f"{amount(volume)} mL", size=size, ha="right")
        if color != EXCLUDED:
            sheet.write(right, y, shown_share(volume, record), color=FAINT, ha="right")
        y += pitch
    for name, outline, volume in wholes:
        if outline:
            sheet.box(_TABLE, y - 1, 16, 2, outline)
        sheet.write(_TABLE + 28, y, name, size=size)
        sheet.write(right - 80, y, f"{amount(volume)} mL", size=size, ha="right")
        y += pitch
    measures = [
        f"{LABELS[key]} {number(value)}"
        for key in HEADLINE
        if (value := record.quality.get(key)) is not None
    ]
    sheet.write(_TABLE, top + height - 26, "  ·  ".join(measures), size=11, color=FAINT)


def _draw_structures(sheet: Sheet, record: Record, top: int, lines: int) -> None:
    """Draw the legend of the structures, with each one's left and right volumes in mL."""
    table = {entry.name: entry for entry in record.structure_table}
    gap = 56
    pitch = (WIDTH - 2 * MARGIN + gap) / _COLUMNS
    for position, (kind, names) in enumerate(by_kind(table).items()):
        column, line = divmod(position, lines)
        x, y = MARGIN + column * pitch, top + (line + 0.5) * _LINE
        sheet.write(x + 24, y, marked(kind), size=11)
        for side, name in enumerate(names):
            if is_outlined(name):
                color = outline_color(table[name])
                sheet.box(x + 14 * side / len(names), y - 7, 14 / len(names), 14, color)
            right = x + pitch - gap - 62 * (len(names) - 1 - side)
            sheet.write(right, y, amount(table[name].volume_ml), size=11, ha="right")
