"""The one way in for images: a path or a nibabel image becomes a checked 3-D float32 volume."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from numpy.typing import NDArray

from mrseg.io.geometry import locate
from mrseg.io.grid import Grid
from mrseg.io.remarks import Remarks
from mrseg.record import Source
from mrseg.settings import MAX_VOXELS, ImageSource

__all__ = ["Volume", "as_mask", "checksum", "read_volume"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Volume:
    """An input's voxels, where they lie, and what was noticed while reading them."""

    data: NDArray[np.float32]  # 3-D, in the file's axis order; NaN where not finite
    grid: Grid
    source: Source
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def read_volume(
    source: ImageSource, *, role: str, volume: int | None = None, max_voxels: int = MAX_VOXELS
) -> Volume:
    """Read and check an image, or raise an InputError that says why it cannot be used."""
    path = os.path.abspath(source) if isinstance(source, str | os.PathLike) else None
    remarks = Remarks(os.path.basename(path) if path else "image", path)
    try:
        image = nibabel.load(path) if path else source
        data = np.array(image.dataobj, dtype=np.float32)
    except Exception as error:
        raise remarks.refusal(f"cannot be read: {error}") from error
    grid = locate(image.header, image.affine, image.shape, remarks)
    data = data.reshape((*grid.shape, -1))
    if data.shape[3] > 1 and volume is None:
        raise remarks.refusal("is a time series. Pick one volume with --volume N.")
    data = data[..., volume if data.shape[3] > 1 else 0]
    data[np.isinf(data)] = np.nan
    return Volume(
        data=data,
        grid=grid,
        source=Source(role=role, name=remarks.name, path=path, sha256=checksum(source)),
        warnings=tuple(remarks.warnings),
        notes=tuple(remarks.notes),
    )


def checksum(source: ImageSource) -> str:
    """The sha256 that `read_volume` records, without decoding the file."""
    if isinstance(source, str | os.PathLike):
        return hashlib.sha256(Path(source).read_bytes()).hexdigest()
    return hashlib.sha256(np.asarray(source.dataobj).tobytes()).hexdigest()


def as_mask(volume: Volume) -> NDArray[np.bool_]:
    """The voxels that an image marks when it is used as a mask."""
    return volume.data > 0
