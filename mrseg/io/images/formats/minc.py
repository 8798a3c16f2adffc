"""MINC1 (netCDF) and MINC2 (HDF5).

nibabel's netCDF reader and h5py open the containers. Its MINC classes are not used: they stop at
attributes that the format makes optional, and misread units and falling ranges without a word.
The axes keep nibabel's order.
"""

from __future__ import annotations

import io
import math
import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.externals.netcdf import netcdf_file
from numpy.typing import NDArray

from mrseg.io.images.formats.unread import RGB, Pieces, UnreadImage, mm_per, parsed_as, pieces_of
from mrseg.io.remarks import COPY_AGAIN, Remarks

NETCDF_MAGICS = (b"CDF\x01", b"CDF\x02")
HDF5_MAGIC = b"\x89HDF"

_SPACE = ("xspace", "yspace", "zspace")
_HEAP_ENTRY = struct.Struct("<H6xQ")  # its index and its size


@dataclass
class _Variable:
    values: Any  # an array, or a data set that is read when indexed
    axes: list[str]
    attributes: Mapping[str, Any]


def stated_shape(path: str, head: bytes) -> tuple[int, ...]:
    """Return the image's size from its header, or () if only the whole file would tell."""
    with suppress(Exception):  # `open_minc` says what is wrong
        if head.startswith(NETCDF_MAGICS):
            return _minc1_shape(head)
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            return tuple(file["minc-2.0/image/0/image"].shape)
    return ()


def _minc1_shape(head: bytes) -> tuple[int, ...]:
    """Return the lengths of the image's dimensions, with which a netCDF file begins."""
    records, _, count = struct.unpack_from(">3I", head, 4)
    position, shape = 16, []
    for _ in range(count):
        (size,) = struct.unpack_from(">I", head, position)
        name, length = struct.unpack_from(f">{size}s{-size % 4}xI", head, position + 4)
        position += 8 + size + -size % 4
        if _text(name) in (*_SPACE, "time"):
            shape.append(length or records)
    return tuple(shape)


def open_minc(content: bytes, remarks: Remarks) -> UnreadImage:
    with parsed_as("MINC", remarks):
        is_minc1 = content.startswith(NETCDF_MAGICS)
        variables = _minc1_variables(content) if is_minc1 else _minc2_variables(content, remarks)
        image = variables["image"]
        if _text(image.attributes.get("complete", "")).startswith("false"):
            raise remarks.refusal(f"is truncated: its writer never finished it. {COPY_AGAIN}")
        if "vector_dimension" in image.axes and image.values.shape[-1] == 3:
            raise remarks.refusal(RGB)
        space = [name for name in image.axes if name in _SPACE]
        order = sorted(range(len(image.axes)), key=lambda axis: image.axes[axis] not in _SPACE)
        shape = [int(image.values.shape[axis]) for axis in order]
        if len(shape) > len(space):
            shape[len(space) : len(space)] = [1] * (3 - len(space))
        affine = _affine(space, variables, remarks)
        dtype = _dtype(image, is_minc1)

    def pieces(volume: int) -> Pieces:
        with parsed_as("MINC", remarks):
            values = _real_values(variables, dtype).transpose(order).reshape(shape)
        return pieces_of(values, volume)

    return UnreadImage(header=None, affine=affine, shape=tuple(shape), dtype=dtype, pieces=pieces)


def _minc1_variables(content: bytes) -> dict[str, _Variable]:
    file = netcdf_file(io.BytesIO(content), mmap=False)
    return {
        name: _Variable(variable.data, list(variable.dimensions), variable._attributes)
        for name, variable in file.variables.items()
    }


def _minc2_variables(content: bytes, remarks: Remarks) -> dict[str, _Variable]:
    import h5py

    _check_heaps(content)
    file = h5py.File(io.BytesIO(content), "r")
    if "minc-2.0" not in file:
        raise remarks.refusal("is an HDF5 file, but not a MINC image. Convert it to NIfTI.")
    used = ("complete", "valid_range", "spacing", "step", "start", "direction_cosines", "units")
    variables = {}
    for group in ("minc-2.0/dimensions", "minc-2.0/image/0"):
        for name, data in file[group].items():
            axes = _text(data.attrs.get("dimorder", "")).split(",")[: data.ndim]
            attributes = {key: data.attrs[key] for key in used if key in data.attrs}
            variables[name] = _Variable(data, axes, attributes)

    image = variables["image"].values
    if image.chunks is None:
        is_whole = image.nbytes <= image.id.get_storage_size() <= len(content)
    else:
        counts = (-(-n // chunk) for n, chunk in zip(image.shape, image.chunks, strict=True))
        is_whole = image.id.get_num_chunks() >= math.prod(counts)
    if not is_whole:  # HDF5 would make up the rest
        raise remarks.refusal(f"is truncated: some voxels were never written. {COPY_AGAIN}")
    return variables


def _check_heaps(content: bytes) -> None:
    """Refuse a heap of strings in which an entry takes no room: HDF5 would loop for ever."""
    for heap in re.finditer(b"GCOL\x01\0\0\0(.{8})", content, re.DOTALL):
        position, end = heap.end(), heap.start() + int.from_bytes(heap[1], "little")
        while position + _HEAP_ENTRY.size <= end:
            index, size = _HEAP_ENTRY.unpack_from(content, position)
            room = _HEAP_ENTRY.size + size + -size % 8 if index else size  # 0 is the free space
            if not 0 < room <= end - position:
                raise ValueError("its heap of strings is corrupt")
            position += room


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _dtype(image: _Variable, is_minc1: bool) -> np.dtype[Any]:
    dtype: np.dtype[Any] = image.values.dtype
    if is_minc1 and dtype.kind in "iS":  # netCDF has no unsigned types, so MINC1 adds a label
        default = "unsigned" if dtype.itemsize == 1 else "signed"
        is_unsigned = _text(image.attributes.get("signtype", default)).startswith("unsigned")
        return np.dtype(f">{'u' if is_unsigned else 'i'}{dtype.itemsize}")
    return dtype


def _affine(space: list[str], variables: dict[str, _Variable], remarks: Remarks) -> NDArray[Any]:
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    for column, name in enumerate([*space, *(name for name in _SPACE if name not in space)]):
        axis = variables[name].attributes if name in variables else {}
        if _text(axis.get("spacing", "")).startswith("irregular"):
            raise remarks.refusal("has unevenly spaced slices. Even them out with mincresample.")
        if "step" not in axis:
            remarks.warn(
                "assumed_voxel_size",
                f"does not state its voxel size along {name}. Volumes take it as 1 mm.",
            )
        direction = np.array(axis.get("direction_cosines", np.eye(3)[_SPACE.index(name)]), float)
        direction *= (mm_per(_text(axis.get("units", "mm"))) or 1) / np.linalg.norm(direction)
        affine[:3, column] = direction * axis.get("step", 1.0)
        affine[:3, 3] += direction * axis.get("start", 0.0)
    return affine


def _real_values(variables: dict[str, _Variable], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the voxels, with integers mapped from their valid range to image-min and -max."""
    image = variables["image"]
    stored = np.asarray(image.values[...]).view(dtype)
    if dtype.kind == "f" or "image-max" not in variables or "image-min" not in variables:
        return stored
    limits = np.iinfo(dtype)
    ends = [image.attributes.get(f"valid_{end}", getattr(limits, end)) for end in ("min", "max")]
    low, high = sorted(map(float, image.attributes.get("valid_range", ends)))

    def per_voxel(name: str) -> NDArray[Any]:
        variable = variables[name]
        lengths = dict(zip(variable.axes, variable.values.shape, strict=False))
        shape = [lengths.get(axis, 1) for axis in image.axes]
        if math.prod(shape) > stored.size:
            raise ValueError(f"{name} does not fit the image")
        return np.broadcast_to(np.reshape(variable.values[...], shape), stored.shape)

    least, most = per_voxel("image-min"), per_voxel("image-max")
    real = np.empty(stored.shape, dtype=np.float32)
    for index in range(len(stored)):
        share = (np.clip(stored[index].astype(float), low, high) - low) / (high - low)
        real[index] = least[index] + share * (most[index] - least[index])
    return real
