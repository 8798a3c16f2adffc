"""How a series is named: a folder, a zip or a file, and then `#5` where that holds several."""

from __future__ import annotations

import os
import re
from typing import NamedTuple

from mrseg.errors import InputError
from mrseg.io.files import absolute
from mrseg.io.impostors import has_dicom_mark, is_dicom
from mrseg.io.ownership import first_bytes

SNIFFED_BYTES = 132

_SERIES = r"\d+(?:\.\d+)?(?:e[1-9]\d*)?"  # 5; 5.2, the second that has this number; 5e2, an echo
_ZIP = b"PK\x03\x04"


class Address(NamedTuple):
    container: str
    series: str = ""

    def __str__(self) -> str:
        return f"{self.container}#{self.series}" if self.series else self.container

    @property
    def stem(self) -> str:
        """Return what the names of the series' results begin with.

        >>> Address("/export/visit.1").stem, Address("exam.ZIP", "5e2").stem
        ('visit.1', 'exam_series-5e2')
        """
        name = re.sub(r"(?i)\.zip$", "", os.path.basename(self.container)) or "dicom"
        return f"{name}_series-{self.series}" if self.series else name


def split(path: str) -> Address:
    """Split a path into its container and series. A name that exists is never taken apart."""
    named = re.fullmatch(rf"(.+)#({_SERIES})", path, re.DOTALL)
    if named and not os.path.lexists(path) and os.path.exists(named[1]):
        return Address(os.path.abspath(named[1]), named[2])
    return Address(os.path.abspath(path))


def with_series(path: object, series: str | int) -> str:
    """Return the path to one series of a folder or a zip."""
    if not isinstance(path, str | os.PathLike):
        raise InputError("A series can be picked only from DICOM files. Leave it out.")
    if not re.fullmatch(_SERIES, str(series)):
        raise InputError(f"--series takes a series' number, such as 5, not {series!r}.")
    if not os.path.exists(path := absolute(path)):
        raise InputError(f"{path} does not exist. Check the path.")
    if not may_be_dicom(path):
        raise InputError(f"{path} is not DICOM, so it has no series {series}. Leave --series out.")
    return str(Address(path, str(series)))


def may_be_dicom(path: str) -> bool:
    """Return whether this is a folder, a zip or a DICOM file, or a series in one."""
    container = split(path).container
    return os.path.isdir(container) or is_zip(container) or is_dicom_file(container)


def is_zip(path: str) -> bool:
    return _head(path).startswith(_ZIP)


def is_dicom_file(path: str) -> bool:
    head = _head(path)
    # Bare voxels can begin as a file without the mark does, so their names count against it.
    is_bare = path.lower().endswith((".img", ".rec", ".brik", ".raw"))
    return has_dicom_mark(head) or (not is_bare and is_dicom(head))


def _head(path: str) -> bytes:
    return first_bytes(path, SNIFFED_BYTES) or b""
