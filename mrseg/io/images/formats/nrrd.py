"""NRRD, with its voxels in the file or beside it, and 3D Slicer's segmentations."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.images.formats.nrrd_file import read_header, stored_pieces
from mrseg.io.images.formats.unread import (
    RGB,
    Pieces,
    UnreadImage,
    check_voxel_count,
    mm_per,
    parsed_as,
    pieces_of,
)
from mrseg.io.remarks import COPY_AGAIN, Remarks

MAGIC = b"NRRD000"

_TO_RAS = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps", "scanner-xyz"), (-1, -1, 1)),
}
_SEGMENT_KEY = re.compile(rb"(?m)^Segment(\d+)_([^:\n]*):=(.*)")
_SPATIAL_KINDS = ("domain", "space", "???", "none")


def voxel_files(path: str) -> list[str]:
    """Return the other files that a header points to."""
    with suppress(InputError):  # opening it will say so
        return read_header(path, Remarks.on_file(path)).files
    return []


def open_nrrd(files: list[str], remarks: Remarks, max_voxels: int) -> UnreadImage:
    """Read the header of an NRRD image, given its own file and then any that it points to."""
    header = read_header(files[0], remarks)
    if header.files != files[1:]:
        raise remarks.refusal("keeps its voxels in another file. End its own name in .nhdr.")
    with parsed_as("NRRD", remarks):
        fields, sizes = header.fields, tuple(header.fields["sizes"].tolist())
        kinds = fields.get("kinds", ["domain"] * len(sizes))
        if any("color" in kind for kind in kinds):
            raise remarks.refusal(RGB)
        if "complex" in kinds:
            raise remarks.refusal("holds complex numbers. Give the magnitude image.")
        if min(sizes) < 1:
            raise remarks.refusal(f"is damaged: its header gives it no voxels. {COPY_AGAIN}")
        check_voxel_count(sizes, max_voxels, remarks)
        space = _spatial_axes(fields, kinds)
        affine, is_oriented = _affine(fields, space, remarks)
        others = [axis for axis in range(len(sizes)) if axis not in space]
        shape = (*(sizes[axis] for axis in space), *[1] * (3 - len(space)))
        segments, dtype = _segments(header.raw), header.dtype

    def check_length() -> None:
        for _ in stored_pieces(files[0], header, remarks):
            pass

    def pieces(volume: int) -> Pieces:
        if math.prod(sizes) == math.prod(shape):
            return stored_pieces(files[0], header, remarks)
        values, start = np.empty(math.prod(sizes), dtype), 0
        for piece in stored_pieces(files[0], header, remarks):
            values[start : (start := start + piece.size)] = piece
        with parsed_as("NRRD", remarks):
            values = values.reshape(sizes, order="F").transpose(*space, *others)
            values = values.reshape(*shape, -1, order="F")
            return pieces_of(_merged(values, segments, remarks) if segments else values, volume)

    volumes = () if segments else tuple(sizes[axis] for axis in others)
    return UnreadImage(
        header=None,
        affine=affine,
        space="scanner" if is_oriented else "unknown",
        shape=(*shape, *volumes),
        dtype=dtype,
        pieces=pieces,
        check_length=check_length,
    )


def _spatial_axes(fields: dict[str, Any], kinds: list[str]) -> list[int]:
    if "space directions" in fields:
        return np.flatnonzero(np.isfinite(fields["space directions"]).all(axis=1))[:3].tolist()
    return [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL_KINDS][:3]


def _affine(fields: dict[str, Any], space: list[int], remarks: Remarks) -> tuple[Any, bool]:
    """Return the affine in mm and RAS, and whether the file says how the head lies."""
    affine = np.eye(4)
    flips = _TO_RAS.get(fields.get("space", "").replace(" ", "-").removesuffix("-time"))
    per_axis = _lengths(fields.get("units", []), space, remarks)
    if (steps := fields.get("space directions")) is not None:
        for column, axis in enumerate(space):
            affine[:3, column] = (*steps[axis], 0, 0)[:3]
        affine[:3, 3] = np.nan_to_num((*fields.get("space origin", ()), 0, 0, 0)[:3])
        if units := fields.get("space units"):  # one for each of the world's axes
            affine[:3] *= np.array(_lengths(units, [0, 1, 2], remarks))[:, None]
        else:
            affine[:3, : len(space)] *= per_axis
            affine[:3, 3] *= per_axis[0]
        if len(space) == 2:
            normal = np.cross(affine[:3, 0], affine[:3, 1])
            affine[:3, 2] = normal / np.linalg.norm(normal)
            remarks.warn(
                "assumed_voxel_size", "does not state its slice's thickness. Volumes take it as 1."
            )
    elif "spacings" in fields:
        if "units" not in fields:
            per_axis = _lengths(fields.get("space units", []), [0, 1, 2], remarks)
        for column, axis in enumerate(space):
            affine[column, column] = fields["spacings"][axis] * per_axis[column]
    else:
        remarks.warn("no_geometry", "does not state its voxel size. Volumes assume 1 mm voxels.")
    affine[:3] *= np.array(flips or _TO_RAS["lps"])[:, None]  # as ITK's viewers would show it
    return affine, flips is not None and steps is not None


def _lengths(units: list[str], axes: list[int], remarks: Remarks) -> list[float]:
    """Return each axis's unit in mm. The last unit stands for any that are left out."""
    stated = [unit.encode("utf-8", "surrogateescape") for unit in units] or [b""]
    names = [stated[min(axis, len(stated) - 1)] for axis in axes]
    if unknown := [name for name in names if mm_per(name) is None]:
        remarks.warn(
            "assumed_voxel_size",
            f"gives its voxel size in {unknown[0][:20].decode(errors='replace')!r}, which is no "
            "known unit of length. Volumes assume mm: set the unit in the header.",
        )
    return [mm_per(name) or 1.0 for name in names]


def _segments(header: bytes) -> list[tuple[int, int]]:
    """Return each Slicer segment's layer and value. Early versions gave each a layer of its own."""
    keys = {(int(n), key): value for n, key, value in _SEGMENT_KEY.findall(header)}
    return [
        (int(keys.get((n, b"Layer"), n)), int(keys.get((n, b"LabelValue"), 1)))
        for n in sorted({n for n, _ in keys})
    ]


def _merged(layers: NDArray[Any], segments: list[tuple[int, int]], remarks: Remarks) -> Any:
    """Return one label image made of the layers that hold segments which overlap."""
    values = [value for _, value in segments]
    are_distinct = len(set(values)) == len(values)
    labels = np.zeros(layers.shape[:3], np.uint16, order="F")
    for number, (layer, value) in enumerate(segments, 1):
        labels[layers[..., layer] == value] = value if are_distinct else number
    numbering = "" if are_distinct else ", and its segments numbered from 1 in their order"
    remarks.note(
        f"has {layers.shape[3]} layers. They were merged{numbering}. Where segments overlap, the "
        "later one counts."
    )
    return labels
