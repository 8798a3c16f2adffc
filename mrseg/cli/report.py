"""mrseg report: the table and the HTML report of a folder of results."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mrseg.cli import cohort, options, terminal
from mrseg.cohort import summarize
from mrseg.qa.text import listed


@options.with_flags("table_options", cohort.TABLE_FLAGS)
def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder with results in it.")],
    *,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="Write there, and not into the results."
        ),
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 if a scan failed, is stale or is missing.")
    ] = False,
    surface_atlases: Annotated[
        list[Path] | None,
        typer.Option(
            "--surface-atlas",
            metavar="FILE",
            help="Add the regions of this .annot or .label.gii on fsaverage. May repeat.",
        ),
    ] = None,
    jobs: cohort.Jobs = 1,
    figure: Annotated[
        bool, typer.Option("--figure/--no-figure", help="Draw the pictures that are missing.")
    ] = True,
    participants: cohort.ParticipantsTable = None,
    table_options: dict[str, Any],
    norms: options.Norms = None,
    pages: cohort.Pages = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Write a folder's tables, methods and HTML report, with any ratings and manual edits."""
    with cohort.progress("Drawing", quiet=quiet) as progress:
        summary = summarize(
            folder,
            output=output,
            surface_atlases=surface_atlases or (),
            expect_all=strict,
            participants_table=participants,
            pictures=figure,
            norms=norms,
            pages=pages,
            jobs=jobs,
            progress=progress,
            **table_options,
        )
    cohort.conclude_summary(summary, as_json=as_json, quiet=quiet)
    if strict and summary.problems:
        terminal.error(f"Not every scan has a result: {listed(list(summary.problems))}.")
        raise typer.Exit(1)
