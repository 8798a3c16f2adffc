"""The page of change, on which a reviewer flips between two visits and rejects false lesions."""

from __future__ import annotations

from typing import NamedTuple

from mrseg.qa.text import printable, without_folders
from mrseg.record import CHANGE_COLORS, LesionChange, Record
from mrseg.reporting import lines
from mrseg.reporting.figures.change import FULL, GAINED, LOST, ChangeViews, change_png, summary_of
from mrseg.reporting.figures.mosaic import Cut
from mrseg.reporting.pages import asset, data_url, render

_MOST_CLOSE_UPS = 96  # further lesions are listed without pictures, or the page would be too large
_SLICE_PIXELS, _CLOSE_UP_PIXELS = 520, 280

Layers = list[tuple[str, str, str]]  # each one's name, title and data URL


class Tile(NamedTuple):
    """A tile is one slice as a page shows it: before, after, and with the change marked."""

    layers: Layers
    lesion: LesionChange | None = None


def change_files(record: Record) -> dict[str, bytes]:
    """Return the figure and the page of change by role, or nothing for a first visit."""
    if not (record.previous and record.settings.figure):
        return {}
    views = ChangeViews(record)
    return {"change_figure": change_png(views), "change_page": _page(views).encode()}


def brain_tile(views: ChangeViews, cut: Cut) -> Tile:
    """Return the tile of one of the slices that show the whole brain's change."""
    return Tile(_layers(views, cut, _SLICE_PIXELS, close=False))


def lesion_tile(views: ChangeViews | None, change: LesionChange) -> Tile:
    """Return the tile of one changed lesion, with a close-up if there are `views` to draw it."""
    if views is None:
        return Tile([], change)
    return Tile(_layers(views, views.close_up(change), _CLOSE_UP_PIXELS, close=True), change)


def _layers(views: ChangeViews, cut: Cut, pixels: int, *, close: bool) -> Layers:
    """Draw one slice in each layer, this many pixels wide, and return it as a tile holds it."""
    strip = views.strip([cut], width=pixels, max_height=2 * pixels, close=close)
    return [
        (name, views.titles[name], data_url(strip.mosaic.with_sides(each, known=views.sides_known)))
        for name, each in strip.pictures.items()
    ]


def _page(views: ChangeViews) -> str:
    """Return the HTML of the page of change."""
    record = views.record
    changes = lines.new_first([*(record.lesion_changes or ()), *record.rejected_changes])
    return render(
        "figures/change.html",
        {"text": lambda text: printable(without_folders(text)), "place": lines.place_of},
        record=record,
        summary=summary_of(record),
        titles=views.titles,
        slices=[brain_tile(views, cut) for cut in views.overview()],
        lesions=[
            lesion_tile(views if place < _MOST_CLOSE_UPS else None, change)
            for place, change in enumerate(changes)
        ],
        keys={change.index: lines.lesion_key(record.visit, change) for change in changes},
        visit_key=lines.lesion_key(record.visit, None)[:5],  # two people's scans may share a name
        colors=CHANGE_COLORS,
        lost=LOST,
        gained=GAINED,
        full=FULL,
        script="\n".join(map(asset, ("report/page/tables.js", "figures/change.js"))),
    )
