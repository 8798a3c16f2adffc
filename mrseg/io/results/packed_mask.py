"""A small mask as JSON, for one that must not be a file of its own."""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Nifti1Image
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.images.deferred import Deferred

_MOST_VOXELS = 1 << 27


def pack(mask: Nifti1Image) -> dict[str, Any]:
    """Return a mask for a sidecar: one bit a voxel in C order, deflated, in base64."""
    bits = np.packbits(np.asanyarray(mask.dataobj) != 0)
    text = base64.b64encode(zlib.compress(bits.tobytes())).decode()
    return {"shape": mask.shape, "affine": mask.affine, "bits": text}


def unpack(packed: Mapping[str, Any], sidecar: Path) -> Nifti1Image:
    """Return the mask that `pack` stored. Its voxels are decoded only when they are asked for."""
    try:
        shape = tuple(map(int, packed["shape"]))
        affine = np.array(packed["affine"], dtype=float).reshape(4, 4)
        voxels: Any = Deferred(shape, np.uint8, partial(_decode, packed["bits"], shape, sidecar))
    except (LookupError, TypeError, ValueError) as error:
        raise _damaged(sidecar) from error
    has_grid = len(shape) == 3 and min(shape) > 0 and math.prod(shape) <= _MOST_VOXELS
    if not (has_grid and np.isfinite(affine).all() and np.linalg.det(affine)):
        raise _damaged(sidecar)
    mask = Nifti1Image(voxels, affine)
    mask.header.set_xyzt_units("mm")
    return mask


def _decode(bits: str, shape: tuple[int, ...], sidecar: Path) -> NDArray[Any]:
    count = math.prod(shape)
    size = (count + 7) // 8
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(bits), size + 1)
    except (TypeError, ValueError, zlib.error) as error:
        raise _damaged(sidecar) from error
    if len(data) != size:
        raise _damaged(sidecar)
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count)


def _damaged(sidecar: Path) -> InputError:
    return InputError(
        f"{sidecar} is damaged: its intracranial mask cannot be decoded. Restore it, or remove "
        "it and segment the scan again."
    )
