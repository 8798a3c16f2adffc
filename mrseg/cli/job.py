"""What a workflow needs of a command: --config, --log, and a failure that a program can read."""

import functools
import inspect
import json
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from mrseg import __version__
from mrseg.cli import log
from mrseg.cli.help import GroupedCommand
from mrseg.cli.options import with_parameters
from mrseg.errors import (
    ConfigError,
    ExistingResultError,
    FitError,
    InputError,
    OutputError,
    StaleResultError,
)

NO_MEMORY = "There is not enough memory. Allow the job more, or crop the scan."
_CODES: dict[type[Exception], str] = {  # the first that fits
    StaleResultError: "stale_result",
    ExistingResultError: "result_exists",
    OutputError: "cannot_write",
    ConfigError: "bad_config",
    InputError: "bad_input",
    FitError: "fit_failed",
    MemoryError: "out_of_memory",
}
_USAGE_STATUS = 2  # with which click exits


def code_and_message(error: Exception) -> tuple[str, str]:
    """Return the stable name of a failure's kind, and its cause in words."""
    if getattr(error, "exit_code", None) == _USAGE_STATUS:
        return "bad_usage", error.format_message()  # type: ignore[attr-defined]
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), None)
    if code is None:
        return "unexpected", f"Unexpected {type(error).__name__}: {error}"
    return code, NO_MEMORY if code == "out_of_memory" else str(error)


class JobCommand(GroupedCommand):
    """This command writes its log. If it fails, it tells --json and the cohort's tables why."""

    def make_context(self, info_name: Any, args: list[str], *others: Any, **extra: Any) -> Any:
        with _failing_as_json("--json" in args, None):
            return super().make_context(info_name, args, *others, **extra)

    def invoke(self, ctx: Any) -> Any:
        as_json, path = ctx.params["as_json"], ctx.params["log"] and Path(ctx.params["log"])
        scan = _scan_of(ctx.params) if as_json or path else None
        with _failing_as_json(as_json, scan), log.writing_to(path, scan or "*"):
            log.write(f"mrseg {__version__} {ctx.info_name} started")
            try:
                super().invoke(ctx)
            except typer.Exit:
                log.write("Finished, with failures", logging.ERROR)
                raise
            except Exception as error:
                code, message = code_and_message(error)
                log.write(f"Failed ({code}): {message}", logging.ERROR)
                # This is done here, since some flags are refused before there is a ScanJob.
                if ctx.params.get("scan_id"):
                    from mrseg.cli.scan_job import record_failure

                    record_failure(ctx.params, code, message)
                raise
            log.write("Finished")


def with_job_flags(command: Callable[..., None], every_command: Callable[[], Any]) -> Any:
    """Return a command that also takes --config and --log. `JobCommand` acts on the latter."""

    def use_config(context: typer.Context, file: Path | None) -> None:
        """Make the file's values the defaults of the other flags."""
        if file is not None:
            from mrseg.cli.config import defaults_from

            try:
                context.default_map = defaults_from(Path(file), context, every_command)
            except InputError as error:
                raise ConfigError(str(error)) from error

    about_config = "A TOML file of options, such as cortex = true. Flags overrule it."
    flags = {
        "config": typer.Option(
            metavar="FILE", callback=use_config, is_eager=True, help=about_config
        ),
        "log": typer.Option(metavar="FILE", help="Append what happens, with times, to this file."),
    }
    parameters = list(inspect.signature(command, eval_str=True).parameters.values())
    for name, option in flags.items():
        annotation, keyword = Annotated[Path | None, option], inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        command(**{name: value for name, value in arguments.items() if name not in flags})

    return with_parameters(run, parameters)


@contextmanager
def _failing_as_json(asked: bool, scan: str | None) -> Iterator[None]:
    """Print any error of this block as JSON, if that is `asked`, and let it go on."""
    try:
        yield
    except typer.Exit:  # as after --help, or a batch that has printed its own JSON
        raise
    except Exception as error:
        if asked:
            code, message = code_and_message(error)
            failure = {"status": "failed", "id": scan, "code": code, "message": message}
            print(json.dumps(failure, indent=2), flush=True)
        raise


def _scan_of(flags: Mapping[str, Any]) -> str | None:
    """Return the id of a command's one scan, or else its files' stem. A cohort has neither."""
    from mrseg.io.results.names import stem_of

    return flags.get("scan_id") or (stem_of(flags["image"]) if "image" in flags else None)
