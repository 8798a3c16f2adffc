"""mrseg report: the table and the HTML report of a folder of results."""

from pathlib import Path
from typing import Annotated

import typer

from mrseg.cli import cohort, options


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder with results in it.")],
    *,
    jobs: cohort.Jobs = 1,
    figure: Annotated[
        bool, typer.Option("--figure/--no-figure", help="Draw the pictures that are missing.")
    ] = True,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Write volumes.tsv and an HTML report for checking a folder of results by eye."""
    from mrseg.cohort import summarize

    with cohort.progress("Drawing", quiet=quiet) as progress:
        summary = summarize(folder, pictures=figure, jobs=jobs, progress=progress)
    cohort.conclude_summary(summary, as_json=as_json, quiet=quiet)
