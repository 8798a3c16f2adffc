"""The flags, progress and closing words that `batch`, `bids` and `report` share."""

import json
import logging
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import progress as bars
from rich.console import Console

from mrseg.cli import log, options, terminal
from mrseg.cohort import Outcome, Progress, Run, Summary
from mrseg.cohort.scan import TIMEOUT_SECONDS, Announce
from mrseg.cohort.tables.change_table import CHANGE_TABLE_NAME
from mrseg.qa.text import printable

Jobs = Annotated[int, typer.Option("--jobs", "-j", metavar="N", help="How many scans at once.")]
ParticipantsTable = Annotated[
    Path | None,
    typer.Option(
        "--participants", metavar="TABLE", help="A table of covariates, such as age, for each id."
    ),
]
Pages = Annotated[
    bool | None,
    typer.Option(
        "--pages/--no-pages",
        show_default=False,
        help="Draw a page for each person. By default, if there are norms.",
    ),
]


def _switch(flag: str, about: str) -> tuple[Any, bool]:
    """Return the annotation and the default of a flag that is off unless it is given."""
    return Annotated[bool, typer.Option(flag, help=about)], False


def _text(*flags: str, metavar: str, about: str) -> tuple[Any, None]:
    """Return the annotation and the default of a flag that takes any text."""
    return Annotated[str | None, typer.Option(*flags, metavar=metavar, help=about)], None


# The flags for the fields of `TableOptions` and `RunOptions`.
TABLE_FLAGS: options.Flags = {
    "time_column": _text(
        "--time-column",
        "--date-column",
        metavar="NAME",
        about="The column of dates, times since baseline or ages to trust for the visits' times.",
    ),
    "date_format": _text(metavar="ymd|dmy|mdy", about="The order of the fields in dates."),
    "age_column": _text(metavar="NAME", about="The column with the age at the scan."),
    "age_unit": _text(metavar="years|months|weeks|days", about="The unit of the ages."),
    "sex_column": _text(metavar="NAME", about="The column with the sex."),
    "encoding": _text(
        metavar="NAME", about="A table's encoding, if it is neither Unicode nor Windows-1252."
    ),
}
PERSON_FLAGS: options.Flags = {
    "norms": (options.Norms, None),
    "pages": (Pages, None),
    "same_person": _switch("--same-person", "Go on even if the visits seem to be of two people."),
    "threads": (
        Annotated[
            int | None,
            typer.Option(
                metavar="N", help="Threads for each scan. By default, its share of the cores."
            ),
        ],
        None,
    ),
    "overwrite": _switch("--overwrite", "Redo results whose input or settings have changed."),
    "redo_older": _switch("--redo-older", "Redo results that an older model made."),
    "dry_run": _switch("--dry-run", "Print what was read of the study, and write nothing."),
}
COHORT_FLAGS: options.Flags = {
    "longitudinal": _switch(
        "--longitudinal", "Fit each subject's visits together, and measure change."
    ),
    **PERSON_FLAGS,
    "jobs": (Jobs, 1),
    "client": _text(
        "--scheduler", metavar="ADDRESS", about="Run on this Dask scheduler's workers."
    ),
    "timeout": (
        Annotated[
            float,
            typer.Option(metavar="SECONDS", help="The time limit for each scan. 0 is no limit."),
        ],
        TIMEOUT_SECONDS,
    ),
    **TABLE_FLAGS,
}

_WARNINGS_SHOWN = 10
_ERRORS_SHOWN = 100


def announcer(*, quiet: bool) -> Announce | None:
    return None if quiet else lambda text: print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def progress(title: str, *, quiet: bool) -> Iterator[Progress]:
    """Yield a function that shows progress on stderr, and writes each outcome to the log."""
    with _progress_shown(title, quiet) as show:

        def report(done: int, total: int, outcome: Outcome | None) -> None:
            if outcome:
                log_outcome(outcome)
            show(done, total, outcome)

        yield report


def log_outcome(outcome: Outcome) -> None:
    """Write to the log what became of a scan, with all its warnings."""
    for warning in outcome.warnings:
        log.write(warning, logging.WARNING, scan=outcome.id)
    level = logging.INFO if outcome.ok else logging.ERROR
    log.write(f"{outcome.status.title()}. {outcome.reason}".strip(), level, scan=outcome.id)


@contextmanager
def _progress_shown(title: str, quiet: bool) -> Iterator[Progress]:
    """Yield a function that shows progress: a bar on a terminal, or else a line a scan."""
    if quiet:
        yield lambda *_: None
        return
    clock = _Clock()
    if not sys.stderr.isatty():

        def print_line(done: int, total: int, outcome: Outcome | None) -> None:
            left = clock.time_left(total - done, outcome)
            what = f"{printable(outcome.id)} {outcome.status}" if outcome else title
            print(f"[{done}/{total}] {what}{left and ', '}{left}", file=sys.stderr, flush=True)

        yield print_line
        return

    columns = title, bars.BarColumn(), bars.MofNCompleteColumn(), "{task.description}"
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, outcome: bar.update(
            task, completed=done, total=total, description=clock.time_left(total - done, outcome)
        )


class _Clock:
    """The clock estimates the time left from the scans that were worked on, not those kept."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._worked = 0

    def time_left(self, remaining: int, outcome: Outcome | None) -> str:
        is_quick = ("kept", "stale") if self._worked else ("kept", "stale", "failed")
        if outcome and outcome.status not in is_quick:
            self._worked += 1
        elif not self._worked:
            self._start = time.monotonic()
        if not self._worked or not remaining:
            return ""
        seconds = (time.monotonic() - self._start) / self._worked * remaining
        return f"{timedelta(seconds=round(seconds))} left"


def conclude_run(
    run: Run, *, as_json: bool, quiet: bool, warnings: Sequence[str] | None = None
) -> None:
    """Print how a run went, its failures last, and exit with 1 if there are any.

    `warnings` stand in for those of its outcomes.
    """
    counts = Counter(outcome.status for outcome in run.outcomes)
    if as_json:
        scans = [asdict(outcome) for outcome in run.outcomes]
        _print_json({"counts": counts, "scans": scans}, run)
    elif not run.outcomes:  # a dry run
        print(*map(printable, run.overview), sep="\n", flush=True)
    elif not quiet:
        _print_counts(counts, run.table, run.report)
    where = "the sidecars and the report" if warnings is None else "the table"
    if warnings is None:
        warnings = [f"{each.id}: {warning}" for each in run.outcomes for warning in each.warnings]
    for warning in warnings[:_WARNINGS_SHOWN]:  # the log has them all, each under its scan
        terminal.warn(warning)
    if (more := len(warnings) - _WARNINGS_SHOWN) > 0:
        terminal.warn(f"There are {more} more warnings in {where}.")
    terminal.remarks(warnings=run.notices)
    shown = run.problems[:_ERRORS_SHOWN]
    for reason, alike in groupby(shown, key=lambda each: f"{each.status}. {each.reason}"):
        terminal.error(f"{', '.join(each.id for each in alike)}: {reason}")
    if more := len(run.problems) - len(shown):
        terminal.error(f"{more:,} more scans failed or are stale. The table names them.")
    if run.problems:
        raise typer.Exit(1)


def conclude_summary(summary: Summary, *, as_json: bool, quiet: bool) -> None:
    if as_json:
        found = {"counts": summary.counts, "problems": summary.problems}
        _print_json({**found, "ratings": summary.ratings}, summary)
    elif not quiet:
        for line in summary.overview:
            print(printable(line), file=sys.stderr)
        _print_counts(Counter(summary.counts), summary.table, summary.report)
        if summary.pages:
            print(f"Pages: {printable(str(summary.pages))}")
        read = ", ".join(f"{count} from {name}" for name, count in summary.ratings.items())
        none = "none. Put the files that the report saves beside it, and run this again."
        print(f"Ratings: {printable(read) or none}", flush=True)
    for scan_id, reason in summary.problems.items():
        log.write(reason, logging.WARNING, scan=scan_id)
        terminal.warn(f"{scan_id}: {reason}")
    terminal.remarks(warnings=summary.notices)


def _print_counts(counts: Counter, table: Path | None, report: Path | None) -> None:
    parts = ", ".join(f"{count} {status}" for status, count in counts.most_common())
    print(f"{counts.total()} {'scan' if counts.total() == 1 else 'scans'}: {parts}")
    change = report and report.with_name(CHANGE_TABLE_NAME)
    for name, path in ("Table", table), ("Change", change), ("Report", report):
        if path and path.exists():
            print(f"{name}: {printable(str(path))}")
    sys.stdout.flush()  # so that a log of both streams ends with the failures


def _print_json(content: dict[str, object], written: Run | Summary) -> None:
    files = {"table": written.table, "report": written.report, "overview": written.overview}
    print(json.dumps(content | {"notices": written.notices} | files, indent=2, default=str))
