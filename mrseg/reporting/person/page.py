"""One person's page: pictures, measures with their centiles, change and warnings, fit to print."""

from __future__ import annotations

import io
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, TypeVar

from jinja2 import Environment, StrictUndefined
from PIL import Image

from mrseg._version import __version__
from mrseg.measures.change import changes_between
from mrseg.measures.rows import Measure
from mrseg.norms.model import Norms
from mrseg.norms.people import Subject
from mrseg.qa.text import amount, printable, without_folders
from mrseg.qa.twins import is_outlined, kind_of
from mrseg.record import Change, Findings, LesionChange, Record
from mrseg.reporting import lines
from mrseg.reporting.figures.change import change_png
from mrseg.reporting.figures.details import details_of
from mrseg.reporting.figures.mosaic import Cut, arrange, cuts_through
from mrseg.reporting.figures.paint import OPACITY, Scene
from mrseg.reporting.person.charts import chart_of
from mrseg.warning_codes import sides_are_known

# The main measures, most wanted first. The first that a person has get a curve, or a row of change.
_MAIN = (
    *[("brain", "volume"), ("GM", "volume"), ("WM", "volume"), ("Hippocampus", "volume")],
    *[("Lateral-Ventricle", "volume"), ("lesion", "volume"), ("cortex", "thickness")],
    *[("Thalamus", "volume"), ("intracranial_csf", "volume"), ("CSF", "volume")],
)
_CHARTS = 8
_LESIONS_LISTED = 12
_PICTURE_WIDTH, _PICTURE_HEIGHT = 1500, 250  # about 200 dpi on paper

_Row = TypeVar("_Row", Measure, Change)


@dataclass(frozen=True, kw_only=True)
class ShownScan:
    """One of the person's scans."""

    person: Subject
    name: str
    years: float | None  # since the first visit
    order: tuple[float, ...]  # equal for scans whose order in time is not known
    findings: Findings
    facts: Sequence[str]
    warnings: Sequence[str]


def page_html(name: str, scans: Sequence[ShownScan], norms: Norms | None, record: Record) -> str:
    """`scans` are in the order of time, and `record` is the result of the last."""
    latest = scans[-1]
    person = latest.person
    centiles = norms.centiles(person) if norms else {}
    visits = [scan.person for scan in scans]
    charts = [
        (_title(each.region, each.side, each.measure), each, chart_of(norm, each, visits))
        for each in _main([each for each in person.measures if each.key in centiles])
        if norms and (norm := norms.norm_for(person, each))
    ]
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {
        "amount": amount,
        "shown": lines.shown,
        "centile": lines.shown_centile,
        "text": lambda text: printable(without_folders(text)),
    }
    template = environment.from_string(
        (files("mrseg.reporting.person") / "page.html").read_text(encoding="utf-8")
    )
    return template.render(
        name=printable(name),
        version=__version__,
        scans=scans,
        latest=latest,
        norms=norms,
        caveats=norms.caveats(person) if norms else [],
        pictures=list(_pictures(record)),
        colors=_colors(record),
        charts=charts,
        lines=lines.lines_of(person.measures, latest.findings),
        centiles=centiles,
        weak=any(each.weak for each in person.measures) and lines.WEAK_FOOTNOTE,
        changes=list(_changes(scans)),
        change_figure=record.previous and _data_url(Image.open(io.BytesIO(change_png(record)))),
        lesions=_changed_lesions(latest.findings),
        most_lesions=_LESIONS_LISTED,
    )


def _main(rows: Sequence[_Row]) -> list[_Row]:
    """As many as there is room for, and both sides of a region or neither."""
    chosen: list[_Row] = []
    for key in _MAIN:
        sides = [each for each in rows if (each.region, each.measure) == key]
        chosen += sides if len(chosen) + len(sides) <= _CHARTS else []
    return chosen


def _title(region: str, side: str, measure: str) -> str:
    kind = f" {measure}" * (measure != "volume")
    return f"{lines.Line(region, measure).title}{kind}{side and ', '}{side}"


def _colors(findings: Findings) -> dict[str, str]:
    """Of the regions that the pictures show."""
    outlined = [entry for entry in findings.structure_table if is_outlined(entry.name)]
    colors = {kind_of(entry.name): entry.color for entry in outlined}
    return colors | {entry.name: entry.color for entry in findings.classes}


def _changes(scans: Sequence[ShownScan]) -> Iterator[dict[str, Any]]:
    """Since the visit before and, if that is another, since the first."""
    latest = scans[-1]
    earlier = [scan for scan in scans if scan.order < latest.order]
    for scan in earlier[-1:] + earlier[:1] * (len({each.order for each in earlier}) > 1):
        years = None if latest.years is None or scan.years is None else latest.years - scan.years
        changes = changes_between(scan.findings, latest.findings, years)
        then, now = scan.findings.visit, latest.findings.visit
        yield {
            "since": scan.name,
            "years": years,
            "together": bool(then and now and then.fitted_with == now.fitted_with),
            "unlike": scan.facts != latest.facts,
            "rows": [(_title(c.region, c.side, c.measure), c) for c in _main(changes)],
        }


def _changed_lesions(findings: Findings) -> list[LesionChange] | None:
    """The new ones first, and the largest of them."""
    if findings.lesion_changes is None:
        return None
    return sorted(findings.lesion_changes, key=lambda each: (each.kind != "new", -each.volume_ml))


def _pictures(record: Record) -> Iterator[tuple[str, str]]:
    """Each row of slices, as its caption and a data URL."""
    scene = Scene.of(record)
    known = sides_are_known(record.warning_codes)

    def row(cuts: Sequence[Cut], draw: Callable[[Cut, float], Image.Image]) -> str:
        mosaic = arrange([cuts], width=_PICTURE_WIDTH, max_height=_PICTURE_HEIGHT)
        picture = mosaic.compose(lambda cut: draw(cut, mosaic.scale))
        return _data_url(mosaic.with_sides(picture, known=known))

    def tissues(cut: Cut, scale: float) -> Image.Image:
        return scene.picture(cut.frame, cut.index, scale, opacity=OPACITY)

    cuts = [cut for plane in scene.planes for cut in cuts_through(scene, plane, 2)]
    yield "Tissues", row(cuts, tissues)
    for detail in details_of(record, scene):
        if not detail.name.startswith("channel"):  # their alignment is for the report to show
            caption = "Structures" if detail.name == "structures" else detail.caption
            yield caption, row(detail.cuts, detail.picture)


def _data_url(picture: Image.Image) -> str:
    file = io.BytesIO()
    picture.convert("RGB").save(file, "JPEG", quality=85, subsampling=0)
    return f"data:image/jpeg;base64,{b64encode(file.getvalue()).decode()}"
