"""Open saved results again. An image's voxels are read when they are first used."""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.files import LARGEST_JSON, read_whole
from mrseg.io.images.deferred import Deferred
from mrseg.io.images.read import checksum, read_volume
from mrseg.io.remarks import Remarks
from mrseg.io.results.names import SIDECAR_ENDING
from mrseg.io.results.outputs import OUTPUTS, Output, output_of
from mrseg.io.results.packed_mask import unpack
from mrseg.io.results.sidecar import ForeignSidecarError, Sidecar, find_sidecars, read_sidecar
from mrseg.io.results.surfaces import StoredSurfaces, part_and_side
from mrseg.record import Record
from mrseg.settings import Settings

_UNREADABLE = (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError)


def load_records(folder: str | os.PathLike[str]) -> list[Record]:
    """Return the finished results in a folder and below it, or the one of a given sidecar."""
    path = Path(folder)
    if path.is_file() and path.name.endswith(SIDECAR_ENDING):
        return [load_record(path)]
    if not path.is_dir():
        raise InputError(f"{path} is not a folder. Give the one that the results were saved in.")
    records = []
    for sidecar in find_sidecars(path):
        with suppress(ForeignSidecarError):
            records.append(load_record(sidecar))
    return records


def load_record(sidecar_path: Path) -> Record:

    return record_of(read_sidecar(sidecar_path))


def record_of(sidecar: Sidecar) -> Record:
    packed = sidecar.packed_intracranial
    intracranial = None if packed is None else unpack(packed, sidecar.path)
    path = str(sidecar.files.get("norms", ""))
    norms = read_whole(path, Remarks.on_file(path), LARGEST_JSON) if os.path.exists(path) else b""
    images = _open_images(sidecar)
    return Record(**sidecar.content, **images, intracranial=intracranial, norms_used=norms)


def _open_images(sidecar: Sidecar) -> dict[str, Any]:
    """Return the fields of a Record that hold images, by their names."""
    if missing := sidecar.missing_files():
        raise InputError(
            f"The result {sidecar.path} lacks {', '.join(missing)}. "
            "Restore that, or segment the scan again with --overwrite."
        )

    images = {output.field: _field_of(output, sidecar) for output in OUTPUTS if output.is_image}
    scan = images["converted"][0] if images["converted"] else _find_scan(sidecar, images["labels"])
    return images | {"scan": scan, "surfaces": _open_surfaces(sidecar)}


def _open_surfaces(sidecar: Sidecar) -> StoredSurfaces:
    """Return the result's surfaces, to be read on use unless a file has been replaced since."""
    readers: dict[str, dict[str, Any]] = {}
    for role, path in sidecar.files.items():
        if (output := output_of(role)) and output.per_hemisphere:
            (part, side), path = part_and_side(role), path.absolute()
            read = partial(_read_unchanged, path, _version_of(path), partial(_read_gifti, path))
            readers.setdefault(side, {})[part] = read
    return StoredSurfaces(readers)


def _read_gifti(path: Path) -> list[NDArray[Any]]:
    try:
        return [each.data for each in nib.GiftiImage.from_filename(path).darrays]
    except (*_UNREADABLE, ExpatError) as error:
        raise _damaged(path, error) from error


def _field_of(output: Output, sidecar: Sidecar) -> Any:
    classes = [entry.name for entry in sidecar.content["classes"]]
    roles = output.names("", classes, sidecar.content["contrasts"])
    found = {role: _open(sidecar.files[role]) for role in roles if role in sidecar.files}
    if output.per_class:
        return {role.partition(":")[2]: image for role, image in found.items()}
    return tuple(found.values()) if output.per_channel else found.get(output.role)


def _open(path: Path) -> nib.Nifti1Image:
    path = path.absolute()
    try:
        image: Any = nib.load(path)
    except _UNREADABLE as error:
        raise _damaged(path, error) from error
    voxels = _deferred(path, image.shape, image.get_data_dtype(), partial(_read_saved, path))
    return type(image)(voxels, image.affine, image.header, file_map=image.file_map)


def _read_saved(path: Path) -> NDArray[Any]:
    try:
        image: Any = nib.load(path)
        return np.asarray(image.dataobj)
    except _UNREADABLE as error:
        raise _damaged(path, error) from error


def _find_scan(sidecar: Sidecar, labels: nib.Nifti1Image) -> nib.Nifti1Image | None:
    """Return the first input, if it is unchanged in its place, or near the result."""

    source, folder = sidecar.sources[0], sidecar.path.absolute().parent
    if source.path is None:
        return None
    for path in Path(source.path), folder / source.name, folder.parent / source.name:
        with suppress(InputError, OSError):
            if path.is_file() and checksum(path) == source.sha256:
                read = partial(_read_scan, path, sidecar.settings)
                voxels = _deferred(path, labels.shape, np.float32, read)
                return type(labels)(voxels, labels.affine, labels.header, dtype=np.float32)
    return None


def _read_scan(path: Path, settings: Settings) -> NDArray[Any]:

    volume, limit = settings.volume, settings.max_voxels
    return read_volume(path, role="image", volume=volume, max_voxels=limit).data


def _deferred(
    path: Path, shape: tuple[int, ...], dtype: Any, read: Callable[[], NDArray[Any]]
) -> Any:
    """Voxels that are read on use, unless their file has been replaced since."""
    return Deferred(shape, dtype, partial(_read_unchanged, path, _version_of(path), read))


def _read_unchanged(path: Path, version: tuple[int, int] | None, read: Callable[[], Any]) -> Any:
    if _version_of(path) != version:
        raise InputError(f"{path} has changed since it was loaded. Load it again.")
    return read()


def _version_of(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} is damaged ({error}). Restore it, or segment the scan again with --overwrite."
    )
