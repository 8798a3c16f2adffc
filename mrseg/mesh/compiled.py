"""This module compiles the loops that numpy cannot express, and keeps the result on disk."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Return the function as machine code, which other threads can run beside.

    numba keeps the code in NUMBA_CACHE_DIR, beside the source, or in the user's cache. A container
    may have none of these to write to, and then it goes to a private temporary folder.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(function, cache=True, **options))
    except RuntimeError:
        folder = _private_folder()
    if folder:
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    else:
        warnings.warn("Set NUMBA_CACHE_DIR to a writable folder to save time.", stacklevel=1)
    return cast(Function, numba.njit(function, cache=bool(folder), **options))


def _private_folder() -> Path | None:
    """Return a lasting temporary folder, if nobody else can put code into it."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir(), f"mrseg-numba-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and status.st_mode & 0o777 == 0o700 else None
