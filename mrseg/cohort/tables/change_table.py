"""change.tsv: every measure from one of a person's visits to another, and its dictionary."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mrseg.io.atomic import write_bytes
from mrseg.io.ownership import check_replaceable, is_ours
from mrseg.io.results.tables import table_bytes
from mrseg.measures.change import changes_between, rescan_error, spans_protocols
from mrseg.record import CHANGE_COLORS, Change, LesionChange
from mrseg.reporting.rows import Row, years_between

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
    "measure": "What was measured, such as volume, thickness, area or count.",
    "unit": "The unit of before, after and change.",
    "before": "The value at the earlier visit.",
    "after": "The value at the later visit.",
    "change": "after less before. For a kind of lesion change, its volume or count.",
    "percent": "The change in % of before.",
    "percent_per_year": "percent divided by years.",
    "beyond_rescan": "Whether the change exceeds about twice the most that the rescans of two "
    "people showed, at 1 mm on one scanner. It is a guide, not a test; empty if the protocol "
    "changed between the visits, or if it is not known.",
    "column": "The measure's heading in volumes.tsv, where it has one.",
    "warning_codes": "The warnings of either visit, separated by |. protocol_changed stands where "
    "the protocol changed between the two.",
    "edited": "Whether either visit was corrected by hand.",
    "rating": "The reviewers' verdict on both visits: fail or disputed if either is, pass if both "
    "are, and else empty.",
    "rescan_percent": "The limit behind beyond_rescan, in % of before. A change that is no larger "
    "was not detected.",
}
_HEADING = "\t".join(_COLUMNS) + "\n"
_BEGINNINGS = {CHANGE_TABLE_NAME: b"subject\tid\tearlier_id\t", _DICTIONARY_NAME: b'{\n  "subject"'}


class Interval(NamedTuple):
    """An interval is the time between two visits that were fitted together."""

    earlier: Row
    later: Row
    is_consecutive: bool

    @property
    def years(self) -> float | None:
        """Return the years between the two visits, if they are known."""
        return years_between(self.earlier, self.later)

    @property
    def spans_protocols(self) -> bool:
        """Return whether the protocol changed between the two visits."""
        return spans_protocols(self.earlier.visit, self.later.visit)

    def changes(self) -> tuple[tuple[Change, ...], tuple[LesionChange, ...] | None]:
        """Return each measure's change, the brain's first, and the lesions' if they were sought."""
        lesions = self.later.findings.lesion_changes if self.is_consecutive else None
        return changes_between(self.earlier.findings, self.later.findings, self.years), lesions


def intervals_of(rows: Sequence[Row]) -> Iterator[Interval]:
    """Yield each later visit with the one before it in the same fit, and with the first."""
    fits: dict[object, dict[int, Row]] = {}
    for row in rows:
        if visit := row.visit:
            fit = (
                row.facts.subject,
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
    """Raise OutputError if change.tsv or change.json would replace a user's own file."""
    for name, beginning in _BEGINNINGS.items():
        check_replaceable(output / name, beginning)


def write_change_table(output: Path, rows: Sequence[Row]) -> None:
    """Write change.tsv and change.json, or remove earlier ones if no one has two visits."""
    if not (intervals := list(intervals_of(rows))):
        for name, beginning in _BEGINNINGS.items():
            if is_ours(output / name, beginning):
                (output / name).unlink()
        return
    check_change_table_is_ours(output)
    dictionary = {name: {"Description": text} for name, text in _COLUMNS.items()}
    write_bytes((json.dumps(dictionary, indent=2) + "\n").encode(), output / _DICTIONARY_NAME)
    lines = ([line.get(name) for name in _COLUMNS] for i in intervals for line in _lines(i))
    write_bytes(table_bytes(_HEADING, lines, missing=""), output / CHANGE_TABLE_NAME)


def _lines(interval: Interval) -> Iterator[dict[str, Any]]:
    """Yield the cells, by column, of each of an interval's lines in change.tsv."""
    earlier, later, is_consecutive = interval
    ratings = {earlier.rating, later.rating}
    codes = [c for c in (*earlier.warning_codes, *later.warning_codes) if c != "protocol_changed"]
    codes += ["protocol_changed"] * interval.spans_protocols
    shared = {
        "subject": later.facts.subject,
        "id": later.id,
        "earlier_id": earlier.id,
        "since": "previous" if is_consecutive else "first",
        "years": interval.years,
        "warning_codes": " | ".join(dict.fromkeys(codes)),
        "edited": bool(earlier.edits or later.edits),
        "rating": next(worst for worst in ("fail", "disputed", "", "pass") if worst in ratings),
    }
    changes, lesions = interval.changes()
    yield from (shared | vars(each) | {"rescan_percent": rescan_error(each)} for each in changes)
    for kind in CHANGE_COLORS if lesions is not None else ():
        volumes = [each.volume_ml for each in lesions or () if each.kind == kind]
        of_kind = shared | {"region": f"{kind}_lesion"}
        yield of_kind | {"measure": "volume", "unit": "mL", "change": sum(volumes)}
        yield of_kind | {"measure": "count", "change": len(volumes)}
