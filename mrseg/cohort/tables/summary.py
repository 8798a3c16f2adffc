"""Sum up an output folder in its tables, its report and a page for each person."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mrseg.cohort.finding.bids_layout import participant_names
from mrseg.cohort.options import takes_keywords
from mrseg.cohort.running.bids_files import DESCRIPTION_NAME, hide_from_validator
from mrseg.cohort.running.ledger import Ledger
from mrseg.cohort.running.local import check_counts, run_locally
from mrseg.cohort.running.tasks import Preview
from mrseg.cohort.scan import Progress
from mrseg.cohort.tables.centiles import NORMS_NAME, Centiles, norms_in, norms_of, write_norms
from mrseg.cohort.tables.change_table import write_change_table
from mrseg.cohort.tables.corrections import Corrections
from mrseg.cohort.tables.mixtures import notices_on
from mrseg.cohort.tables.pages import PAGE_FOLDER, Page, pages_of, remove_other_pages
from mrseg.cohort.tables.region_table import write_region_table
from mrseg.cohort.tables.rows import gather_rows
from mrseg.cohort.tables.table import (
    TABLE_NAME,
    check_summary_is_ours,
    write_tables,
    write_unless_foreign,
)
from mrseg.errors import InputError
from mrseg.io.atomic import check_writable, explained, remove_temporaries
from mrseg.io.results.staging import restore_interrupted
from mrseg.norms.stored import read_norms
from mrseg.qa.review.ratings import with_ratings
from mrseg.reporting.methods import METHODS_HEADING, METHODS_NAME, methods_text
from mrseg.reporting.protocol import mixed_protocols
from mrseg.reporting.report.build import write_report
from mrseg.reporting.rows import Row
from mrseg.study.facts import require_settled
from mrseg.study.options import TableOptions
from mrseg.study.overview import overview_of
from mrseg.study.participants import Participants


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A summary says what an output folder holds, from all the runs that wrote to it."""

    table: Path
    report: Path
    counts: Mapping[str, int]  # scans by status: "ok", "failed", "stale", "missing" or "pending"
    problems: Mapping[str, str]  # by id, why a scan is not "ok"
    notices: tuple[str, ...] = ()
    pages: Path | None = None  # the folder with a page for each person
    overview: tuple[str, ...] = ()  # lines that say what was read of a table of participants


@dataclass(frozen=True, kw_only=True)
class NormsSummary:
    """This says what `make_norms` wrote."""

    path: Path
    controls: int
    ages: tuple[int, int]
    measures: int  # how many have a norm
    notices: tuple[str, ...] = ()  # who was left out, and why


def make_norms(
    folder: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    where: Mapping[str, str] | None = None,
) -> NormsSummary:
    """Model each measure of the healthy people in a folder of results, and write it as JSON.

    Parameters
    ----------
    folder
        Finished results, with each person's age and sex.
    output
        The file to write.
    where
        The covariates that the controls have, such as {"group": "control"}. By default all count.

    Returns
    -------
    NormsSummary
        The file, the number of controls, their ages in years, and who was left out.
    """
    results = _folder_of_results(folder)
    rows, _ = _rows_of(results, Corrections.applied(results, gather_rows(results), 1))
    norms, notices = norms_of(rows, {name: str(value) for name, value in (where or {}).items()})
    write_norms(norms, path := Path(output).expanduser())
    return NormsSummary(
        path=path,
        controls=norms.controls,
        ages=norms.ages,
        measures=len(norms.models),
        notices=tuple(notices),
    )


@takes_keywords(TableOptions)
def summarize(
    folder: str | os.PathLike[str],
    *,
    participants: str | Iterable[str] | None = None,
    participants_table: str | os.PathLike[str] | None = None,
    pictures: bool = True,
    norms: str | os.PathLike[str] | None = None,
    pages: bool | None = None,
    jobs: int = 1,
    progress: Progress | None = None,
    **options: Any,
) -> Summary:
    """Write the tables, methods.md and report.html for the results in a folder and below it.

    Results that were edited by hand are measured again, and the folder's ratings are read.

    Parameters
    ----------
    folder
        The folder of results.
    participants
        The BIDS labels to keep to, with or without "sub-".
    participants_table
        A table with covariates by id. The folder remembers it.
    pictures
        Whether to draw those pictures that the report lacks.
    norms
        A file of `make_norms`. The folder keeps a copy, which gives the centiles from then on.
    pages
        Whether to draw a page for each person. By default, if the folder has norms or pages.
    jobs, progress
        How many processes draw, and a function that is called with (done, total, outcome).
    **options
        The keywords below, which say how `participants_table` is read.

    Returns
    -------
    Summary
        The files that were written, and how many scans have each status.
    """
    check_counts(jobs, None)
    output = _folder_of_results(folder)
    check_writable(output)
    check_summary_is_ours(output)
    restore_interrupted(output)
    names = participant_names(participants)
    in_use = norms_in(output) if norms is None else read_norms(norms)
    if pages is None:
        pages = bool(in_use) or (output / PAGE_FOLDER).is_dir()
    notices: list[str] = []
    reading, given = TableOptions(**options), Participants()
    if participants_table is not None:
        given = Participants.read(os.path.abspath(os.path.expanduser(participants_table)), reading)
        notices += given.notices
    reading.check_columns(given.columns)
    ledger = Ledger(output)
    ledger.store(given)
    rows = _of_participants(gather_rows(output), names, output)
    if norms is not None:
        require_settled([row.facts for row in rows if row.status == "ok"], ["age", "sex"])
    corrections = Corrections.applied(output, rows, jobs)
    notices += corrections.notices
    if pictures or pages:
        rows = _of_participants(_rows_of(output, corrections)[0], names, output)
        drawings: list[Preview | Page] = [*_previews(output, rows)] if pictures else []
        drawings += pages_of(output, rows, in_use) if pages else []
        notices += _draw([each for each in drawings if each.is_due()], jobs, progress)

    # Under the lock, the last job of an array to write has also seen all the others' results.
    with ledger.locked() if ledger.exists() else nullcontext(), explained(output):
        everyone, unrated = _rows_of(output, corrections, notices)
        rows = _of_participants(everyone, names, output)
        for preview in _previews(output, rows):
            preview.remove_if_outdated()
        drawn = []
        if (output / PAGE_FOLDER).is_dir():
            drawn = [page for page in pages_of(output, everyone, in_use) if not page.is_due()]
            remove_other_pages(output, [page.path for page in drawn])
        remove_temporaries(output)
        if (output / DESCRIPTION_NAME).exists() and (output / ".bidsignore").exists():
            hide_from_validator(output)  # an earlier release's list lacks the newer files
        if in_use and norms is not None:
            write_norms(in_use, output / NORMS_NAME)

        caveats = [*notices_on(rows), *mixed_protocols(rows)]
        centiles = Centiles.of(rows, in_use)
        notices += write_tables(output, rows, centiles, caveats)
        write_region_table(output, rows)
        write_change_table(output, rows)
        notices += write_unless_foreign(
            methods_text(rows, in_use).encode(), output / METHODS_NAME, METHODS_HEADING.encode()
        )
        caveats += unrated
        if names:
            caveats.insert(0, f"Only the {len(names)} participant(s) asked for are listed.")
        report = write_report(output, _with_pages(rows, drawn), notices=caveats)
    facts = {row.id: row.facts for row in sorted(rows, key=lambda row: row.place_in_time)}
    return Summary(
        table=output / TABLE_NAME,
        report=report,
        counts=dict(Counter(row.status for row in rows)),
        problems={row.id: row.error for row in rows if row.status != "ok"},
        notices=(*notices, *caveats, *centiles.notices()),
        pages=output / PAGE_FOLDER if drawn else None,
        overview=tuple(overview_of(facts, longitudinal=False)) if given.tables else (),
    )


def _folder_of_results(folder: str | os.PathLike[str]) -> Path:
    output = Path(os.path.abspath(os.path.expanduser(folder)))
    if not output.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that the results were saved in.")
    return output


def _rows_of(
    output: Path, corrections: Corrections, notices: list[str] | None = None
) -> tuple[list[Row], list[str]]:
    """Return a folder's rows with their ratings, and notices of ratings that do not count."""
    rows = gather_rows(output, notices)
    if not rows:
        raise InputError(f"{output} holds no results of mrseg. Segment some scans into it.")
    return with_ratings(output, corrections.without_refused(rows))


def _of_participants(rows: list[Row], participants: list[str] | None, output: Path) -> list[Row]:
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


def _with_pages(rows: Sequence[Row], pages: Sequence[Page]) -> list[Row]:
    links = {row.id: {"Person": f"{PAGE_FOLDER}/{p.path.name}"} for p in pages for row in p.rows}
    return [replace(row, pages={**row.pages, **links.get(row.id, {})}) for row in rows]


def _draw(due: Sequence[Preview | Page], jobs: int, progress: Progress | None) -> list[str]:
    notices = []
    if progress and due:
        progress(0, len(due), None)
    with closing(run_locally(due, jobs=jobs, threads=1)) as outcomes:
        for done, outcome in enumerate(outcomes, 1):
            if not outcome.ok:
                notices.append(f"Pictures or a page of {outcome.id} are missing. {outcome.reason}")
            if progress:
                progress(done, len(due), outcome)
    return notices
