"""The cohort's report: one HTML page that works offline, with the doubtful scans first."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterable, Sequence
from importlib.resources import files
from operator import add
from pathlib import Path
from typing import Any

from mrseg._version import __version__
from mrseg.io.images.dicom.address import may_be_dicom
from mrseg.qa.colors import EDGE, EXCLUDED, INTRACRANIAL, class_colors
from mrseg.qa.measures import DESCRIPTIONS, HEADLINE, LABELS
from mrseg.qa.report.outliers import Departure, find_outliers
from mrseg.qa.report.previews import PREVIEW_FOLDER, has_preview, preview_name, write_preview
from mrseg.qa.report.rows import ReportRow
from mrseg.qa.report.structure_outliers import find_structure_outliers
from mrseg.qa.text import without_folders
from mrseg.qa.twins import by_kind, is_outlined

__all__ = ["ReportRow", "has_preview", "write_preview", "write_report"]

_WARNING_SCORE = 5.0  # a warning weighs as much as lying this many standard deviations out


def write_report(
    folder: str | os.PathLike[str], rows: Iterable[ReportRow], *, notices: Sequence[str] = ()
) -> Path:
    """Write `folder`/report.html, with the pictures that `write_preview` has left there."""
    from jinja2 import Environment

    from mrseg.io.atomic import write_bytes

    assets = files("mrseg.qa.report") / "page"
    template, style, *scripts = (
        (assets / name).read_text(encoding="utf-8")
        for name in ("report.html", "report.css", "ratings.js", "charts.js", "report.js")
    )
    page = (
        Environment(autoescape=True)
        .from_string(template)
        .render(
            title=Path(folder).resolve().name,
            version=__version__,
            notices=notices,
            style=style,
            script="\n".join(scripts),
            cohort=_cohort(Path(folder), list(rows)),
        )
    )
    path = Path(folder, "report.html")
    write_bytes(page.encode("utf-8", "replace"), path)
    return path


def _cohort(folder: Path, rows: Sequence[ReportRow]) -> dict[str, Any]:
    """All that the page shows, with the scans in the order in which to look at them."""
    columns = _columns(rows)
    departures = map(add, find_outliers(rows), find_structure_outliers(rows))
    colors = {name: color for row in rows for name, color in row.structure_colors.items()}
    ranked = sorted(zip(rows, departures, strict=True), key=lambda pair: _rank(*pair))
    return {
        "columns": columns,
        "scans": [_scan(folder, row, departures, columns) for row, departures in ranked],
        "structures": [
            {
                "kind": kind,
                "names": names,
                "colors": [colors[name] for name in names if name in colors and is_outlined(name)],
            }
            for kind, names in _structure_kinds(rows).items()
        ],
        "edge": EDGE,
        "excluded": EXCLUDED,
        "intracranial": INTRACRANIAL,
    }


def _rank(row: ReportRow, departures: list[Departure]) -> tuple[bool, bool, float, str]:
    score = math.hypot(*(entry.score for entry in departures)) + _WARNING_SCORE * len(row.warnings)
    return row.status == "ok", row.status != "failed", -score, row.id


def _columns(rows: Sequence[ReportRow]) -> list[dict[str, str]]:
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
    columns += [
        {"key": f"quality:{key}", "label": LABELS[key], "unit": "", "about": DESCRIPTIONS[key]}
        for key in HEADLINE
        if any(row.quality.get(key) is not None for row in rows)
    ]
    return columns + [
        {"key": f"structure:{name}", "label": name, "unit": "mL", "about": f"The volume of {name}."}
        for names in _structure_kinds(rows).values()
        for name in names
    ]


def _structure_kinds(rows: Sequence[ReportRow]) -> dict[str, list[str]]:
    return by_kind(dict.fromkeys(name for row in rows for name in row.structures))


def _scan(
    folder: Path, row: ReportRow, departures: list[Departure], columns: list[dict[str, str]]
) -> dict[str, Any]:
    known: dict[str, float | None] = {
        "total": sum(row.volumes.values()) if row.volumes else None,
        "icv": row.icv_ml,
        "fluid": row.intracranial_csf_ml,
        **{f"volume:{name}": volume for name, volume in row.volumes.items()},
        "lesions": row.lesion_count,
        **{f"structure:{name}": volume for name, volume in row.structures.items()},
        **{f"quality:{key}": value for key, value in row.quality.items()},
    }
    values = [_rounded(known.get(column["key"])) for column in columns]
    # A failed scan may have the pictures of an earlier result, which would mislead.
    pictured = bool(row.volumes) and has_preview(folder, row.id)
    outcome = json.dumps([_rounded(ml) for ml in (*row.volumes.values(), *row.structures.values())])
    return {
        "id": row.id,
        "image": "" if may_be_dicom(row.image) else without_folders(row.image),
        "status": row.status,
        "error": without_folders(row.error or ""),
        "warnings": list(map(without_folders, row.warnings)),
        "outliers": [entry.reason for entry in departures],
        "odd": [entry.column for entry in departures],
        "values": values,
        "classes": list(zip(row.volumes, class_colors(list(row.volumes)), strict=True)),
        "excludes": row.excluded_ml is not None,
        "outlined": row.icv_ml is not None,
        "model": row.model_version,
        "picture": f"{PREVIEW_FOLDER}/{preview_name(row.id)}" if pictured else None,
        # A rating is of one result: when the scan is segmented anew, it no longer holds.
        "result": hashlib.sha256(outcome.encode()).hexdigest()[:8],
    }


def _rounded(value: float | None) -> float | None:
    return float(f"{value:.6g}") if value is not None and math.isfinite(value) else None
