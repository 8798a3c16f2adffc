"""Sum up an output folder in its tables, its report and a page for each person."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mrseg.atlas.shipped import SHIPPED
from mrseg.cohort.finding.bids_layout import participant_names
from mrseg.cohort.options import AnyPath, absolute, several, takes_keywords
from mrseg.cohort.running.bids_files import DESCRIPTION_NAME, hide_from_validator
from mrseg.cohort.running.ledger import Ledger
from mrseg.cohort.running.local import check_counts, run_locally
from mrseg.cohort.running.tasks import Preview
from mrseg.cohort.scan import Progress, with_progress
from mrseg.cohort.tables.centiles import NORMS_NAME, Centiles, norms_in, norms_of, write_norms
from mrseg.cohort.tables.change_table import write_change_table
from mrseg.cohort.tables.mixtures import notices_on
from mrseg.cohort.tables.pages import PAGE_FOLDER, Page, pages_of, remove_other_pages
from mrseg.cohort.tables.region_table import write_region_table
from mrseg.cohort.tables.stored import StoredResults
from mrseg.cohort.tables.surface_atlases import AtlasMeasurement, SurfaceAtlases, remember_atlas
from mrseg.cohort.tables.table import (
    TABLE_NAME,
    check_summary_is_ours,
    link_to,
    write_tables,
    write_unless_foreign,
)
from mrseg.errors import InputError
from mrseg.io.atomic import check_writable, explained, remove_temporaries
from mrseg.io.results.staging import restore_interrupted
from mrseg.io.surfaces import read_surface_atlas
from mrseg.norms.stored import read_norms
from mrseg.qa.review.ratings import counts_by_reviewer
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
    ratings: Mapping[str, int] = field(default_factory=dict)  # how many count, by reviewer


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
    rows, _ = StoredResults.at(folder).rows_after_measuring_edits(1)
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
    output: AnyPath | None = None,
    surface_atlases: AnyPath | Iterable[AnyPath] = (),
    expect_all: bool = False,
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
    output
        Another folder to write to, for results that are read-only. Its ratings are read too.
    surface_atlases
        For each atlas on fsaverage, one hemisphere's .annot or .label.gii file. Its regions go into
        the tables, and the folder remembers it.
    expect_all
        Whether a participant counts as missing even if no batch was given a scan of them.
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
    stored = replace(StoredResults.at(folder), all_expected=expect_all)
    results = stored.folder
    output = results if output is None else absolute(output)
    check_writable(output)
    check_summary_is_ours(output)
    restore_interrupted(results)
    names = participant_names(participants)
    in_use = (norms_in(output) or norms_in(results)) if norms is None else read_norms(norms)
    if pages is None:
        pages = bool(in_use) or (output / PAGE_FOLDER).is_dir()
    new_atlases = [read_surface_atlas(path, SHIPPED) for path in several(surface_atlases)]
    stored, notices = stored.with_table(participants_table, TableOptions(**options))
    ledger, given = Ledger(output), stored.given
    ledger.store(given)
    stored = replace(stored, given=Participants(), elsewhere=None if output == results else output)
    rows = _of_participants(stored.gathered(), names, results)
    if norms is not None:
        require_settled([row.facts for row in rows if row.status == "ok"], ["age", "sex"])
    # A table that only another folder remembers must not change the results' own visits.
    corrections = stored.measure_edits(jobs, None if stored.elsewhere else rows)
    notices += corrections.notices
    for atlas in new_atlases if rows else ():
        remember_atlas(atlas, output)
    atlases = SurfaceAtlases.of(results, output)
    if pictures or pages or atlases.atlases:
        rows = _of_participants(stored.rated(corrections)[0], names, results)
        tasks: list[Preview | Page | AtlasMeasurement] = list(atlases.measurements(rows))
        tasks += _previews(output, rows) if pictures else []
        tasks += pages_of(output, rows, in_use) if pages else []
        notices += _draw([each for each in tasks if each.is_due()], jobs, progress)

    # Under the lock, the last job of an array to write has also seen all the others' results.
    with ledger.locked() if ledger.exists() else nullcontext(), explained(output):
        everyone, unrated = stored.rated(corrections, notices)
        rows = _of_participants(everyone, names, results)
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
        is_bids, with_regions = (results / DESCRIPTION_NAME).exists(), atlases.added_to(rows)
        notices += atlases.notices(rows)
        notices += write_tables(output, with_regions, centiles, caveats, is_bids=is_bids)
        write_region_table(output, rows)
        write_change_table(output, rows)
        notices += write_unless_foreign(
            methods_text(with_regions, in_use).encode(),
            output / METHODS_NAME,
            METHODS_HEADING.encode(),
        )
        caveats += unrated
        if names:
            caveats.insert(0, f"Only the {len(names)} participant(s) asked for are listed.")
        report = write_report(output, _with_pages(rows, drawn, output), notices=caveats)
    facts = {row.id: row.facts for row in sorted(rows, key=lambda row: row.place_in_time)}
    return Summary(
        table=output / TABLE_NAME,
        report=report,
        counts=dict(Counter(row.status for row in rows)),
        problems={row.id: row.error for row in rows if row.status != "ok"},
        notices=(*notices, *caveats, *centiles.notices()),
        pages=output / PAGE_FOLDER if drawn else None,
        overview=tuple(overview_of(facts, longitudinal=False)) if given.tables else (),
        ratings=counts_by_reviewer(rows),
    )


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


def _with_pages(rows: Sequence[Row], pages: Sequence[Page], output: Path) -> list[Row]:
    """Return the rows with the links from the report to their pages of change and of the person."""
    files = {
        r.id: {"Change": r.change_page} for r in rows if r.change_page and r.change_page.exists()
    }
    for page in pages:
        for row in page.rows:
            files.setdefault(row.id, {})["Person"] = page.path
    return [
        replace(
            row, pages={name: link_to(path, output) for name, path in files.get(row.id, {}).items()}
        )
        for row in rows
    ]


def _draw(
    due: Sequence[Preview | Page | AtlasMeasurement], jobs: int, progress: Progress | None
) -> list[str]:
    """Carry out these tasks, and return a notice of each that failed."""
    outcomes = with_progress(run_locally(due, jobs=jobs, threads=1), len(due), progress)
    return [
        f"Pictures, a page or regions of {each.id} are missing. {each.reason}"
        for each in outcomes
        if not each.ok
    ]
