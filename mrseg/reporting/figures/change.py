"""A visit beside the one before: the slices that compare them, and the figure of change."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageFilter

from mrseg.io.images.grid import voxels_of
from mrseg.qa.text import without_folders
from mrseg.record import CHANGE_CODES, CHANGE_COLORS, LesionChange, Record
from mrseg.reporting.colors import rgb
from mrseg.reporting.figures.mosaic import Cut, Mosaic, arrange, cuts_through
from mrseg.reporting.figures.paint import Scene, tint
from mrseg.reporting.figures.raster import png_of
from mrseg.reporting.figures.sheet import FAINT, MARGIN, WIDTH, Sheet
from mrseg.reporting.figures.slices import AXIAL, CORONAL, take
from mrseg.reporting.lines import counted, finding, new_first, with_error
from mrseg.warning_codes import sides_are_known

LOST, GAINED = "#2f8fff", "#ff7a1a"
CLEAR, FULL = 1.0, 8.0  # % of local change: rescans give about the first
CLOSE_UP_MM = 56
_IN_FIGURE = 8  # lesions
_ROW, _CAPTION, _KEY = 330, 30, 76  # pixels


class Strip(NamedTuple):
    """A strip is a row of slices, drawn in the layers "before", "after" and "change"."""

    mosaic: Mosaic
    pictures: dict[str, Image.Image]


class ChangeViews:
    """This draws the slices that compare a visit with the one before: the brain's and lesions'."""

    def __init__(self, record: Record) -> None:
        assert record.volume_change is not None and record.visit
        self.record, self.sides_known = record, sides_are_known(record.warning_codes)
        self.titles = {
            "before": f"Before: visit {record.visit.number - 1}",
            "after": f"After: visit {record.visit.number}",
            "change": "What changed",
        }
        self._scene = scene = Scene.of(record)
        self._percent = scene.anatomy.turn(voxels_of(record.volume_change))
        self._fluid = record.names.index("CSF") + 1 if "CSF" in record.names else 0
        labels = record.change_labels
        self._changes = None if labels is None else scene.anatomy.turn(voxels_of(labels))
        flair = record.contrasts.index("FLAIR") if "FLAIR" in record.contrasts else 0
        self._brain = self._pair(scene, 0)
        self._lesions = self._pair(scene, flair) if flair and labels is not None else self._brain

    def overview(self) -> list[Cut]:
        """Return the slices that show the whole brain's change: four axial and one coronal."""
        scene = self._scene
        if len(scene.planes) == 1:
            return cuts_through(scene, scene.planes[0], 1)
        heights = (scene.slice_at(AXIAL, part) for part in (0.25, 0.5, 0.68, 0.88))
        return [*(Cut(scene.frame(AXIAL), at) for at in heights), *cuts_through(scene, CORONAL, 1)]

    def close_up(self, change: LesionChange) -> Cut:
        """Return a close view of a changed lesion, in the scan's own plane if that is thick."""
        scene, anatomy = self._scene, self._scene.anatomy
        voxel = np.linalg.solve(anatomy.affine, [*change.centre, 1])
        plane = max(scene.planes, key=lambda plane: round(2 * anatomy.zooms[plane.through]))
        frame = scene.frame(plane)
        centre = frame.to_mm @ voxel[[plane.across, plane.up]]
        frame = replace(frame, centre=centre, extent=np.full(2, CLOSE_UP_MM))
        return Cut(frame, round(voxel[plane.through]))

    def strip(self, cuts: list[Cut], *, width: int, max_height: int, close: bool) -> Strip:
        """Draw these slices before, after and with the change marked. `close` is for lesions."""
        pair = self._lesions if close else self._brain
        mosaic = arrange([cuts], width=width, max_height=max_height)
        pictures = {
            layer: mosaic.compose(partial(_grey, scene, scale=mosaic.scale))
            for layer, scene in pair.items()
        }
        change = mosaic.compose(lambda cut: self._marked(pair["after"], cut, mosaic.scale, close))
        return Strip(mosaic, pictures | {"change": change})

    def _pair(self, scene: Scene, channel: int) -> dict[str, Scene]:
        """Return a channel's scenes "before" and "after", in one window of intensities.

        Without a bias field only the first channel was kept, so that one is shown.
        """
        record = self.record
        if record.corrected:
            now = voxels_of(record.corrected[channel])
        else:
            assert record.scan is not None
            channel, now = 0, voxels_of(record.scan) * voxels_of(record.mask)
        after = scene.over(now)
        before = after.over(now)
        before.scan = scene.anatomy.turn(voxels_of(record.previous[channel]))
        return {"before": before, "after": after}

    def _marked(self, scene: Scene, cut: Cut, scale: float, close: bool) -> Image.Image:
        """Draw a slice with changed lesions outlined, and unless `close`, tissue loss and gain."""
        plane, picture = cut.frame.plane, _grey(scene, cut, scale)
        if not close:
            percent, labels = (take(a, plane, cut.index) for a in (self._percent, scene.labels))
            weight = _opacity(percent) * (labels != self._fluid)
            colors = np.where(percent[..., None] < 0, rgb(LOST), rgb(GAINED))
            pixels = tint(0.8 * scene.grey(plane, cut.index), colors, weight)
            picture = cut.frame.show(pixels, scale)
        if self._changes is None:
            return picture
        for kind, code in CHANGE_CODES.items():
            inside = (take(self._changes, plane, cut.index) == code) * np.uint8(255)
            shape = cut.frame.show(inside, scale, smooth=False)
            line = np.asarray(shape.filter(ImageFilter.MaxFilter(5))) - np.asarray(shape)
            picture.paste(rgb(CHANGE_COLORS[kind]), mask=Image.fromarray(line))
        return picture


def _grey(scene: Scene, cut: Cut, scale: float) -> Image.Image:
    """Draw one slice of the scan alone."""
    return scene.picture(cut.frame, cut.index, scale, opacity=0)


def _opacity(percent: np.ndarray) -> np.ndarray:
    """Return how strongly to colour a local change of volume in %, from 0 up to 0.85."""
    return np.interp(np.abs(percent), (CLEAR, FULL), (0, 0.85))


def summary_of(record: Record) -> list[str]:
    """Return a sentence each on the brain's change, the lesions' and the scanner's drift."""
    sentences, visit = [], record.visit
    assert visit is not None
    for row in visit.since_previous[:1]:
        across = "across a change of protocol" * ("protocol_changed" in record.warning_codes)
        words = ", ".join(filter(None, (with_error(row, 2), finding(row), across)))
        error = " The ± is the error that rescans show." * (row.beyond_rescan is not None)
        sentences.append(f"{row.region[0].upper()}{row.region[1:]} {row.measure}: {words}.{error}")
    if record.lesion_changes is not None:
        rejected = f" ({len(record.rejected_changes)} rejected)" * bool(record.rejected_changes)
        sentences.append(f"Lesions: {counted(record.lesion_changes)}{rejected}.")
    if visit.drift_percent is not None:
        drift = f"{visit.drift_percent:+.2f}% of volume since visit 1"
        sentences.append(f"The scanner's drift, {drift}, has been taken out.")
    return sentences


def change_png(views: ChangeViews) -> bytes:
    """Draw the figure of change, and return it as a PNG."""
    record, width = views.record, WIDTH - 2 * MARGIN
    changes = new_first(record.lesion_changes or ())
    strips = [views.strip(views.overview(), width=width, max_height=_ROW, close=False)]
    if cuts := [views.close_up(change) for change in changes[:_IN_FIGURE]]:
        each = width // _IN_FIGURE
        strips.append(views.strip(cuts, width=each * len(cuts), max_height=each - 6, close=True))
    summary, warnings = summary_of(record), list(map(without_folders, record.warnings))
    body = sum(len(views.titles) * (strip.mosaic.height + _CAPTION) + _KEY for strip in strips)
    sheet, top = Sheet.headed(
        record.stem, "Change since the visit before", warnings, body=body + _CAPTION * len(summary)
    )
    for sentence in summary:
        sheet.write(MARGIN, top + _CAPTION / 2, sentence)
        top += _CAPTION
    for strip in strips:
        for layer, title in views.titles.items():
            sheet.write(MARGIN, top + _CAPTION / 2, title, color=FAINT)
            sheet.slices(
                strip.mosaic, strip.pictures[layer], top=top + _CAPTION, sure=views.sides_known
            )
            top += strip.mosaic.height + _CAPTION
        if strip is strips[0]:
            _draw_key(sheet, top + 6, lesions=bool(changes))
        else:
            _draw_captions(sheet, strip.mosaic, changes, top)
        top += _KEY
    return png_of(sheet)


def _draw_captions(sheet: Sheet, mosaic: Mosaic, changes: list[LesionChange], top: int) -> None:
    """Write under each close-up which lesion it shows, and say how many more there are."""
    for tile, change in zip(mosaic.rows[0], changes, strict=False):
        middle = (WIDTH - mosaic.width) // 2 + tile.left + tile.width / 2
        size = f"{change.index}: {change.kind}, {1000 * change.volume_ml:,.0f} mm³"
        for line, text in enumerate((size, f"{change.side} {change.lobe}")):
            sheet.write(middle, top + 14 + 20 * line, text, size=10, ha="center")
    if (more := len(changes) - _IN_FIGURE) > 0:
        sheet.write(MARGIN, top + 60, f"{more} more are on the page of change.", color=FAINT)


def _draw_key(sheet: Sheet, top: int, *, lesions: bool) -> None:
    """Draw the colour scale of loss and gain, and if asked the colours of the lesions' changes."""
    left, width = 330, 400
    sheet.write(MARGIN, top + 8, "Tissue lost or gained, in %")
    for x, percent in enumerate(np.linspace(-FULL, FULL, width)):
        color = np.array(rgb(LOST if percent < 0 else GAINED))
        pixel = tint(np.array(110.0), color, np.asarray(_opacity(percent)))
        sheet.box(left + x, top, 1, 16, "#" + pixel.tobytes().hex())
    sheet.axis(left, top + 16, width, -FULL, FULL)
    for place, (kind, outline) in enumerate(CHANGE_COLORS.items() if lesions else ()):
        sheet.box(900 + 160 * place, top, 16, 16, outline)
        sheet.write(924 + 160 * place, top + 8, kind)
