"""mrseg report: the table and the HTML report of a folder of results."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mrseg.cli import cohort, options
from mrseg.cohort import summarize


@options.with_flags("table_options", cohort.TABLE_FLAGS)
def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder with results in it.")],
    *,
    jobs: cohort.Jobs = 1,
    figure: Annotated[
        bool, typer.Option("--figure/--no-figure", help="Draw the pictures that are missing.")
    ] = True,
    participants: cohort.ParticipantsTable = None,
    table_options: dict[str, Any],
    norms: options.Norms = None,
    pages: Annotated[
        bool | None,
        typer.Option(
            "--pages/--no-pages",
            show_default=False,
            help="Draw a page for each person. By default, if there are norms.",
        ),
    ] = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Write a folder's tables and methods, and an HTML report for checking it by eye."""
    with cohort.progress("Drawing", quiet=quiet) as progress:
        summary = summarize(
            folder,
            participants_table=participants,
            pictures=figure,
            norms=norms,
            pages=pages,
            jobs=jobs,
            progress=progress,
            **table_options,
        )
    cohort.conclude_summary(summary, as_json=as_json, quiet=quiet)
