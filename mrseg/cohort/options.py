"""The keywords that every way of running a cohort takes, declared and described once."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from mrseg.cohort.scan import TIMEOUT_SECONDS, Announce, Progress
from mrseg.errors import InputError
from mrseg.study.options import TableOptions

AnyPath: TypeAlias = "str | os.PathLike[str]"
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, kw_only=True)
class RunOptions(TableOptions):
    """These say how a cohort's scans are run.

    Other Parameters
    ----------------
    norms
        A file of `make_norms`, which gives centiles and a page for each person.
    pages
        Whether to draw a page for each person. By default, if the folder has norms or pages.
    longitudinal, same_person
        Whether to fit each subject's visits together and write change.tsv, and whether to insist
        where they seem to be of two people.
    jobs, client
        How many processes run here, or else a Dask Client or a scheduler's address.
    threads, timeout
        The threads for each scan, and the seconds after which it is stopped.
    overwrite, redo_older
        Whether to redo stale results, and those of an older model. Others are always kept.
    dry_run
        Whether to stop once the study is read, and write nothing.
    progress, announce
        Functions that are called with (done, total, outcome) after each scan, and with each line
        of text before the first.
    """

    norms: AnyPath | None = None
    pages: bool | None = None
    longitudinal: bool = False
    same_person: bool = False
    jobs: int = 1
    threads: int | None = None
    timeout: float | None = TIMEOUT_SECONDS
    client: Any = None
    overwrite: bool = False
    redo_older: bool = False
    dry_run: bool = False
    progress: Progress | None = None
    announce: Announce | None = None


def takes_keywords(options: type) -> Callable[[Function], Function]:
    """Return a decorator that lists a dataclass's fields in a function's signature and docstring.

    The function receives them in its last parameter, `**options`.
    """

    def decorate(function: Function) -> Function:
        """Return the function, with the fields as its keywords for `help` and editors."""
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [
            inspect.Parameter(each.name, keyword, default=each.default, annotation=each.type)
            for each in fields(options)
        ]
        function.__signature__ = signature.replace(parameters=[*own, *added, rest])  # type: ignore[attr-defined]
        described = (inspect.getdoc(each) or "" for each in options.__mro__[:-1])
        others = "".join(text.rpartition("---")[2] for text in described)
        function.__doc__ = f"{inspect.getdoc(function)}\n\nOther Parameters\n{'-' * 16}{others}"
        return function

    return decorate


def absolute(path: AnyPath) -> Path:
    """Return a path from the root, or raise InputError for what is no path."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(
            f"A cohort is run on files, not on a {type(path).__name__}. Save it first."
        )
    return Path(os.path.abspath(os.path.expanduser(path)))


def several(paths: AnyPath | Iterable[AnyPath]) -> list[AnyPath]:
    """Return one path or several as a list, or raise InputError for what is no path."""
    listed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    for path in listed:
        absolute(path)
    return listed
