"""nibabel images that the caller holds. They are only ever read."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from typing import Any

import nibabel
import numpy as np
from nibabel.spatialimages import SpatialImage

from mrseg.errors import InputError
from mrseg.io.images.formats.nifti import check_intent
from mrseg.io.images.formats.unread import Pieces, UnreadImage, parsed_as, pieces_of
from mrseg.io.remarks import Remarks


def require_image(source: object) -> SpatialImage:
    if isinstance(source, SpatialImage):
        return source
    advice = (
        " An array has no voxel size: wrap it as nibabel.Nifti1Image(array, affine)."
        if isinstance(source, np.ndarray)
        else ""
    )
    raise InputError(
        f"An image must be a path or a nibabel volume, not {type(source).__name__}.{advice}"
    )


def file_behind(image: SpatialImage) -> str | None:
    """Return the file that `image` was loaded from, if nothing about it has been changed since."""
    path = image.get_filename()
    if not path or not nibabel.is_proxy(image.dataobj) or not os.path.isfile(path):
        return None
    if getattr(image.dataobj, "file_like", path) != path:
        return None
    with suppress(Exception):  # then it is read from memory, which reports what is wrong
        fresh: Any = type(image).from_filename(path)
        if fresh.header == image.header and np.array_equal(fresh.affine, image.affine):
            return path
    return None


def open_image(image: SpatialImage, remarks: Remarks) -> UnreadImage:
    if isinstance(image.header, nibabel.Nifti1Header):
        check_intent(image.header, remarks)

    def pieces(volume: int) -> Pieces:
        return pieces_of(_voxels(image, remarks), volume)

    return UnreadImage(
        header=image.header,
        affine=image.affine,
        shape=tuple(map(int, image.shape)),
        dtype=np.dtype(getattr(image.dataobj, "dtype", None) or image.get_data_dtype()),
        pieces=pieces,
    )


def sha256_of_image(image: SpatialImage, remarks: Remarks) -> str:
    """Return a checksum of an image's voxels and of where they lie."""
    voxels = _voxels(image, remarks)
    digest = hashlib.sha256(f"{voxels.shape} {voxels.dtype.str}".encode())
    if image.affine is not None:
        digest.update(np.asarray(image.affine, dtype="<f8").tobytes())
    if isinstance(image.header, nibabel.Nifti1Header):
        digest.update(image.header["xyzt_units"].tobytes() + image.header["pixdim"].tobytes())
    for volume in range(int(np.prod(voxels.shape[3:])) if voxels.size and voxels.ndim else 0):
        for piece in pieces_of(voxels, volume):
            digest.update(piece.tobytes())
    return digest.hexdigest()


def _voxels(image: SpatialImage, remarks: Remarks) -> np.ndarray[Any, Any]:
    with parsed_as("image", remarks):
        voxels = np.asanyarray(image.dataobj)
        if isinstance(voxels, np.ma.MaskedArray):
            return np.where(voxels.mask, np.nan, voxels.data)
        return np.asarray(voxels)
