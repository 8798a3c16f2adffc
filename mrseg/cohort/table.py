"""volumes.tsv, and volumes.json, the dictionary of its columns."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mrseg.cohort.mixtures import mixed_models
from mrseg.cohort.rows import Row
from mrseg.errors import OutputError
from mrseg.io.atomic import explained, write_bytes
from mrseg.io.results.tables import inert
from mrseg.record import LESION, TISSUES

TABLE_NAME = "volumes.tsv"
DICTIONARY_NAME = "volumes.json"

_BEGINNINGS = {
    TABLE_NAME: rb"id\t(\w+_id\t)*status\t",
    DICTIONARY_NAME: rb'{\s*"id"',
    "report.html": rb"(?s).*?mrseg",
}
_OTHER_VOLUMES = ("total", "excluded", "icv", "intracranial_csf")
_STATUSES = {
    "ok": "The scan has a finished result.",
    "failed": "The scan could not be segmented: see error.",
    "stale": "Its result is of other inputs or settings than were last asked for: see error.",
    "missing": "The BIDS participant has no usable scan.",
    "pending": "It has not been segmented yet.",
}
_ID = (
    "The scan's name; read it as text. Like any text here, it has an apostrophe put before it if "
    "it begins with =, +, - or @, so that no spreadsheet takes it for a formula."
)


class Column(NamedTuple):
    name: str
    cell: Callable[[Row], Any]
    description: str
    units: str = ""


def check_summary_is_ours(output: Path) -> None:
    """The names are common ones, and a user's own table or page must not be lost."""
    for name, start in _BEGINNINGS.items():
        path = output / name
        with explained(path):
            if path.is_file() and (data := path.read_bytes()) and not re.match(start, data):
                raise OutputError(
                    f"{path} would be replaced, but is not as mrseg wrote it. Move or remove it."
                )


def write_table(output: Path, rows: Sequence[Row]) -> Path:
    columns = _columns(output, rows)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(column.name for column in columns)
    writer.writerows([_cell(column.cell(row)) for column in columns] for row in rows)

    dictionary: dict[str, dict[str, Any]] = {
        name: {"Description": description} | ({"Units": units} if units else {})
        for name, _, description, units in columns
    }
    dictionary["status"]["Levels"] = _STATUSES
    write_bytes((json.dumps(dictionary, indent=2) + "\n").encode(), output / DICTIONARY_NAME)
    write_bytes(text.getvalue().encode(errors="backslashreplace"), output / TABLE_NAME)
    return output / TABLE_NAME


def _columns(output: Path, rows: Sequence[Row]) -> list[Column]:
    from mrseg.qa.measures import DESCRIPTIONS

    def entity(key: str, name: str) -> Column:
        def value(row: Row) -> str:
            found = re.search(rf"(?:^|_)({key}-[A-Za-z0-9+]+)", row.id)
            return found[1] if found else ""

        return Column(f"{name}_id", value, f"The BIDS {name}.")

    def volume(name: str) -> Column:
        # R would rename a column that begins with a digit.
        heading = name if name[0].isalpha() and name not in _OTHER_VOLUMES else f"class_{name}"
        about = f"The volume of {name}: the sum of its map."
        return Column(f"{heading}_ml", lambda row: row.volumes.get(name), about, "mL")

    def measure(key: str) -> Column:
        return Column(key, lambda row: row.quality.get(key), DESCRIPTIONS[key])

    def structure(name: str) -> Column:
        about = f"The volume of the structure {name}: the sum of its probabilities."
        return Column(f"{name}_ml", lambda row: row.structures.get(name), about, "mL")

    classes = dict.fromkeys(
        name for row in rows for name in row.volumes if name != LESION or row.lesion_count is None
    )
    lesions = []
    if any(row.lesion_count is not None for row in rows):
        lesions = [] if LESION in classes else [volume(LESION)]
        lesions.append(Column("lesion_count", lambda row: row.lesion_count, "How many lesions."))
    mixed = mixed_models(rows)
    bids = [entity("sub", "participant"), entity("ses", "session")]
    return [
        Column("id", lambda row: row.id, _ID),
        *(bids if (output / "dataset_description.json").exists() else []),
        Column("status", lambda row: row.status, "Only a scan that is ok has numbers."),
        *map(volume, classes or TISSUES),
        Column(
            "total_ml",
            lambda row: sum(row.volumes.values()) if row.volumes else None,
            "The sum of the classes' volumes, without excluded_ml.",
            "mL",
        ),
        Column("excluded_ml", lambda row: row.excluded_ml, "The volume of --exclude.", "mL"),
        *map(measure, DESCRIPTIONS),
        Column("contrast", lambda row: row.contrast, "Each channel's contrast, joined by +."),
        Column("model", lambda row: row.model, "The model that was fitted."),
        Column("converged", lambda row: row.converged, "Whether the fit converged."),
        Column("warnings", lambda row: " | ".join(row.warnings), "Doubts, separated by |."),
        Column("error", lambda row: row.error, "Why the status is not ok."),
        Column("image", lambda row: row.image, "The scan's file."),
        Column(
            "sidecar",
            lambda row: row.sidecar and row.sidecar.relative_to(output).as_posix(),
            "The result's sidecar, relative to this table.",
        ),
        Column("mrseg_version", lambda row: row.version, "The release that made the result."),
        # New columns go last, so that scripts which count them keep working.
        Column(
            "warning_codes",
            lambda row: " | ".join(row.warning_codes),
            "A stable name for each of the warnings, in their order, separated by |.",
        ),
        Column("icv_ml", lambda row: row.icv_ml, "The intracranial volume, if it is known.", "mL"),
        Column(
            "intracranial_csf_ml",
            lambda row: row.intracranial_csf_ml,
            "All the fluid in the intracranial volume, wherever the brain mask ends.",
            "mL",
        ),
        Column(
            "model_version",
            lambda row: row.model_version,
            "The version of the model. Compare volumes only within one version.",
        ),
        Column(
            "notice",
            lambda row: row.model_version and mixed,
            "Empty, unless the results in this table are of mixed models.",
        ),
        *lesions,
        *map(structure, dict.fromkeys(name for row in rows for name in row.structures)),
    ]


def _cell(value: Any) -> str:
    """An empty cell is the one missing value that pandas, R and spreadsheets agree on."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, (int, float)):
        return f"{value:.7g}" if math.isfinite(value) else ""
    return inert(value)
