"""FreeSurfer's .mgh and .mgz."""

from __future__ import annotations

from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader

from mrseg.io.images.formats.unread import UnreadImage, contiguous
from mrseg.io.remarks import COPY_AGAIN, Remarks

_HAS_GEOMETRY = slice(28, 30)  # nibabel overwrites this flag


def has_magic(head: bytes) -> bool:
    """The version is 1. The byte above it says what the file holds, so labels have 257."""
    return head[:2] == b"\0\0" and head[3:4] == b"\1"


def open_mgh(path: str, head: bytes, remarks: Remarks) -> UnreadImage:
    if len(head) < DATA_OFFSET:
        raise remarks.refusal(f"is truncated: it ends within its header. {COPY_AGAIN}")
    has_geometry = int.from_bytes(head[_HAS_GEOMETRY], "big", signed=True) > 0
    header = MGHHeader(head[: DATA_OFFSET if has_geometry else 28].ljust(DATA_OFFSET, b"\0"), False)
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        raise remarks.refusal(
            f"is damaged: its data type {header['type']} does not exist. {COPY_AGAIN}"
        ) from None
    if not has_geometry:
        remarks.warn(
            "no_geometry",
            "states neither its voxel size nor how the head lies. Volumes assume 1 mm voxels, and "
            "left and right are uncertain.",
        )
    shape = tuple(header["dims"].tolist())
    return contiguous(
        header, shape, dtype, path=path, offset=DATA_OFFSET, remarks=remarks, has_footer=True
    )
