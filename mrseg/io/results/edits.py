"""Images that people edit by hand: how that is noticed, what they were before, and their safety.

The sidecar holds a seal of each editable file as it was last measured, which is quick to check.
Whether a file with another seal was edited, or only saved again, is told by its voxels, against
a copy in the result's archive. When a new fit sets an edited label image aside, the archive also
keeps the image that it was painted on, so that the same voxels count if it is copied back.
"""

from __future__ import annotations

import hashlib
import io
import itertools
import math
import os
import tarfile
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Nifti1Image, Nifti2Image
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.encode import MARKED_GZIP
from mrseg.io.files import CHUNK, read_whole
from mrseg.io.images.geometry import grid_of
from mrseg.io.images.stream import read_up_to, unpacked
from mrseg.io.ownership import is_ours
from mrseg.io.remarks import Remarks
from mrseg.io.results.outputs import ARCHIVE_HEADING, OUTPUTS, surface_names
from mrseg.io.results.sidecar import Sidecar
from mrseg.record import LESION

LESION_MAP = f"map:{LESION}"
LABEL_IMAGES = ("labels", "structures", "parcels")
CHANGE_LABELS = "change_labels"  # the lesions that changed since the visit before
EDITABLE = ("mask", *LABEL_IMAGES, CHANGE_LABELS, LESION_MAP)
MEASURED = "measured"  # the archive's key for the lesions' map as mrseg last wrote it
# With a role, the archive's key for a label image as it was before another edit redrew it.
FIRST = "first:"
# Saving as scaled bytes moves a fraction by up to 0.002, and a code by up to 0.12.
FRACTION_TOLERANCE, CODE_TOLERANCE = 0.01, 0.2
GZIP = MARKED_GZIP[:2]

_README = b"mrseg measures edits against these images. Unpack one over its namesake to undo them.\n"
_GZIP_TRAILER = 8  # the CRC-32 and the length of the content
_EARLIER = ".fit/earlier/"  # then the role, and the seal of the edit that was set aside
_LARGEST_ARCHIVE = 1 << 31  # bytes
_MOST_BESIDE_VOXELS = 1 << 24  # bytes of header, extensions and padding
_SAVE_ON_GRID = "Save it without resampling, cropping or reorienting."


def seal_of(file: io.BufferedIOBase) -> str:
    """Return a file's checksum. One of mrseg's own ends in it, and need not be read whole."""
    if file.read(len(MARKED_GZIP)) == MARKED_GZIP:
        file.seek(-_GZIP_TRAILER, os.SEEK_END)
        return f"gzip:{file.read().hex()}"
    file.seek(0)
    digest = hashlib.sha256()
    while chunk := file.read(CHUNK):
        digest.update(chunk)
    return f"sha256:{digest.hexdigest()}"


def content_of(path: Path) -> bytes:
    """Return the bytes of an image that may have been edited, unless it is absurdly large."""
    return read_whole(str(path), Remarks.on_file(str(path)))


def saved_since(sidecar: Sidecar) -> list[str]:
    """Return the roles of the labels and maps that were written after the result was measured."""
    files = sidecar.files.items()
    watched = {role: path for role, path in files if role in EDITABLE or role.startswith("map:")}
    return [role for role, path in watched.items() if _is_unsealed(path, sidecar.seals.get(role))]


def archive_bytes(names: Mapping[str, str], files: Mapping[str, bytes]) -> bytes:
    """Return a tar of files given by role. Those that people should not unpack are hidden."""
    members = {_member(role, names): data for role, data in files.items()}
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, data in {ARCHIVE_HEADING: _README, **members}.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return packed.getvalue()


def read_archive(sidecar: Sidecar) -> dict[str, bytes]:
    """Return the files in a result's archive by role, and earlier fits by their names in it."""
    names = {role: path.name for role, path in sidecar.files.items()}
    # An edit may have left a hemisphere without the surfaces that the fit gave it.
    others = MEASURED, *(FIRST + role for role in LABEL_IMAGES), *surface_names("")
    roles = {_member(role, names): role for role in (*names, *others)}
    path = sidecar.files["unedited"]
    try:
        files = {roles.get(name, name): data for name, data in _members(path).items()}
        if lacking := sidecar.seals.keys() - files.keys():
            raise tarfile.ReadError(f"it lacks the {min(lacking)}")
    except (OSError, tarfile.TarError) as error:
        raise InputError(
            f"An image of this result was saved again, but {path}, which tells what changed, "
            f"cannot be read ({getattr(error, 'strerror', error)}). Restore it."
        ) from error
    return files


def fits_painted_on(folder: Path, stem: str, kept: Collection[Path]) -> dict[str, bytes]:
    """Return the unedited images behind a result's edits that were set aside or now will be.

    They come from its present archive, by the names that they get in the next one.
    """
    names = {role: name for output in OUTPUTS for role, name in output.names(stem).items()}
    try:
        members = _members(folder / names["unedited"])
    except (OSError, tarfile.TarError):
        return {}
    fits = {name: data for name, data in members.items() if name.startswith(_EARLIER)}
    for role in *LABEL_IMAGES, CHANGE_LABELS:
        if (path := folder / names[role]) in kept and path.name in members:
            fits.setdefault(earlier_fit_name(role, path), members[path.name])
    return fits


def earlier_fit_name(role: str, edit: Path) -> str:
    """Return the archive's name for the image that an edited file was painted on."""
    with edit.open("rb") as file:
        return f"{_EARLIER}{role}/{seal_of(file).partition(':')[2]}"


def earlier_fits(archive: Mapping[str, bytes], role: str) -> list[bytes]:
    """Return the label images of one role that edits were painted on before they were set aside."""
    return [data for name, data in archive.items() if name.startswith(f"{_EARLIER}{role}/")]


def edited_voxels(
    data: bytes, before: bytes, role: str, name: str
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return an image's values in three dimensions, and where they differ from those `before`."""
    original = _decoded(before, f"The copy of {name} in the result's _unedited.tar")
    image = _decoded(data, name, original.shape)
    if not grid_of(image).matches(grid := grid_of(original)):
        raise InputError(
            f"{name} was saved on another grid: it has another orientation, origin or voxel size. "
            f"{_SAVE_ON_GRID}"
        )
    values, earlier = np.asarray(image.dataobj), np.asarray(original.dataobj)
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
    """Return those of the files about to be replaced that hold someone's work, or may do so."""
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
        return not edited_voxels(content_of(sidecar.files[role]), before, role, "")[1].any()
    return False


def _member(role: str, names: Mapping[str, str]) -> str:
    if role in ("mask", *LABEL_IMAGES, CHANGE_LABELS):
        return names[role]
    return role if role.startswith(_EARLIER) else f".fit/{role.replace(':', '-')}"


def _members(path: Path) -> dict[str, bytes]:
    with tarfile.open(path, "r:") as archive:
        if max(path.stat().st_size, sum(entry.size for entry in archive)) > _LARGEST_ARCHIVE:
            raise tarfile.ReadError(f"it is over {_LARGEST_ARCHIVE >> 30} GB")
        files = {entry.name: archive.extractfile(entry) for entry in archive if entry.isfile()}
        return {name: file.read() for name, file in files.items() if file}


def _decoded(data: bytes, name: str, shape: tuple[int, ...] | None = None) -> Nifti1Image:
    """Return a NIfTI file's image, which must have as many voxels as `shape` if that is given.

    No more is unpacked than its header, and then that shape, account for.
    """
    try:
        content = unpacked(io.BufferedReader(io.BytesIO(data)))
        head = content.read(Nifti2Image.header_class.sizeof_hdr)
        kind: Any = Nifti2Image if head[4:7] == b"n+2" else Nifti1Image
        header = kind.header_class(head[: kind.header_class.sizeof_hdr], check=False)
        stated, dtype = header.get_data_shape(), header.get_data_dtype()
        if not header["magic"].item().startswith(b"n+") or dtype.kind not in "iuf":
            raise ValueError("it has no header for plain numbers")
        if shape is None or math.prod(stated) == math.prod(shape):
            most = math.prod(stated) * dtype.itemsize + _MOST_BESIDE_VOXELS
            image = kind.from_bytes(head + read_up_to(content, most))
            if content.read(1):
                raise ValueError("it holds far more than its header describes")
            return kind(np.asarray(image.dataobj), image.affine, image.header)
    except Exception as error:  # nibabel and the unpackers answer damage with many kinds
        cause = str(error) or "it ends too soon"
        raise InputError(f"{name} is not a whole NIfTI file ({cause}). Save it again.") from error
    raise InputError(
        f"{name} was saved on another grid: it has the shape {stated}, not {shape}. {_SAVE_ON_GRID}"
    )
