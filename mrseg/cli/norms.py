"""mrseg norms: what is normal for an age, from a site's own controls."""

from pathlib import Path
from typing import Annotated

import typer

from mrseg.cli import options, terminal
from mrseg.cohort import make_norms
from mrseg.errors import InputError
from mrseg.qa.text import printable


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The results of healthy people, with age and sex.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The norms' JSON.")
    ],
    *,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="Only these people are controls. May repeat."),
    ] = None,
    quiet: options.Quiet = False,
) -> None:
    """Build norms for age, sex and head size from healthy controls, to give centiles."""
    conditions = {}
    for condition in where or ():
        name, _, value = (part.strip() for part in condition.partition("="))
        if not name or not value or name in conditions:
            raise InputError(
                f"--where takes each column once, as in group=control, not {condition!r}."
            )
        conditions[name] = value
    made = make_norms(folder, output, where=conditions)
    if not quiet:
        youngest, oldest = made.ages
        print(f"{made.measures} measures of {made.controls} controls aged {youngest} to {oldest}")
        print(f"Norms: {printable(str(made.path))}", flush=True)
    terminal.remarks(warnings=made.notices)
