"""An export's own table: which name each id has there, what it lacks, and its warnings."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from mrseg._version import __version__
from mrseg.cohort.scan import Outcome
from mrseg.export.folder import Stamp
from mrseg.export.formats import Format, Written
from mrseg.io.atomic import write_bytes
from mrseg.io.results.tables import inert, table_bytes
from mrseg.qa.text import listed, without_folders

HEADING = "id\tname\tstatus\tlacks\twarning_codes\twarnings\tedited\trating\tmrseg_version\n"


def write_export_table(
    path: Path, form: Format, written: Written, outcomes: Mapping[str, Outcome]
) -> list[str]:
    """Write the table, and return notices about it. Other jobs' subjects keep their lines."""
    lines: dict[str, Sequence[object]] = {}
    for row in written.rows:
        outcome = outcomes[row.id]
        lines[inert(row.id)] = [
            *(row.id, written.names[row.id], outcome.status.replace("kept", "exported")),
            " | ".join(filter(None, [without_folders(outcome.reason), *outcome.warnings])),
            *(" | ".join(row.warning_codes), " | ".join(row.warnings)),
            *(bool(row.edits), row.rating, __version__),
        ]
    notices = list(_notices(form, written, path.name))
    others = {line[0]: line for line in _lines_in(path) if line[0] not in lines}
    if form.is_shared:
        replaced = {written.names[row.id] for row in written.exported}
        others = {
            key: line
            for key, line in others.items()
            if line[1] not in replaced and (written.output / form.folder(line[1])).is_dir()
        }
        lines |= others
        if others and len(written.rows) > 1:  # one scan's job expects the others
            notices.append(
                f"The export also holds {listed([*others])}, from other or earlier results."
            )
    elif others:
        notices.append(
            f"{listed([*others])}: no longer in the export's tables, which hold only the results "
            "that were given. Export a cohort as a whole."
        )
    content = table_bytes(HEADING, (lines[key] for key in sorted(lines)), missing="")
    if not path.exists() or path.read_bytes() != content:
        write_bytes(content, path)
    return notices


def _lines_in(path: Path) -> list[list[str]]:
    """Return the cells of each scan in an earlier table, if there is one."""
    if not path.exists():
        return []
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        return [line for line in csv.reader(file, delimiter="\t") if len(line) > 1][1:]


def _notices(form: Format, written: Written, table: str) -> Iterator[str]:
    """Yield notices of the scans that are doubtful, renamed, or left with an outdated folder."""
    names, exported = written.names, written.exported
    if doubtful := [r.id for r in exported if r.warnings or r.rating in ("fail", "disputed")]:
        yield f"{listed(doubtful)}: these results have warnings or bad ratings. See {table}."
    # A name that is a part of its id, as sub-01 is of sub-01_run-1, needs no notice.
    if renamed := [f"{r.id} is {names[r.id]}" for r in exported if names[r.id] not in r.id]:
        yield f"Ids were changed into safe names, which {table} lists: {listed(renamed)}."
    current = {names[row.id] for row in exported}
    left = (row.id for row in written.rows if names[row.id] not in current)
    if old := [each for each in left if Stamp.of(written.output / form.folder(names[each]))]:
        yield f"The folders of {listed(old)} are not as their present results would give them."
