"""NRRD, with its voxels in the file or beside it, and 3D Slicer's segmentations."""

from __future__ import annotations

import io
import os
import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.files import opened
from mrseg.io.images.formats.unread import (
    RGB,
    Pieces,
    UnreadImage,
    check_voxel_count,
    mm_per,
    parsed_as,
    pieces_of,
    whole_content,
)
from mrseg.io.images.stream import streamed
from mrseg.io.remarks import COPY_AGAIN, Remarks

MAGIC = b"NRRD000"

_LONGEST_HEADER = 1 << 22  # bytes; Slicer writes about 1 kB for each segment
_TO_RAS = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps", "scanner-xyz"), (-1, -1, 1)),
}
_SPATIAL_KINDS = ("domain", "space", "???", "none")


def voxel_file(path: str) -> str | None:
    """The file that a .nhdr header points to."""
    with suppress(InputError):  # opening it will say so
        if name := _detached(_header(path, Remarks.on_file(path))):
            return os.path.join(os.path.dirname(path), name)
    return None


def open_nrrd(files: list[str], remarks: Remarks, max_voxels: int, most_bytes: int) -> UnreadImage:
    import nrrd

    header = _header(files[0], remarks)
    if _detached(header) and len(files) == 1:
        raise remarks.refusal("keeps its voxels in another file. End its own name in .nhdr.")
    for path in files[1:]:
        with opened(path, remarks.about(path)):  # refuses what is missing, or no file
            pass
    with parsed_as("NRRD", remarks):
        sizes = [int(size) for size in header["sizes"]]
        kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * len(sizes))]
        if any("color" in kind for kind in kinds):
            raise remarks.refusal(RGB)
        if "complex" in kinds:
            raise remarks.refusal("holds complex numbers. Give the magnitude image.")
        if min(sizes) < 1:
            raise remarks.refusal(f"is damaged: its header gives it no voxels. {COPY_AGAIN}")
        check_voxel_count(tuple(sizes), max_voxels, remarks)
        space = _spatial_axes(header, kinds)
        affine, is_oriented = _affine(header, space, remarks)
        others = [axis for axis in range(len(sizes)) if axis not in space]
        shape = (*(sizes[axis] for axis in space), *[1] * (3 - len(space)))
        segments = _segments(header)

    def pieces(volume: int) -> Pieces:
        content = io.BytesIO(whole_content(files[0], remarks, most_bytes))
        with parsed_as("NRRD", remarks):
            nrrd.read_header(content)  # moves on to the voxels
            values = nrrd.read_data(header, content, files[0]).transpose(*space, *others)
            values = values.reshape(*shape, -1, order="F")
            if segments and values.shape[3] > 1:
                values = _merged(values, segments, remarks)
        return pieces_of(values, volume)

    volumes = () if segments else tuple(sizes[axis] for axis in others)
    return UnreadImage(
        header=None,
        affine=affine,
        space="scanner" if is_oriented else "unknown",
        shape=(*shape, *volumes),
        dtype=np.dtype(float),  # NRRD has only real numbers; each piece has its own type
        pieces=pieces,
    )


def _header(path: str, remarks: Remarks) -> dict[str, Any]:
    import nrrd

    with streamed(path, remarks) as stream:
        start = stream.content.read(_LONGEST_HEADER)
    with parsed_as("NRRD", remarks):
        return dict(nrrd.read_header(io.BytesIO(start)))


def _detached(header: dict[str, Any]) -> str:
    return str(header.get("data file") or header.get("datafile") or "")


def _spatial_axes(header: dict[str, Any], kinds: list[str]) -> list[int]:
    if "space directions" in header:
        steps = enumerate(header["space directions"])
        return [axis for axis, step in steps if step is not None and np.isfinite(step).all()][:3]
    return [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL_KINDS][:3]


def _affine(header: dict[str, Any], space: list[int], remarks: Remarks) -> tuple[Any, bool]:
    """In mm and RAS, and whether the file says how the head lies."""
    affine = np.eye(4)
    flips = _TO_RAS.get(header.get("space", "").lower().removesuffix("-time"))
    if "space directions" in header:
        for column, axis in enumerate(space):
            affine[:3, column] = (*header["space directions"][axis], 0, 0)[:3]
        affine[:3, 3] = np.nan_to_num((*header.get("space origin", ()), 0, 0, 0)[:3])
        affine[:3] *= mm_per((header.get("space units") or ["mm"])[0])
        if len(space) == 2:
            normal = np.cross(affine[:3, 0], affine[:3, 1])
            affine[:3, 2] = normal / np.linalg.norm(normal)
            remarks.warn(
                "assumed_voxel_size", "does not state its slice's thickness. Volumes take it as 1."
            )
    elif "spacings" in header:
        units = header.get("units") or ["mm"] * len(header["spacings"])
        for column, axis in enumerate(space):
            affine[column, column] = header["spacings"][axis] * mm_per(units[axis])
    else:
        remarks.warn("no_geometry", "does not state its voxel size. Volumes assume 1 mm voxels.")
    affine[:3] *= np.array(flips or _TO_RAS["lps"])[:, None]  # as ITK's viewers would show it
    return affine, flips is not None and "space directions" in header


def _segments(header: dict[str, Any]) -> list[tuple[int, int]]:
    """Each Slicer segment's layer and value. Early versions gave each a layer of its own."""
    named = (re.match(r"Segment(\d+)_", key) for key in header)
    return [
        (int(header.get(f"Segment{n}_Layer", n)), int(header.get(f"Segment{n}_LabelValue", 1)))
        for n in sorted({int(match[1]) for match in named if match})
    ]


def _merged(layers: NDArray[Any], segments: list[tuple[int, int]], remarks: Remarks) -> Any:
    """One label image from the layers that hold segments which overlap."""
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
