"""mrseg longitudinal: one person's visits."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from mrseg.cli import cohort, options
from mrseg.cohort.options import absolute
from mrseg.cohort.person import run_person
from mrseg.cohort.scan import Run
from mrseg.cohort.tables.change_table import CHANGE_TABLE_NAME, Interval, intervals_of
from mrseg.cohort.tables.rows import gather_rows
from mrseg.errors import InputError
from mrseg.io.images.dicom.address import split, with_series
from mrseg.measures.change import rescan_error
from mrseg.qa.text import amount, printable
from mrseg.record import Change
from mrseg.reporting.lines import counted, finding, with_error
from mrseg.settings import Inputs, Settings

_SHOWN = ("brain", "GM", "WM", "CSF", "lesion", "Hippocampus", "Thalamus", "Lateral-Ventricle")


def _for_each_visit(flag: str, metavar: str, about: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{about} Give it once for each visit.")


@options.with_flags("run_options", cohort.PERSON_FLAGS)
@options.with_settings
def command(
    visits: Annotated[
        list[str],
        typer.Argument(
            metavar="VISIT...",
            help="Two or more scans of one person, the earliest first. Join a visit's channels "
            "with commas: T1w.nii.gz,FLAIR.nii.gz.",
        ),
    ],
    output: options.Output,
    *,
    years: Annotated[
        list[str] | None,
        typer.Option(
            "--years",
            metavar="YEARS",
            help="Since the first visit, for each later one: 1.1,2.3. By default DICOM's dates.",
        ),
    ] = None,
    series: Annotated[
        list[str] | None, _for_each_visit("--series", "N", "Which series of a DICOM folder.")
    ] = None,
    channels: Annotated[
        list[Path] | None, _for_each_visit("--channel", "IMAGE", "A second contrast.")
    ] = None,
    masks: Annotated[
        list[Path] | None, _for_each_visit("--mask", "MASK", "Segment these voxels.")
    ] = None,
    excludes: Annotated[
        list[Path] | None, _for_each_visit("--exclude", "MASK", "Keep these voxels out.")
    ] = None,
    priors: options.Priors = None,
    regions: options.Regions = None,
    age: options.Age = None,
    sex: options.Sex = None,
    settings: Settings,
    run_options: dict[str, Any],
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure the change between one person's visits: atrophy, and new lesions."""
    given = {"--series": series, "--channel": channels, "--mask": masks, "--exclude": excludes}
    for flag, values in given.items():
        if values and len(values) != len(visits):
            advice = (
                " For more channels, join each visit's with commas." if flag == "--channel" else ""
            )
            raise InputError(
                f"There are {len(visits)} visits but {len(values)} of {flag}. Give one for each "
                f"visit, in their order.{advice}"
            )
    listed = []
    for at, visit in enumerate(visits):
        image, *further = _channels_in(visit)
        listed.append(
            Inputs(
                with_series(image, series[at]) if series else image,
                (*further, *([channels[at]] if channels else ())),
                masks[at] if masks else None,
                excludes[at] if excludes else None,
                options.parse_priors(priors),
                regions,
            )
        )
    run = run_person(
        listed,
        output,
        years=_times(years, len(visits)) if years else None,
        age=age,
        sex=sex,
        announce=cohort.announcer(quiet=quiet),
        **run_options,
        **settings.as_dict(),
    )
    if run_options["dry_run"]:
        return cohort.conclude_run(run, as_json=as_json, quiet=quiet)
    for outcome in run.outcomes:
        cohort.log_outcome(outcome)
    ids = {outcome.id for outcome in run.outcomes}
    rows = [row for row in gather_rows(absolute(output)) if row.id in ids]
    if as_json:
        _print_json(list(intervals_of(rows)), run)
    elif not quiet and not run.problems:
        _print_changes(list(intervals_of(rows)), run)
    cohort.conclude_run(run, as_json=False, quiet=True)


def _channels_in(visit: str) -> list[str]:
    is_one_file = os.path.lexists(split(os.path.expanduser(visit)).container)
    return [visit] if is_one_file else list(filter(None, visit.split(","))) or [visit]


def _times(flags: Sequence[str], visits: int) -> list[float]:
    """Return each visit's time from the values of --years, which may leave out the first one's 0.

    >>> _times(["1.1,2.3"], 3), _times(["70.5", "72"], 2)
    ([0.0, 1.1, 2.3], [70.5, 72.0])
    """
    text = " ".join(flags)
    if visits == 2 and re.fullmatch(r"\d,\d+", text):
        raise InputError(
            f"--years {text} may be one number or two. Give the years between the visits, with a "
            "decimal point."
        )
    try:
        times = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        times = []
    if len(times) not in (visits - 1, visits) or not times:
        raise InputError(
            f"--years takes {visits - 1} number(s) here, not {text!r}: for each later visit, the "
            "years since the first."
        )
    return [0.0] * (visits - len(times)) + times


def _print_json(intervals: Sequence[Interval], run: Run) -> None:
    described = []
    for interval in intervals:
        changes, lesions = interval.changes()
        described.append(
            {
                "id": interval.later.id,
                "earlier_id": interval.earlier.id,
                "years": interval.years,
                "changes": list(map(asdict, changes)),
                "lesion_changes": None if lesions is None else list(map(asdict, lesions)),
            }
        )
    summary = {"intervals": described, "scans": list(map(asdict, run.outcomes))}
    files = {"notices": run.notices, "table": run.table, "report": run.report}
    print(json.dumps(summary | files, indent=2, default=str))


def _print_changes(intervals: Sequence[Interval], run: Run) -> None:
    """Print the brain's change over the whole time and in each step, and then other measures'."""
    whole = [each for each in intervals if each.earlier is intervals[0].earlier][-1]
    steps = [each for each in intervals if each.is_consecutive]
    changes, _ = whole.changes()
    print(_in_words(whole, changes[0]))
    for step in steps:
        of_step, lesions = step.changes()
        if len(steps) > 1:
            print(f"  {_in_words(step, of_step[0])}")
        if lesions is not None:
            print(f"{'    ' if len(steps) > 1 else ''}Lesions: {counted(lesions)}")

    shown = [c for c in changes if c.region in _SHOWN or (c.measure == "thickness" and not c.side)]
    lines = [("", "Before", "After", "Change", ""), *map(_cells, shown or changes)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    print()
    for name, *numbers, found in lines:
        cells = (cell.rjust(width) for cell, width in zip(numbers, widths, strict=False))
        print("   ".join([name.ljust(first), *cells, found]).rstrip())
    if any(rescan_error(change) for change in shown or changes):
        print("± is the error that rescans show.")
    print()
    change_table = run.table and run.table.with_name(CHANGE_TABLE_NAME)
    files = [("Figure", step.later.change_page) for step in steps if step.later.change_page]
    tables = ("Change", change_table), ("Table", run.table), ("Report", run.report)
    for title, path in (*files, *tables):
        print(f"{title}: {printable(str(path))}")


def _in_words(interval: Interval, change: Change) -> str:
    """Return one line with a measure's change between two visits, and what it shows."""
    words = f"{change.change:+.1f} {change.unit}"
    if change.percent is not None:
        words = f"{change.percent:+.2f}% ({words})"
    if interval.years:
        words += f" in {interval.years:.2f} years"
    if change.beyond_rescan is False:
        words += f": {finding(change)}, within the ±{rescan_error(change):g}% that rescans show"
    elif rate := finding(change, 2):
        words += f", or {rate}"
    if change.beyond_rescan:
        words += ": beyond what rescans show"
    elif interval.spans_protocols:
        words += ", across a change of protocol"
    name = "Brain" if change.region == "brain" else change.region
    return printable(f"{name} {words} ({interval.earlier.id} to {interval.later.id})")


def _cells(change: Change) -> tuple[str, str, str, str, str]:
    """Return a measure's name, its two values, their change and what that shows, as texts."""
    what = "" if change.measure == "volume" else change.measure
    name = " ".join(
        filter(None, [change.side, change.region, what, change.unit and f"({change.unit})"])
    )
    before, after = (
        f"{value:g}" if change.measure == "count" else amount(value)
        for value in (change.before, change.after)
    )
    return name[0].upper() + name[1:], before, after, with_error(change, 2), finding(change, 2)
