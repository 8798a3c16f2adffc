"""The cohort's report: one HTML page that works offline, with the doubtful scans first."""

from __future__ import annotations

import hashlib
import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from mrseg._version import __version__
from mrseg.io.atomic import write_bytes
from mrseg.io.images.dicom.address import may_be_dicom
from mrseg.qa.measures import ABOUT_DEFECTS, DEFECTS, DESCRIPTIONS, HEADLINE, LABELS
from mrseg.qa.review.outliers import Departure, Distribution, compare_brains, departures_by_row
from mrseg.qa.review.ratings import disagreements
from mrseg.qa.review.region_outliers import compare_regions
from mrseg.qa.review.rows import ReportRow, rounded
from mrseg.qa.text import without_folders
from mrseg.qa.twins import by_kind, is_outlined, kind_of
from mrseg.reporting.colors import EDGE, EXCLUDED, INTRACRANIAL, SURFACE_LEGEND, class_colors
from mrseg.reporting.figures.hippocampi import OUTLINED
from mrseg.reporting.lines import WEAK_FOOTNOTE, marked
from mrseg.reporting.pages import asset, render
from mrseg.reporting.report.previews import (
    PREVIEW_FOLDER,
    has_preview,
    preview_name,
    stored_views,
    write_preview,
)

__all__ = ["ReportRow", "has_preview", "write_preview", "write_report"]

_SCRIPTS = "text", "tables", "rating-files", "ratings", "reviewer", "charts", "viewer", "report"
_WARNING_SCORE = 5.0  # a warning weighs as much as lying this many standard deviations out


def write_report(
    folder: str | os.PathLike[str], rows: Iterable[ReportRow], *, notices: Sequence[str] = ()
) -> Path:
    """Write `folder`/report.html, with the pictures that `write_preview` has left there."""
    rows = list(rows)
    hidden = disagreements(rows)  # the page shows others' ratings only when it is asked to
    page = render(
        "report/page/report.html",
        {},
        title=Path(folder).resolve().name,
        version=__version__,
        notices=[without_folders(notice) for notice in notices if notice not in hidden],
        style=asset("report/page/report.css"),
        script="\n".join(asset(f"report/page/{name}.js") for name in _SCRIPTS),
        cohort=_cohort(Path(folder), rows),
    )
    path = Path(folder, "report.html")
    write_bytes(page.encode("utf-8", "replace"), path)
    return path


def _cohort(folder: Path, rows: Sequence[ReportRow]) -> dict[str, Any]:
    """Return the data that the page shows, with the scans in the order in which to review them."""
    columns = _columns(rows)
    comparisons, regional = list(compare_brains(rows)), list(compare_regions(rows))
    departures = departures_by_row([*comparisons, *regional])
    colors = {name: color for row in rows for name, color in row.structure_colors.items()}
    order = sorted(range(len(rows)), key=lambda at: _rank(rows[at], departures[at]))
    views = stored_views(folder)
    return {
        "name": folder.resolve().name,
        "columns": columns,
        "scans": [_scan(rows[at], departures[at], columns, views) for at in order],
        "charts": _charts([*comparisons, *(each for each in regional if each.departures)], order),
        "structures": [
            {
                "kind": marked(kind),
                "names": names,
                "colors": [colors[name] for name in names if name in colors and is_outlined(name)],
            }
            for kind, names in _structure_kinds(rows).items()
        ],
        "outlines": {  # the legends of views
            "hippocampi": {kind_of(n): c for n, c in colors.items() if kind_of(n) in OUTLINED},
            "surfaces": SURFACE_LEGEND,
        },
        "weak": WEAK_FOOTNOTE,
        "edge": EDGE,
        "excluded": EXCLUDED,
        "intracranial": INTRACRANIAL,
    }


def _rank(row: ReportRow, departures: list[Departure]) -> tuple[bool, bool, float, str]:
    """Return a key that sorts failures first, and then scans by how doubtful they are."""
    score = math.hypot(*(entry.score for entry in departures)) + _WARNING_SCORE * len(row.warnings)
    return row.status == "ok", row.status != "failed", -score, row.id


def _charts(comparisons: list[Distribution], order: list[int]) -> list[dict[str, Any]]:
    """Return the data of a chart for each measure, with those that have outliers first."""
    namesakes = Counter((each.label, each.unit) for each in comparisons)
    return [
        {
            "label": label if namesakes[label, unit] == 1 else f"{label} ({group})",
            "unit": unit,
            "values": [rounded(values.get(at)) for at in order],
            "odd": [rank for rank, at in enumerate(order) if at in departures],
        }
        for label, unit, values, departures, group in sorted(
            comparisons, key=lambda each: not each.departures
        )
    ]


def _columns(rows: Sequence[ReportRow]) -> list[dict[str, str]]:
    """Return the key, label, unit and description of each column of the report's table."""
    names = dict.fromkeys(name for row in rows for name in row.volumes)
    columns = [
        {"key": f"volume:{name}", "label": name, "unit": "mL", "about": f"The volume of {name}."}
        for name in names
    ]
    if columns:
        about = "The sum of the classes' volumes."
        columns.append({"key": "total", "label": "total", "unit": "mL", "about": about})
    if any(row.icv_ml is not None for row in rows):
        columns += [
            {"key": "icv", "label": "ICV", "unit": "mL", "about": "The intracranial volume."},
            {
                "key": "fluid",
                "label": "ICV's CSF",
                "unit": "mL",
                "about": "All fluid in the skull.",
            },
        ]
    if any(row.lesion_count is not None for row in rows):
        about = "The number of lesions."
        columns.append({"key": "lesions", "label": "lesion count", "unit": "", "about": about})
    abouts = DESCRIPTIONS | {DEFECTS: ABOUT_DEFECTS}
    columns += [
        {"key": f"quality:{key}", "label": LABELS[key], "unit": "", "about": abouts[key]}
        for key in (*HEADLINE, DEFECTS)
        if any(row.quality.get(key) is not None for row in rows)
    ]
    columns += [
        {"key": f"structure:{name}", "label": name, "unit": "mL", "about": f"The volume of {name}."}
        for names in _structure_kinds(rows).values()
        for name in names
    ]
    cortical = {each.column: each for row in rows for each in row.cortical}
    return columns + [
        {
            "key": f"cortex:{each.column}",
            "label": f"{each.side} {each.region}".strip(),
            "unit": each.unit,
            "about": f"The {each.measure} of this part of the cortex.",
        }
        for each in cortical.values()
    ]


def _structure_kinds(rows: Sequence[ReportRow]) -> dict[str, list[str]]:
    """Return the names of the cohort's structures, grouped by their name without the side."""
    return by_kind(dict.fromkeys(name for row in rows for name in row.structures))


def _scan(
    row: ReportRow,
    departures: list[Departure],
    columns: list[dict[str, str]],
    views: dict[str, list[str]],
) -> dict[str, Any]:
    """Return all that the page shows of one scan: its numbers, warnings, pictures and ratings."""
    known: dict[str, float | None] = {
        "total": sum(row.volumes.values()) if row.volumes else None,
        "icv": row.icv_ml,
        "fluid": row.intracranial_csf_ml,
        **{f"volume:{name}": volume for name, volume in row.volumes.items()},
        "lesions": row.lesion_count,
        **{f"structure:{name}": volume for name, volume in row.structures.items()},
        **{f"cortex:{each.column}": each.value for each in row.cortical},
        **{f"quality:{key}": value for key, value in row.quality.items()},
    }
    name = preview_name(row.id)
    scan = (row.checksum or row.image).encode(errors="replace")
    return {
        "id": row.id,
        "image": "" if may_be_dicom(row.image) else without_folders(row.image),
        "status": row.status,
        "error": without_folders(row.error or ""),
        "warnings": list(map(without_folders, row.warnings)),
        "codes": row.warning_codes,
        "edits": list(map(without_folders, row.edits)),
        "outliers": [entry.reason for entry in departures],
        "odd": [entry.column for entry in departures],
        "values": [rounded(known.get(column["key"])) for column in columns],
        "classes": list(zip(row.volumes, class_colors(list(row.volumes)), strict=True)),
        "excludes": row.excluded_ml is not None,
        "outlined": row.icv_ml is not None,
        "model": row.model_version,
        "picture": f"{PREVIEW_FOLDER}/{name}",
        # A failed scan may have the pictures of an earlier result, which would mislead.
        "views": views.get(name, []) if row.volumes else [],
        "pages": [(title, quote(os.fsencode(path))) for title, path in row.pages.items()],
        "source": hashlib.sha256(scan).hexdigest()[:8],
        "result": row.fingerprint,
        "ratings": [each._asdict() for each in row.ratings],
    }
