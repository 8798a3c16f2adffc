"""One reader a file format. Content decides which is used; names only pair files up."""

from __future__ import annotations

import os
import re

from mrseg.io import impostors
from mrseg.io.images.formats import described, mgh, minc, nifti, nrrd
from mrseg.io.images.formats.unread import (
    MOST_SPARE_BYTES,
    UnreadImage,
    check_voxel_count,
    whole_content,
)
from mrseg.io.images.stream import streamed
from mrseg.io.remarks import Remarks

__all__ = ["files_of", "open_file"]

_HEAD = 1024  # bytes that tell the formats apart
_PAIRS = {".hdr": ".img", ".par": ".rec", ".head": ".brik"}  # the header's ending, the voxels'
_PACKED = ("", ".gz", ".bz2", ".xz")
_WIDEST_VOXEL = 8  # bytes


def files_of(path: str) -> list[str]:
    """Return the files of the image at `path`: its header, its voxels, and SPM's matrix."""
    stem, ending, packed = _split(path)
    if ending in (".nhdr", ".nrrd"):
        return [path, *nrrd.voxel_files(path)]
    for header_ending, voxel_ending in _PAIRS.items():
        if ending not in (header_ending, voxel_ending) or not os.path.isfile(path):
            continue
        header = path if ending == header_ending else _sibling(stem, header_ending, packed)
        voxels = path if ending == voxel_ending else _sibling(stem, voxel_ending, packed)
        if header and voxels:
            matrix = _sibling(stem, ".mat", "") if header_ending == ".hdr" else None
            return [header, voxels, *([matrix] if matrix else [])]
    return [path]


def open_file(files: list[str], remarks: Remarks, max_voxels: int) -> UnreadImage:
    """Read the header of the image in `files`, as `files_of` lists them."""
    path = files[0]
    with streamed(path, remarks) as content:
        head = content.read(_HEAD)
    _, ending, _ = _split(path)

    most_bytes = max_voxels * _WIDEST_VOXEL + MOST_SPARE_BYTES
    if head.startswith(nrrd.MAGIC):
        return nrrd.open_nrrd(files, remarks, max_voxels)
    if len(files) > 1:
        if ending == ".par":
            return described.open_parrec(path, files[1], remarks)
        if ending == ".head":
            return described.open_afni(path, files[1], remarks)
        if nifti.header_type(head):
            return nifti.open_pair(head, files[1], files[2] if files[2:] else None, remarks)
    elif nifti.header_type(head) and (ending != ".hdr" or nifti.is_one_file(head)):
        return nifti.open_single(path, head, remarks)
    elif head.startswith((*minc.NETCDF_MAGICS, minc.HDF5_MAGIC)):
        check_voxel_count(minc.stated_shape(path, head), max_voxels, remarks)
        return minc.open_minc(whole_content(path, remarks, most_bytes), remarks)
    elif (partner := _partner_of(ending)) and head and not impostors.is_dicom(head):
        raise remarks.refusal(
            f"is one half of a pair, and its {partner} file is missing. Put both in one folder, "
            "under the same name."
        )
    elif mgh.has_magic(head):
        return mgh.open_mgh(path, head, remarks)

    raise remarks.about(path).refusal(
        impostors.describe(head)
        or "is damaged, or is not in a format that mrseg reads (NIfTI, DICOM, NRRD, MGH, MINC, "
        "Analyze, PAR/REC, AFNI). Copy it again, or convert it to NIfTI."
    )


def _split(path: str) -> tuple[str, str, str]:
    """Split a path such as "a/T1.HDR.gz" into ("a/T1", ".hdr", ".gz")."""
    unpacked = re.sub(r"(?i)\.(gz|bz2|xz)$", "", path)
    stem, ending = os.path.splitext(unpacked)
    return stem, ending.lower(), path[len(unpacked) :].lower()


def _partner_of(ending: str) -> str | None:
    return (_PAIRS | {voxels: header for header, voxels in _PAIRS.items()}).get(ending)


def _sibling(stem: str, ending: str, packed: str) -> str | None:
    """Return the file with this ending in any case, by preference packed as its partner is."""
    for suffix in (packed, *_PACKED):
        for spelling in (ending, ending.upper(), ending.title()):
            for path in (stem + spelling + suffix, stem + spelling + suffix.upper()):
                if os.path.lexists(path):
                    return path
    return None
