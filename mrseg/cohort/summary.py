"""Sum up an output folder in volumes.tsv and the HTML report."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path

from mrseg.cohort.bids_layout import participant_names
from mrseg.cohort.ledger import Ledger
from mrseg.cohort.local import check_counts, run_locally
from mrseg.cohort.mixtures import mixed_models, mixed_settings
from mrseg.cohort.region_table import write_region_table
from mrseg.cohort.rows import Row, gather_rows
from mrseg.cohort.scan import Progress
from mrseg.cohort.table import check_summary_is_ours, write_table
from mrseg.cohort.tasks import Preview
from mrseg.errors import InputError
from mrseg.io.atomic import check_writable, explained, remove_temporaries


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What an output folder holds, from all the runs that wrote to it."""

    table: Path
    report: Path
    counts: Mapping[str, int]  # scans by status: "ok", "failed", "stale", "missing" or "pending"
    problems: Mapping[str, str]  # by id, why a scan is not "ok"
    notices: tuple[str, ...] = ()


def summarize(
    folder: str | os.PathLike[str],
    *,
    participants: str | Iterable[str] | None = None,
    pictures: bool = True,
    jobs: int = 1,
    progress: Progress | None = None,
) -> Summary:
    """Write volumes.tsv, volumes.json and report.html for the results in a folder and below it.

    With `pictures`, those that the report lacks are drawn first, by `jobs` processes. Nothing else
    opens an image. `participants` are the BIDS labels to keep to, with or without "sub-".
    """
    from mrseg.qa.report.build import write_report

    output = Path(os.path.abspath(os.path.expanduser(folder)))
    check_counts(jobs, None)
    if not output.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that the results were saved in.")
    check_writable(output)
    check_summary_is_ours(output)
    names = participant_names(participants)
    notices = _draw_missing(output, names, jobs, progress) if pictures else []

    ledger = Ledger(output)
    # Under the lock, the last job of an array to write has also seen all the others' results.
    with ledger.locked() if ledger.exists() else nullcontext(), explained(output):
        rows = _rows_of(output, names)
        if not rows:
            raise InputError(f"{folder} holds no results of mrseg. Segment some scans into it.")
        for preview in _previews(output, rows):
            preview.remove_if_outdated()
        remove_temporaries(output)
        table = write_table(output, rows)
        write_region_table(output, rows)
        chosen = names and f"Only the {len(names)} participant(s) asked for are listed."
        caveats = [each for each in (chosen, mixed_models(rows), mixed_settings(rows)) if each]
        report = write_report(output, rows, notices=caveats)
    return Summary(
        table=table,
        report=report,
        counts=dict(Counter(row.status for row in rows)),
        problems={row.id: row.error for row in rows if row.status != "ok"},
        notices=(*notices, *caveats),
    )


def _rows_of(output: Path, participants: list[str] | None) -> list[Row]:
    rows = gather_rows(output)
    if participants is None:
        return rows
    owners = [re.split("[_/]", row.id)[0] for row in rows]
    if unknown := sorted(set(participants) - set(owners)):
        raise InputError(
            f"{output} has no results of {', '.join(unknown)}. Check the labels, or run the "
            "participant level first."
        )
    return [row for row, owner in zip(rows, owners, strict=True) if owner in participants]


def _previews(output: Path, rows: list[Row]) -> list[Preview]:
    return [Preview(row.id, row.sidecar, output) for row in rows if row.sidecar]


def _draw_missing(
    output: Path, names: list[str] | None, jobs: int, progress: Progress | None
) -> list[str]:
    due = [preview for preview in _previews(output, _rows_of(output, names)) if preview.is_due()]
    notices = []
    if progress and due:
        progress(0, len(due), None)
    with closing(run_locally(due, jobs=jobs, threads=1)) as outcomes:
        for done, outcome in enumerate(outcomes, 1):
            if not outcome.ok:
                notices.append(f"The report has no pictures of {outcome.id}. {outcome.reason}")
            if progress:
                progress(done, len(due), outcome)
    return notices
