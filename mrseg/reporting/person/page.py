"""One person's page: pictures, measures with their centiles, change and warnings, fit to print."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from PIL import Image

from mrseg._version import __version__
from mrseg.io.images.protocol import differences
from mrseg.measures.change import changes_between, spans_protocols
from mrseg.measures.rows import Measure
from mrseg.norms.model import Norms
from mrseg.qa.text import amount, printable, without_folders
from mrseg.qa.twins import is_outlined, kind_of
from mrseg.record import Change, Findings, Record
from mrseg.reporting import lines
from mrseg.reporting.colors import outline_color
from mrseg.reporting.figures.change import ChangeViews
from mrseg.reporting.figures.change_page import brain_tile, lesion_tile
from mrseg.reporting.figures.details import details_of
from mrseg.reporting.figures.mosaic import Cut, arrange, cuts_through
from mrseg.reporting.figures.paint import OPACITY, Scene
from mrseg.reporting.pages import data_url, render
from mrseg.reporting.person.charts import chart_of
from mrseg.reporting.protocol import acquisition_of, subject_of
from mrseg.reporting.rows import Row, years_between
from mrseg.warning_codes import sides_are_known

# The main measures, most wanted first. The first that a person has get a curve, or a row of change.
_MAIN = (
    *[("brain", "volume"), ("GM", "volume"), ("WM", "volume"), ("Hippocampus", "volume")],
    *[("Lateral-Ventricle", "volume"), ("lesion", "volume"), ("cortex", "thickness")],
    *[("Thalamus", "volume"), ("intracranial_csf", "volume"), ("CSF", "volume")],
)
_CHARTS = 8
_LESIONS_SHOWN = 12
_VERDICTS = {"fail": "A reviewer rated this result as failed.", "disputed": "Reviewers disagree."}
_PICTURE_WIDTH, _PICTURE_HEIGHT = 1500, 250  # about 200 dpi on paper

_Row = TypeVar("_Row", Measure, Change)


def page_html(name: str, scans: Sequence[Row], norms: Norms | None, record: Record) -> str:
    """Return the page about a person's scans, given in order. `record` is the last one's."""
    latest, visits = scans[-1], [subject_of(scan) for scan in scans]
    person = visits[-1]
    centiles = norms.centiles(person) if norms else {}
    charts = [
        (_title(each.region, each.side, each.measure), each, chart_of(norm, each, visits))
        for each in _main([each for each in person.measures if each.key in centiles])
        if norms and (norm := norms.norm_for(person, each))
    ]
    filters: dict[str, Callable[..., str]] = {
        "amount": amount,
        "shown": lines.shown,
        "centile": lines.shown_centile,
        "place": lines.place_of,
        "with_error": lines.with_error,
        "finding": lines.finding,
        "text": lambda text: printable(without_folders(text)),
    }
    if len(scans) > 1 and name == scans[0].id:  # no table names the person
        name = f"Visits {scans[0].id} to {latest.id}"
    views = ChangeViews(record) if record.previous else None
    changed = lines.new_first(record.lesion_changes or ())
    return render(
        "person/page.html",
        filters,
        name=printable(name),
        version=__version__,
        person=person,
        session=_name_of(latest),
        scan_count=len(scans),
        protocol=[*acquisition_of(latest).values(), f"model version {latest.model_version}"],
        warnings=[(_name_of(scan), text) for scan in reversed(scans) for text in _warnings(scan)],
        verdicts=[
            (_name_of(scan), _VERDICTS[scan.rating]) for scan in scans if scan.rating in _VERDICTS
        ],
        notes=record.notes,
        norms=norms,
        caveats=norms.caveats(person) if norms else [],
        pictures=list(_pictures(record)),
        colors=_colors(record),
        charts=charts,
        lines=lines.lines_of(person.measures, latest.findings),
        centiles=centiles,
        weak=lines.weak_footnotes(person.measures),
        changes=list(_changes(scans)),
        slices=[brain_tile(views, cut) for cut in views.overview()[1::3]] if views else [],
        lesions=[lesion_tile(views, each) for each in changed[:_LESIONS_SHOWN]],
        lesion_count=len(changed),
        lesions_counted=record.lesion_changes is not None and lines.counted(changed),
    )


def _name_of(scan: Row) -> str:
    """Return what the page calls one of the person's scans: its session, or else its id."""
    return scan.facts.session or scan.id


def _warnings(scan: Row) -> list[str]:
    """Return a scan's warnings, and then its edits."""
    return [*map(str, scan.warnings), *(f"Corrected by hand: {each}" for each in scan.edits)]


def _main(rows: Sequence[_Row]) -> list[_Row]:
    """Return as many of the main measures as there is room for: a whole region, or both sides."""
    chosen: list[_Row] = []
    for key in _MAIN:
        sides = [each for each in rows if (each.region, each.measure) == key]
        sides = [each for each in sides if not each.side] or sides
        chosen += sides if len(chosen) + len(sides) <= _CHARTS else []
    return chosen


def _title(region: str, side: str, measure: str) -> str:
    """Return a measure's heading, such as "Hippocampus, left" or "cortex thickness"."""
    kind = "" if measure == "volume" else f" {measure}"
    return f"{lines.Line(region, measure).title}{kind}{side and ', '}{side}"


def _colors(findings: Findings) -> dict[str, str]:
    """Return by name the colour of each class and structure that the pictures show."""
    outlined = [entry for entry in findings.structure_table if is_outlined(entry.name)]
    colors = {kind_of(entry.name): outline_color(entry) for entry in outlined}
    return colors | {entry.name: entry.color for entry in findings.classes}


def _changes(scans: Sequence[Row]) -> Iterator[dict[str, Any]]:
    """Yield the table of change since the visit before and, if that is another, since the first."""
    latest = scans[-1]
    earlier = [scan for scan in scans if scan.place_in_time < latest.place_in_time]
    is_third = len({each.place_in_time for each in earlier}) > 1
    for scan in [earlier[-1], earlier[0]] if is_third else earlier[-1:]:
        years = years_between(scan, latest)
        unlike = (
            scan.contrast != latest.contrast
            or scan.model_version != latest.model_version
            or bool(differences([scan.acquisition], latest.acquisition))
        )
        changes = changes_between(scan.findings, latest.findings, years, alike=not unlike)
        then, now = scan.visit, latest.visit
        yield {
            "since": _name_of(scan),
            "years": years,
            "together": bool(then and now and then.fitted_with == now.fitted_with),
            "unlike": unlike or spans_protocols(then, now),
            "rows": [(_title(c.region, c.side, c.measure), c) for c in _main(changes)],
        }


def _pictures(record: Record) -> Iterator[tuple[str, str]]:
    """Yield each row of slices on the page, as its caption and a data URL."""
    scene = Scene.of(record)
    known = sides_are_known(record.warning_codes)

    def row(cuts: Sequence[Cut], draw: Callable[[Cut, float], Image.Image]) -> str:
        """Draw these slices side by side, and return them as a data URL."""
        mosaic = arrange([cuts], width=_PICTURE_WIDTH, max_height=_PICTURE_HEIGHT)
        picture = mosaic.compose(lambda cut: draw(cut, mosaic.scale))
        return data_url(mosaic.with_sides(picture, known=known))

    def tissues(cut: Cut, scale: float) -> Image.Image:
        """Draw one slice with the tissues' labels over the scan."""
        return scene.picture(cut.frame, cut.index, scale, opacity=OPACITY)

    cuts = [cut for plane in scene.planes for cut in cuts_through(scene, plane, 2)]
    yield "Tissues", row(cuts, tissues)
    for detail in details_of(record, scene):
        if not detail.name.startswith("channel"):  # their alignment is for the report to show
            caption = "Structures" if detail.name == "structures" else detail.caption
            yield caption, row(detail.cuts, detail.picture)
