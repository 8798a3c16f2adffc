"""Tell mrseg's own files from a user's files of the same name, by how they begin."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

from mrseg.errors import OutputError

_SEARCHED_BYTES = 1 << 20  # holds the heading of a table with many thousands of columns


def is_ours(path: Path, beginning: bytes | re.Pattern[bytes]) -> bool:
    """Return whether a file begins as mrseg writes it: with these bytes, or this pattern.

    A link counts as its target. What is no regular file, or cannot be read, is not ours.
    """
    if isinstance(beginning, bytes):
        return first_bytes(path, len(beginning)) == beginning
    start = first_bytes(path, _SEARCHED_BYTES)
    return start is not None and beginning.match(start) is not None


def check_replaceable(path: Path, beginning: bytes | re.Pattern[bytes]) -> None:
    """Raise OutputError if something is at `path` that does not begin as mrseg writes it."""
    if os.path.lexists(path) and not is_ours(path, beginning):
        raise OutputError(
            f"{path} would be replaced, but is not as mrseg wrote it. Move or remove it."
        )


def first_bytes(path: str | Path, count: int) -> bytes | None:
    """Return up to `count` bytes from a file's start, or None if it is no readable file."""
    if os.path.isfile(path):  # opening a pipe would wait for ever
        with suppress(OSError), open(path, "rb") as file:
            return file.read(count)
    return None
