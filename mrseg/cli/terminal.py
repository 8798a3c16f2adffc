"""What the commands print. Results go to stdout; progress, warnings and errors to stderr."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import typer

from mrseg.qa.text import printable


def tolerate_any_text() -> None:
    """Have the terminal escape what it cannot encode, so that no file name ends the run."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def error(message: str) -> None:
    _say("Error", message, typer.colors.RED)


def remarks(*, warnings: Iterable[str] = (), notes: Iterable[str] = ()) -> None:
    for note in notes:
        _say("Note", note, None)
    for warning in warnings:
        _say("Warning", warning, typer.colors.YELLOW)


@contextmanager
def progress(*, quiet: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that announces a step: a spinner on a terminal, or a line in a log."""
    if quiet:
        yield lambda _: None
    elif sys.stderr.isatty():
        from rich.console import Console

        with Console(stderr=True).status("Starting") as status:
            yield status.update
    else:
        yield lambda step: print(f"{step}...", file=sys.stderr, flush=True)


def _say(kind: str, message: str, color: str | None) -> None:

    lines = "\n".join(map(printable, message.split("\n")))
    typer.echo(f"{typer.style(f'{kind}:', fg=color, bold=True)} {lines}", err=True)
