"""change.tsv: every measure from one of a person's visits to another, and its dictionary."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mrseg.cohort.tables.rows import Row
from mrseg.errors import OutputError
from mrseg.io.atomic import explained, write_bytes
from mrseg.io.results.sidecar import read_sidecar
from mrseg.io.results.tables import table_bytes
from mrseg.measures.change import changes_between
from mrseg.record import CHANGE_COLORS, Change, LesionChange

CHANGE_TABLE_NAME = "change.tsv"
_DICTIONARY_NAME = "change.json"
_COLUMNS = {
    "subject": "The person; read it as text.",
    "id": "The later visit, as in volumes.tsv.",
    "earlier_id": "The visit that it is compared with.",
    "since": "previous: the visit before. first: the first visit, where that is another.",
    "years": "The time between the two visits, if it is known.",
    "region": "The tissue, structure or parcel; brain is GM, WM and lesions. new_lesion, "
    "grown_lesion, shrunk_lesion and vanished_lesion are found in the aligned images.",
    "side": "left, right, or empty.",
    "measure": "What was measured, such as volume, thickness or count.",
    "unit": "The unit of before, after and change.",
    "before": "The value at the earlier visit.",
    "after": "The value at the later visit.",
    "change": "after less before. For a kind of lesion change, its volume or count.",
    "percent": "The change in % of before.",
    "percent_per_year": "percent divided by years.",
    "beyond_rescan": "Whether the change exceeds what 19 rescans in 20 show; empty if not known.",
    "column": "The measure's heading in volumes.tsv, where it has one.",
    "warning_codes": "The warnings of either visit, separated by |.",
}
_HEADING = "\t".join(_COLUMNS) + "\n"
_BEGINNINGS = {CHANGE_TABLE_NAME: b"subject\tid\tearlier_id\t", _DICTIONARY_NAME: b'{\n  "subject"'}


class Interval(NamedTuple):
    """Two visits that were fitted together."""

    earlier: Row
    later: Row
    is_consecutive: bool

    @property
    def years(self) -> float | None:
        """A time that was corrected in the manifest takes the place of the one in the results."""
        first, second = self.earlier, self.later
        assert first.visit and second.visit
        for start, end in (first.years, second.years), (first.visit.years, second.visit.years):
            if start is not None and end is not None:
                return end - start if end >= start else None
        return None

    def changes(self) -> tuple[tuple[Change, ...], tuple[LesionChange, ...] | None]:
        """The brain's comes first. The lesions' are None if they were not looked for."""
        assert self.earlier.sidecar and self.later.sidecar
        before, after = read_sidecar(self.earlier.sidecar), read_sidecar(self.later.sidecar)
        lesions = after.content["lesion_changes"] if self.is_consecutive else None
        return changes_between(before.findings, after.findings, self.years), lesions


def intervals_of(rows: Sequence[Row]) -> Iterator[Interval]:
    """Each later visit with the one before it, and with the first. Only "ok" rows have visits."""
    fits: dict[object, dict[int, Row]] = {}
    for row in rows:
        if visit := row.visit:
            fit = (
                row.subject,
                visit.fitted_with,
                visit.inputs_sha256,
                row.model_version,
                replace(row.settings, max_voxels=1),  # a limit, which moves no volume
            )
            fits.setdefault(fit, {})[visit.number] = row
    for visits in fits.values():
        for number in sorted(visits):
            for earlier in dict.fromkeys([number - 1, 1]):
                if earlier < number and earlier in visits:
                    yield Interval(visits[earlier], visits[number], earlier == number - 1)


def check_change_table_is_ours(output: Path) -> None:
    for name in _BEGINNINGS:
        if os.path.lexists(path := output / name) and not _is_ours(path):
            raise OutputError(
                f"{path} would be replaced, but is not as mrseg wrote it. Move or remove it."
            )


def write_change_table(output: Path, rows: Sequence[Row]) -> Path | None:
    """Without two visits of anyone, an earlier table is out of date and is removed."""
    if not (intervals := list(intervals_of(rows))):
        for path in filter(_is_ours, (output / name for name in _BEGINNINGS)):
            path.unlink()
        return None
    check_change_table_is_ours(output)
    dictionary = {name: {"Description": text} for name, text in _COLUMNS.items()}
    write_bytes((json.dumps(dictionary, indent=2) + "\n").encode(), output / _DICTIONARY_NAME)
    lines = ([_cell(line.get(name)) for name in _COLUMNS] for i in intervals for line in _lines(i))
    write_bytes(table_bytes(_HEADING, lines), output / CHANGE_TABLE_NAME)
    return output / CHANGE_TABLE_NAME


def _lines(interval: Interval) -> Iterator[dict[str, Any]]:
    earlier, later, is_consecutive = interval
    shared = {
        "subject": later.subject,
        "id": later.id,
        "earlier_id": earlier.id,
        "since": "previous" if is_consecutive else "first",
        "years": interval.years,
        "warning_codes": " | ".join(dict.fromkeys((*earlier.warning_codes, *later.warning_codes))),
    }
    changes, lesions = interval.changes()
    yield from (shared | vars(change) for change in changes)
    for kind in CHANGE_COLORS if lesions is not None else ():
        volumes = [each.volume_ml for each in lesions or () if each.kind == kind]
        of_kind = shared | {"region": f"{kind}_lesion"}
        yield of_kind | {"measure": "volume", "unit": "mL", "change": sum(volumes)}
        yield of_kind | {"measure": "count", "change": len(volumes)}


def _cell(value: object) -> object:
    return "" if value is None else str(value).upper() if isinstance(value, bool) else value


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with explained(path), path.open("rb") as file:
        return file.read(100).startswith(_BEGINNINGS[path.name])
