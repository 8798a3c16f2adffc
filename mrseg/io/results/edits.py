"""Images that people edit by hand: how that is noticed, what they were before, and their safety.

The sidecar holds a seal of each editable file as it was last measured, which is quick to check.
Whether a file with another seal was edited, or only saved again, is told by its voxels, against
a copy in the result's archive.
"""

from __future__ import annotations

import gzip
import hashlib
import io
import itertools
import os
import tarfile
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Nifti1Image, Nifti2Image
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.encode import MARKED_GZIP
from mrseg.io.images.geometry import grid_of
from mrseg.io.ownership import is_ours
from mrseg.io.results.outputs import ARCHIVE_HEADING
from mrseg.io.results.sidecar import Sidecar
from mrseg.record import LESION

LESION_MAP = f"map:{LESION}"
LABEL_IMAGES = ("labels", "structures", "parcels")
EDITABLE = ("mask", *LABEL_IMAGES, LESION_MAP)
MEASURED = "measured"  # the archive's key for the lesions' map as mrseg last wrote it
# Saving as scaled bytes moves a fraction by up to 0.002, and a code by up to 0.12.
FRACTION_TOLERANCE, CODE_TOLERANCE = 0.01, 0.2
GZIP = MARKED_GZIP[:2]

_README = b"mrseg measures edits against these images. Unpack one over its namesake to undo them.\n"
_GZIP_TRAILER = 8  # the CRC-32 and the length of the content
_UNDECODABLE = (OSError, EOFError, ValueError, zlib.error, HeaderDataError, WrapStructError)


def seal_of(file: io.BufferedIOBase) -> str:
    """Only another program's file is read whole: mrseg's own ends in a checksum."""
    if file.read(len(MARKED_GZIP)) == MARKED_GZIP:
        file.seek(-_GZIP_TRAILER, os.SEEK_END)
        return f"gzip:{file.read().hex()}"
    file.seek(0)
    return f"sha256:{hashlib.sha256(file.read()).hexdigest()}"


def saved_since(sidecar: Sidecar) -> list[str]:
    """The roles of the labels and maps that have been written since the result was measured."""
    files = sidecar.files.items()
    watched = {role: path for role, path in files if role in EDITABLE or role.startswith("map:")}
    return [role for role, path in watched.items() if _is_unsealed(path, sidecar.seals.get(role))]


def archive_bytes(names: Mapping[str, str], files: Mapping[str, bytes]) -> bytes:
    """Files by role. What is not for people to unpack lies in a hidden folder."""
    members = {_member(role, names): data for role, data in files.items()}
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, data in {ARCHIVE_HEADING: _README, **members}.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return packed.getvalue()


def read_archive(sidecar: Sidecar) -> dict[str, bytes]:
    names = {role: path.name for role, path in sidecar.files.items()}
    roles = {_member(role, names): role for role in (*names, MEASURED)}
    path = sidecar.files["unedited"]
    try:
        with tarfile.open(path, "r:") as archive:
            found = {roles[m.name]: archive.extractfile(m) for m in archive if m.name in roles}
            files = {role: file.read() for role, file in found.items() if file}
        if lacking := sidecar.seals.keys() - files.keys():
            raise tarfile.ReadError(f"it lacks the {min(lacking)}")
    except (OSError, tarfile.TarError) as error:
        raise InputError(
            f"An image of this result was saved again, but {path.name}, which tells what changed, "
            f"cannot be read ({getattr(error, 'strerror', error)}). Restore it."
        ) from error
    return files


def edited_voxels(
    data: bytes, before: bytes, role: str, name: str
) -> tuple[NDArray[Any], NDArray[Any]]:
    """An image's values in three dimensions, and where they differ from those `before`."""
    (image, values), (original, earlier) = _decoded(data, name), _decoded(before, name)
    grid, theirs = grid_of(original), grid_of(image)
    if values.size != earlier.size or not theirs.matches(grid):
        what = f"the shape {image.shape}, not {original.shape}"
        what = (
            "another orientation, origin or voxel size" if image.shape == original.shape else what
        )
        raise InputError(
            f"{name} was saved on another grid: it has {what}. Save it without resampling, "
            "cropping or reorienting."
        )
    values, earlier = np.nan_to_num(values.reshape(grid.shape)), earlier.reshape(grid.shape)
    if role.startswith("map:"):
        return values, np.abs(values - earlier) > FRACTION_TOLERANCE
    codes = np.rint(values) if values.dtype.kind == "f" else values
    if codes is not values and (np.abs(values - codes) > CODE_TOLERANCE).any():
        raise InputError(f"{name} has values between its codes. Save it without interpolation.")
    if role == "mask" and np.isin(codes, (0, codes.max())).all():  # some viewers paint with 255
        codes, earlier = (codes != 0).astype(np.uint8), earlier != 0
    return codes, codes != earlier


def files_with_edits(
    earlier: Sidecar | None, going: Iterable[Path], names: Mapping[str, str]
) -> list[Path]:
    """Those among the files about to be replaced that hold someone's work, or may do so."""
    if earlier is None:
        editable = {names.get(role) for role in EDITABLE}
        return [path for path in going if path.name in editable and _is_unsealed(path, None)]
    roles = {
        *earlier.content["edits"],
        *(r for r in saved_since(earlier) if not _is_same(earlier, r)),
    }
    return [path for path in going if path in {earlier.files.get(role) for role in roles}]


def folder_for_edits(folder: Path, stem: str) -> Path:
    paths = (folder / f"{stem}_edits-{number}" for number in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path))


def _is_unsealed(path: Path, seal: str | None) -> bool:
    """Return whether a file differs from its seal, or without one, whether it is not mrseg's."""
    with suppress(OSError), path.open("rb") as file:
        return seal_of(file) != seal if seal else not is_ours(path, MARKED_GZIP)
    return False


def _is_same(sidecar: Sidecar, role: str) -> bool:
    with suppress(InputError, OSError, KeyError):
        archive = read_archive(sidecar)
        before = archive.get(MEASURED, archive[role]) if role == LESION_MAP else archive[role]
        return not edited_voxels(sidecar.files[role].read_bytes(), before, role, "")[1].any()
    return False


def _member(role: str, names: Mapping[str, str]) -> str:
    return names[role] if role in ("mask", *LABEL_IMAGES) else f".fit/{role.replace(':', '-')}"


def _decoded(data: bytes, name: str) -> tuple[Nifti1Image, NDArray[Any]]:
    try:
        plain = gzip.decompress(data) if data.startswith(GZIP) else data
        image = (Nifti2Image if plain[4:7] == b"n+2" else Nifti1Image).from_bytes(plain)
        values = np.asarray(image.dataobj)
        if values.dtype.kind not in "iuf":
            raise ValueError("its voxels are not plain numbers")
    except _UNDECODABLE as error:
        raise InputError(f"{name} is not a whole NIfTI file ({error}). Save it again.") from error
    return image, values
