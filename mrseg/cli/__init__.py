"""The `mrseg` command. Turns arguments into library calls, and results and errors into text."""

import sys
from importlib import import_module
from typing import Annotated, Any

import typer

from mrseg import __version__
from mrseg.cli import job, terminal
from mrseg.cli.help import COMMAND_GROUPS, GroupedCommand, GroupedProgram
from mrseg.cli.process import tune_process
from mrseg.errors import MrsegError

__all__ = ["main"]

COMMANDS = tuple(name for names in COMMAND_GROUPS.values() for name in names)
JOBS = "segment", "longitudinal", "batch", "bids", "report", "export"  # with --config and --log


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mrseg {__version__}")
        raise typer.Exit


def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Segment and measure brain MRI: tissues, structures, cortical surfaces and thickness, lesions,
    change between visits, and centiles for age. For research: not a medical device.

    Start with: mrseg segment T1w.nii.gz -o out. The manual begins at docs/index.md.
    """


def build_app(wanted: str | None = None) -> typer.Typer:
    """Return the app with all commands, or with only the `wanted` one, which starts sooner."""
    app = typer.Typer(
        cls=GroupedProgram,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_about)
    needed = [wanted] if wanted in COMMANDS else COMMANDS
    for name in () if wanted == "--version" else needed:
        command = import_module(f"mrseg.cli.{name}").command
        if name in JOBS:
            command = job.with_job_flags(command, _job_commands)
        kind = job.JobCommand if name in JOBS else GroupedCommand
        # A summary that is given wraps, where one that is derived would be cut off.
        app.command(name, cls=kind, short_help=command.__doc__)(command)
    return app


def _job_commands() -> dict[str, Any]:
    """Return click's form of each command that takes --config, by its name."""
    programs: dict[str, Any] = {name: typer.main.get_command(build_app(name)) for name in JOBS}
    return {name: program.commands[name] for name, program in programs.items()}


def main() -> None:
    tune_process()
    terminal.tolerate_any_text()
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="mrseg")
    except MrsegError as error:
        terminal.error(str(error))
        sys.exit(1)
    except MemoryError:
        terminal.error(job.NO_MEMORY)
        sys.exit(1)
