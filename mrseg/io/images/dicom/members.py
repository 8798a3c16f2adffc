"""The DICOM files in a folder or a zip, told by their content."""

from __future__ import annotations

import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import IO, NamedTuple

from mrseg.errors import InputError
from mrseg.io.files import walk
from mrseg.io.images.dicom.address import SNIFFED_BYTES, is_dicom_file, is_zip
from mrseg.io.images.dicom.headers import Header, read_header
from mrseg.io.impostors import is_dicom
from mrseg.io.remarks import COPY_AGAIN

_Version = tuple[int, int, int]


class Member(NamedTuple):
    path: str  # within the zip, if there is one
    header: Header

    @property
    def folder(self) -> str:
        return os.path.dirname(self.path)


def members_of(container: str) -> Sequence[Member]:
    if is_zip(container):
        return _zipped(container, _version(container))
    return members_among(list(walk(container, [])))


def members_among(paths: Sequence[str]) -> list[Member]:
    return [Member(path, _header(path, _version(path))) for path in paths if is_dicom_file(path)]


def each_opened(container: str, members: Sequence[Member]) -> Iterator[IO[bytes]]:
    """What goes wrong in reading one is for `unpacking` to word."""
    if is_zip(container):
        with zipfile.ZipFile(container) as archive:
            for member in members:
                with archive.open(member.path) as packed:
                    yield packed
    else:
        for member in members:
            with open(member.path, "rb") as file:
                yield file


@contextmanager
def unpacking(container: str) -> Iterator[None]:
    """The library's own words are left out: they name a file, and files are named after people."""
    try:
        yield
    except RuntimeError:
        raise InputError(
            f"{container} is a zip with a password, or packed in an unusual way. Unpack it first."
        ) from None
    except (zipfile.BadZipFile, zlib.error, EOFError, UnicodeError):
        raise InputError(f"{container} is a truncated or damaged zip. {COPY_AGAIN}") from None
    except OSError as error:
        raise InputError(
            f"{container} cannot be read: {error.strerror}. Check its permissions, and that the "
            "folder for temporary files has room."
        ) from None


def _version(path: str) -> _Version:
    with unpacking(path):
        status = os.stat(path)
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


# One run asks several times: for the stem, the checksum and the voxels.
@lru_cache(maxsize=20_000)
def _header(path: str, _: _Version) -> Header:
    with unpacking(path), open(path, "rb") as file:
        return read_header(file)


@lru_cache(maxsize=4)
def _zipped(path: str, _: _Version) -> tuple[Member, ...]:
    members = []
    with unpacking(path), zipfile.ZipFile(path) as archive:
        for name in sorted(set(archive.namelist())):
            with archive.open(name) as file:
                if is_dicom(file.read(SNIFFED_BYTES)):  # which macOS's "._" twins are not
                    file.seek(0)
                    members.append(Member(name, read_header(file)))
    return tuple(members)
