"""Recognise what people hand over in place of an image, so that the refusal can name it."""

from __future__ import annotations

import re

from mrseg.io.remarks import COPY_AGAIN

FETCH_ANNEXED = "Fetch it with `datalad get` or `git annex get`."

_CONVERT = "which mrseg does not read. Convert it to NIfTI, for example with"
_UNPACK = "Unpack it, and name the image in it."
_GIVE_VOLUME = "Give the volume that it was made from."
_SIGNATURES = (
    (rb"version https://git-lfs", "is a Git LFS pointer, not the image. Run `git lfs pull`."),
    (rb"[./]*(git/)?annex/objects/", f"is a git-annex pointer, not the image. {FETCH_ANNEXED}"),
    (rb"PK\x03\x04", f"is a zip archive. {_UNPACK}"),
    (rb".{257}ustar", f"is a tar archive. {_UNPACK}"),
    (rb"7z\xbc\xaf|Rar!", f"is a 7-Zip or RAR archive. {_UNPACK}"),
    (rb"\x28\xb5\x2f\xfd", "is compressed with Zstandard. Unpack it with `zstd -d`."),
    (rb"\x1f\x9d", "is compressed with Unix compress. Unpack it with `gzip -d`."),
    (rb"(ObjectType|NDims) *=", f"is in MetaImage format, {_CONVERT} 3D Slicer or ITK-SNAP."),
    (rb"mrtrix image", f"is in MRtrix format, {_CONVERT} mrconvert."),
    (rb"MATRIX7", f"is in ECAT format, {_CONVERT} dcm2niix."),
    (rb"MATLAB \d", "is a MATLAB file. Give the image itself, as NIfTI."),
    (rb"\x93NUMPY", "is a NumPy array, which has no voxel size. Save it as NIfTI with nibabel."),
    (rb".*<!?(DOCTYPE )?GIFTI", f"is a GIFTI surface file, not a volume. {_GIVE_VOLUME}"),
    (rb"\xff\xff\xfecreated", f"is a FreeSurfer surface, not a volume. {_GIVE_VOLUME}"),
    (
        rb"\x89PNG|\xff\xd8\xff|GIF8|II\*\x00|MM\x00\*|%PDF",
        "is a picture or a document (PNG, JPEG, GIF, TIFF or PDF). Give the scan as NIfTI.",
    ),
    (
        rb"\x00\x05\x16\x07",
        "holds only macOS's notes on another file. Give that file: its name lacks the '._'.",
    ),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|!--|html|head|body|meta|script|title|h1|\?xml|error)",
        "is a web page (HTML or XML), not an image: probably a login or error page that was saved "
        "in its place. Download it again.",
    ),
    (
        rb'\s*\{\s*"',
        "is JSON text, not an image: a sidecar, or the reply to a failed download. Give the image.",
    ),
    (rb"\x00+\Z", f"begins with nothing but zeros, as an unfinished copy does. {COPY_AGAIN}"),
    (rb"[\t\r\n -~]+\Z", "is a text file, not an image. Check the path, or download it again."),
)


def has_dicom_mark(head: bytes) -> bool:
    return head[128:132] == b"DICM"


def is_dicom(head: bytes) -> bool:
    lacks_preamble = re.match(rb"[\x02\x08]\x00[\x00-\x18]\x00([A-Z]{2}|.\x00\x00\x00)", head, re.S)
    return has_dicom_mark(head) or bool(lacks_preamble)


def describe(head: bytes) -> str | None:
    """Return what a file that begins with `head` is and what to do, if it is of a known kind."""
    if not head:
        return f"is empty. {COPY_AGAIN}"
    if is_dicom(head):
        return "is a packed or misnamed DICOM file. Unpack its series, and name the folder."
    return next((what for start, what in _SIGNATURES if re.match(start, head, re.S)), None)
