"""Find and open an input file, or say what is in its place."""

from __future__ import annotations

import hashlib
import os
import re
import stat
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mrseg.io.impostors import FETCH_ANNEXED
from mrseg.io.remarks import Remarks

CHUNK = 1 << 18  # bytes: small enough to stay in the processor's cache between steps

_LARGEST_TABLE = 1 << 30


def absolute(path: str | os.PathLike[str]) -> str:
    """The path from the root, still ending in the user's name for the file if that is a link."""
    given = os.fsdecode(path)
    if not os.path.lexists(given):
        given = os.path.expanduser(given)
    if ".." in Path(given).parts and os.path.lexists(given):  # a link's parent is not its folder
        folder, name = os.path.split(given)
        given = os.path.join(os.path.realpath(folder), name)
    return os.path.abspath(given)


@contextmanager
def opened(path: str, remarks: Remarks, *, allow_pipe: bool = False) -> Iterator[BinaryIO]:
    """Open a file for reading. Whatever the system objects to, then or later, is a refusal."""
    try:
        mode = os.stat(path).st_mode
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise remarks.refusal(_why_missing(path)) from None
    except OSError as error:
        raise remarks.refusal(_why_unreadable(error)) from error
    if stat.S_ISDIR(mode):
        raise remarks.refusal("is a folder, not a file. Name a file in it.")
    if not (stat.S_ISREG(mode) or (allow_pipe and stat.S_ISFIFO(mode))):
        raise remarks.refusal("is a pipe or a device, not a file. Save its content to a file.")
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise remarks.refusal(_why_unreadable(error)) from error


def read_whole(path: str, remarks: Remarks) -> bytes:
    """The bytes of a table or a like small file, which may come through a pipe."""
    with opened(path, remarks, allow_pipe=True) as file:
        if os.fstat(file.fileno()).st_size > _LARGEST_TABLE:
            raise remarks.refusal("is over 1 GiB, too large for its kind. Check the path.")
        return file.read()


def sha256_of(paths: Iterable[str], remarks: Remarks) -> str:
    """The checksum of the files' bytes, one file after the other."""
    digest = hashlib.sha256()
    for path in paths:
        with opened(path, remarks.about(path)) as file:
            while chunk := file.read(CHUNK):
                digest.update(chunk)
    return digest.hexdigest()


def walk(folder: str, notices: list[str], seen: set[str] | None = None) -> Iterator[str]:
    """All but hidden files, at any depth and in order. Links are followed, but not in circles."""
    seen = set() if seen is None else seen
    if (real := os.path.realpath(folder)) in seen:
        return
    seen.add(real)
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        notices.append(f"Could not look into {folder}: {error.strerror}.")
        return
    for entry in entries:
        if entry.name.startswith("."):
            continue
        if os.path.isdir(entry):
            yield from walk(entry.path, notices, seen)
        else:
            yield entry.path


def _why_unreadable(error: OSError) -> str:
    advice = "Check its permissions." if isinstance(error, PermissionError) else "Check the path."
    return f"cannot be read: {error.strerror or error}. {advice}"


def _why_missing(path: str) -> str:
    if os.path.islink(path):
        target = os.readlink(path)
        if "annex/objects" in target:
            return f"is a git-annex link whose content is not here. {FETCH_ANNEXED}"
        return f"is a link to {target}, which does not exist. Repair the link."
    if re.search(r"[\\/](https?|ftp|s3|gs):[\\/]", path):
        return "does not exist. If it is a web address, download the file first."
    folder, name = os.path.split(path)
    with suppress(OSError, ValueError):
        for other in sorted(os.listdir(folder)):
            if _loosely(other) == _loosely(name):
                return f"does not exist. Did you mean {other}?"
    return "does not exist. Check the path."


def _loosely(name: str) -> str:
    return re.sub(r"(\.nii)?(\.gz)?$", "", unicodedata.normalize("NFC", name).casefold().strip())
