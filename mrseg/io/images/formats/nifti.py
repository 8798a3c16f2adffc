"""NIfTI-1, NIfTI-2 and their ancestor Analyze, as one file or as a .hdr/.img pair.

nibabel names the fields, but its own checks are off: they print, and mend voxel sizes unasked.
"""

from __future__ import annotations

import io
import math
import os
from typing import Any

import numpy as np
from nibabel import Nifti1Header, Nifti2Header, Spm2AnalyzeHeader
from nibabel.nifti1 import data_type_codes
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.files import read_whole
from mrseg.io.images.formats.unread import (
    MOST_SPARE_BYTES,
    RGB,
    UnreadImage,
    contiguous,
    mm_per,
    parsed_as,
)
from mrseg.io.remarks import COPY_AGAIN, Remarks

_ONE_FILE_MAGICS = (b"n+1", b"n+2")
_NIFTI2_LINE_ENDS = b"\r\n\x1a\n"  # stored so that a transfer in text mode shows
_RGB_INTENTS = (2003, 2004)
_CIFTI_INTENTS = range(3000, 3100)


def header_type(head: bytes) -> Any:
    """Return the nibabel class for the header that `head` begins with, or None."""
    sizes = {int.from_bytes(head[:4], "little"), int.from_bytes(head[:4], "big")}
    if head[344:348] in (b"n+1\0", b"ni1\0"):
        return Nifti1Header
    if 540 in sizes and head[4:7] in (b"n+2", b"ni2"):
        return Nifti2Header
    return Spm2AnalyzeHeader if 348 in sizes else None


def is_one_file(head: bytes) -> bool:
    """Return whether the header says that the voxels follow it."""
    return head[344:347] in _ONE_FILE_MAGICS or head[4:7] in _ONE_FILE_MAGICS


def open_single(path: str, head: bytes, remarks: Remarks) -> UnreadImage:
    header = _parsed_header(head, remarks)
    if not isinstance(header, Nifti1Header):
        raise remarks.refusal(
            f"is damaged, or is an Analyze header that must be named .hdr. {COPY_AGAIN}"
        )
    offset = _offset(header, remarks)
    if offset < header.sizeof_hdr:  # some writers leave it at 0
        offset = header.single_vox_offset
    return _unread_image(header, path, offset, remarks, unpack=True)


def open_pair(head: bytes, voxels: str, matrix: str | None, remarks: Remarks) -> UnreadImage:
    header = _parsed_header(head, remarks)
    offset = _offset(header, remarks)
    size = os.path.getsize(voxels) if os.path.isfile(voxels) else 0
    needed = math.prod(_shape(header, remarks)) * _dtype(header, remarks).itemsize
    if size == needed and voxels.lower().endswith(".img"):
        offset = 0  # converters from one file to two leave the old offset behind
    # Bare voxels can begin with gzip's mark by chance.
    is_bare = voxels.lower().endswith(".img") and size >= offset + needed
    unread = _unread_image(header, voxels, offset, remarks, unpack=not is_bare)
    if not isinstance(header, Nifti1Header):
        unread.affine = _analyze_affine(header, unread.shape, matrix, remarks)
    return unread


def check_intent(header: Nifti1Header, remarks: Remarks) -> None:
    if int(header["intent_code"]) in _CIFTI_INTENTS:
        raise remarks.refusal(
            "is a CIFTI file of surface data, not a volume. Give the scan that it was made from."
        )
    if int(header["intent_code"]) in _RGB_INTENTS:
        raise remarks.refusal(RGB)


def _parsed_header(head: bytes, remarks: Remarks) -> Any:
    kind = header_type(head)
    if kind is None:
        raise remarks.refusal(f"is damaged: it has no NIfTI or Analyze header. {COPY_AGAIN}")
    if len(head) < kind.sizeof_hdr:
        raise remarks.refusal(f"is truncated: it ends within its header. {COPY_AGAIN}")
    if kind is Nifti2Header and head[8:12] not in (_NIFTI2_LINE_ENDS, bytes(4)):
        raise remarks.refusal("was damaged by a transfer in text mode. Copy it again as binary.")
    return kind(head[: kind.sizeof_hdr], check=False)


def _unread_image(
    header: Any, path: str, offset: int, remarks: Remarks, *, unpack: bool
) -> UnreadImage:
    if isinstance(header, Nifti1Header):
        check_intent(header, remarks)
    shape, dtype = _shape(header, remarks), _dtype(header, remarks)
    unread = contiguous(
        header, shape, dtype, path=path, offset=offset, remarks=remarks, unpack=unpack
    )
    slope, inter = float(header["scl_slope"]), float(header["scl_inter"])
    if not isinstance(header, Nifti1Header):  # without a slope, SPM2 scales by two ranges
        slope, inter = (float(number or 0) for number in header.get_slope_inter())
    if slope != 0 and math.isfinite(slope):  # anything else means "not scaled"
        unread.slope, unread.inter = slope, inter if math.isfinite(inter) else 0.0
    return unread


def _shape(header: Any, remarks: Remarks) -> tuple[int, ...]:
    axes, *lengths = header["dim"].tolist()
    if not 1 <= axes <= 7:
        raise remarks.refusal(f"is damaged: its header gives it {axes} axes. {COPY_AGAIN}")
    # Some writers count four axes and leave the unused one at 0.
    return tuple(n if axis < 3 else n or 1 for axis, n in enumerate(lengths[:axes]))


def _dtype(header: Any, remarks: Remarks) -> np.dtype[Any]:
    code = int(header["datatype"])
    known: Any = data_type_codes  # Analyze files with NIfTI's types are common
    if code not in known.value_set():
        raise remarks.refusal(f"is damaged: its data type {code} does not exist. {COPY_AGAIN}")
    dtype: np.dtype[Any] = known.dtype[code]
    if dtype.itemsize == 0:
        raise remarks.refusal(
            f"has the data type '{known.label[code]}', which cannot be read. Save it as float32."
        )
    return dtype.newbyteorder(header.endianness)


def _offset(header: Any, remarks: Remarks) -> int:
    offset = float(header["vox_offset"])
    if not (offset.is_integer() and 0 <= offset <= MOST_SPARE_BYTES):
        raise remarks.refusal(
            f"is damaged: its header puts the voxels at byte {offset:g}. {COPY_AGAIN}"
        )
    return int(offset)


def _analyze_affine(
    header: Any, shape: tuple[int, ...], matrix: str | None, remarks: Remarks
) -> NDArray[Any]:
    if matrix is not None:
        try:
            return _spm_affine(matrix, remarks)
        except InputError:  # FSL's registrations are called .mat as well
            remarks.warn(
                "invalid_form",
                f"has {os.path.basename(matrix)} beside it, which holds no SPM matrix.",
            )
    sizes = np.abs(header["pixdim"][1:4])
    if (*shape, 1, 1)[2] == 1 and sizes[2] == 0:
        remarks.warn(
            "assumed_voxel_size", "does not state its slice's thickness. Volumes take it as 1."
        )
        sizes[2] = 1
    header["pixdim"][1:4] = sizes
    header["dim"][1:4] = (*shape, 1, 1)[:3]
    affine: NDArray[Any] = header.get_best_affine()
    affine[:3] *= mm_per(header["vox_units"].item()) or 1
    return affine


def _spm_affine(path: str, remarks: Remarks) -> NDArray[Any]:
    from scipy.io import loadmat

    with parsed_as("MATLAB file", remarks):
        variables = loadmat(io.BytesIO(read_whole(path, remarks)), variable_names=("mat", "M"))
        # "M" leaves out the flip that Analyze implies. Both count voxels from 1.
        matrix = variables["mat"] if "mat" in variables else np.diag([-1, 1, 1, 1]) @ variables["M"]
        from_zero = np.eye(4)
        from_zero[:3, 3] = 1
        affine: NDArray[Any] = np.atleast_3d(matrix)[:, :, 0].astype(float).reshape(4, 4)
        return affine @ from_zero
