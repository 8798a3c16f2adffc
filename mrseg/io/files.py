"""Find and open an input file, or say what is in its place."""

from __future__ import annotations

import hashlib
import os
import re
import stat
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mrseg.io.impostors import FETCH_ANNEXED
from mrseg.io.remarks import Remarks

CHUNK = 1 << 18  # bytes: small enough to stay in the processor's cache between steps

LARGEST_JSON = 1 << 26  # bytes; a sidecar or a file of norms has a few MB at most

_DEEPEST = 500  # folders; before Python 3.12, os.walk fails at about 1,000
_HARMLESS_BYTES = 1 << 26
_MOST_EXPANSION = 100  # scans unpack to 2 to 20 times their size, and zeros to 1,000 times


def absolute(path: str | os.PathLike[str]) -> str:
    """Return the path from the root, still ending in the user's name if the file is a link."""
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


def read_whole(path: str, remarks: Remarks, most: int = 1 << 30) -> bytes:
    """Return the content of a file of up to `most` bytes, which may come through a pipe."""
    with opened(path, remarks, allow_pipe=True) as file:
        if os.fstat(file.fileno()).st_size > most:
            raise remarks.refusal(
                f"is over {most >> 20:,} MB, too large for its kind. Check the path, or restore "
                "the file."
            )
        return file.read()


def sha256_of(paths: Iterable[str], remarks: Remarks) -> str:
    """Return the checksum of the files' bytes, one file after the other."""
    digest = hashlib.sha256()
    for path in paths:
        with opened(path, remarks.about(path)) as file:
            while chunk := file.read(CHUNK):
                digest.update(chunk)
    return digest.hexdigest()


def walk(folder: str, notices: list[str]) -> Iterator[str]:
    """Yield all but hidden files, at any depth and in order. Links are followed, each once."""
    seen: set[object] = set()
    pending = [(folder, True)]
    while pending:
        path, is_folder = pending.pop()
        if not is_folder:
            yield path
            continue
        try:
            status = os.stat(path)  # some network disks number no files
            place = (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
            if place not in seen:
                seen.add(place)
                entries = [entry for entry in os.scandir(path) if not entry.name.startswith(".")]
                pending += sorted(((each.path, _is_folder(each)) for each in entries), reverse=True)
        except OSError as error:
            notices.append(f"Could not look into {path}: {error.strerror}.")


def tree(
    folder: str | os.PathLike[str],
    unreadable: list[tuple[Path, str]] | None = None,
    *,
    follow_links: bool = True,
) -> Iterator[tuple[str, list[str], list[str]]]:
    """Yield what `os.walk` does, in order, and then the same for the folders that links lead to.

    Each real folder comes once, by its own name if it has one below `folder`. Folders that cannot
    be read and links that are broken are appended to `unreadable`, each with the reason.
    """
    faults = [] if unreadable is None else unreadable

    def note(error: OSError) -> None:
        faults.append((Path(error.filename), error.strerror or str(error)))

    # A link to a folder above is a circle too.
    roots, seen = [os.fspath(folder)], set(Path(os.path.realpath(folder)).parents)
    for root in roots:
        real_root = os.path.realpath(root)  # os.walk follows no link below it
        for parent, folders, names in os.walk(root, onerror=note):
            real = Path(real_root, parent[len(root) :].lstrip(os.sep))
            if is_too_deep := len(real.parts) > _DEEPEST:
                faults.append((Path(parent), f"It lies over {_DEEPEST} folders deep"))
            if is_too_deep or real in seen:
                folders.clear()
                continue
            seen.add(real)
            folders.sort()
            yield parent, folders, names
            shown = [Path(parent, name) for name in (*folders, *names) if not name.startswith(".")]
            for link in filter(os.path.islink, shown):
                if not os.path.exists(link):
                    faults.append((link, "It is a link that leads nowhere"))
                elif follow_links and link.is_dir():
                    roots.append(str(link))


def check_expansion(archive: zipfile.ZipFile, remarks: Remarks, advice: str) -> None:
    """Refuse a zip that unpacks to far more than real data do, before any of it is unpacked."""
    unpacked = sum(entry.file_size for entry in archive.infolist())
    packed = sum(entry.compress_size for entry in archive.infolist())
    if unpacked > max(_HARMLESS_BYTES, _MOST_EXPANSION * packed):
        raise remarks.refusal(
            f"would unpack to {unpacked / 1e6:,.0f} MB, over {_MOST_EXPANSION} times its size: it "
            f"is padded, or blank. {advice}"
        )


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link in a circle
        return False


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
