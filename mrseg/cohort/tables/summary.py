"""Sum up an output folder in its tables, its report and a page for each person."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from mrseg.cohort.finding.bids_layout import participant_names
from mrseg.cohort.running.bids_files import DESCRIPTION_NAME, hide_from_validator
from mrseg.cohort.running.ledger import Ledger
from mrseg.cohort.running.local import check_counts, run_locally
from mrseg.cohort.running.tasks import Preview
from mrseg.cohort.scan import Progress
from mrseg.cohort.tables.centiles import NORMS_NAME, Centiles, norms_in, norms_of, write_norms
from mrseg.cohort.tables.change_table import write_change_table
from mrseg.cohort.tables.corrections import Corrections
from mrseg.cohort.tables.methods import METHODS_HEADING, METHODS_NAME, methods_text
from mrseg.cohort.tables.mixtures import notices_on
from mrseg.cohort.tables.pages import PAGE_FOLDER, Page, pages_of, remove_other_pages
from mrseg.cohort.tables.participants import read_participants, store_participants
from mrseg.cohort.tables.protocol import mixed_protocols
from mrseg.cohort.tables.region_table import write_region_table
from mrseg.cohort.tables.rows import Row, gather_rows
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
from mrseg.reporting.report.build import write_report


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What an output folder holds, from all the runs that wrote to it."""

    table: Path
    report: Path
    counts: Mapping[str, int]  # scans by status: "ok", "failed", "stale", "missing" or "pending"
    problems: Mapping[str, str]  # by id, why a scan is not "ok"
    notices: tuple[str, ...] = ()
    pages: Path | None = None  # the folder with a page for each person


@dataclass(frozen=True, kw_only=True)
class NormsSummary:
    """What `make_norms` wrote."""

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

    They need the covariates age and sex. `where`, such as {"group": "control"}, chooses them.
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
) -> Summary:
    """Write the tables, methods.md and report.html for the results in a folder and below it.

    With `pictures`, those that the report lacks are drawn first, by `jobs` processes. `norms` is a
    file of `make_norms`; the folder keeps a copy, which gives the centiles until it is removed or
    replaced. `pages`, one for each person, are by default drawn if the folder has norms or pages.
    Results that were edited by hand are measured again, and the folder's ratings are read.
    Nothing else opens an image. `participants` are the BIDS labels to keep to, with or without
    "sub-"; `participants_table` has covariates by id, and the folder remembers it.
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
    if participants_table is not None:
        store_participants(output, read_participants(participants_table, notices))
    corrections = Corrections.applied(
        output, _of_participants(gather_rows(output), names, output), jobs
    )
    notices += corrections.notices
    if pictures or pages:
        rows = _of_participants(_rows_of(output, corrections)[0], names, output)
        drawings: list[Preview | Page] = [*_previews(output, rows)] if pictures else []
        drawings += pages_of(output, rows, in_use) if pages else []
        notices += _draw([each for each in drawings if each.is_due()], jobs, progress)

    ledger = Ledger(output)
    # Under the lock, the last job of an array to write has also seen all the others' results.
    with ledger.locked() if ledger.exists() else nullcontext(), explained(output):
        everyone, unrated = _rows_of(output, corrections)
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
    return Summary(
        table=output / TABLE_NAME,
        report=report,
        counts=dict(Counter(row.status for row in rows)),
        problems={row.id: row.error for row in rows if row.status != "ok"},
        notices=(*notices, *caveats, *centiles.notices()),
        pages=output / PAGE_FOLDER if drawn else None,
    )


def _folder_of_results(folder: str | os.PathLike[str]) -> Path:
    output = Path(os.path.abspath(os.path.expanduser(folder)))
    if not output.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that the results were saved in.")
    return output


def _rows_of(output: Path, corrections: Corrections) -> tuple[list[Row], list[str]]:
    """With their ratings, and notices of those that do not count."""
    rows = gather_rows(output)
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
