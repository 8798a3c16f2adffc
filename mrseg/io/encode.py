"""The bytes of a result's files, and the mark by which mrseg knows them again.

The mark tells leftovers from other programs' files of the same name. It sits in the container
(gzip's extra field, a PNG text chunk), so a file that someone edits and saves loses it. GIFTI has
no container, and holds the mark in its metadata.
"""

from __future__ import annotations

import io
import itertools
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np
from isal import isal_zlib
from nibabel import Nifti1Image

from mrseg.io.ownership import first_bytes, is_ours

Chunks = Iterable["bytes | memoryview"]

_CHUNK_BYTES = 1 << 20
_GZIP_LEVEL = 1
_STORED_BYTES = 32
# Neither header holds a time or a name, so equal images give equal bytes.
_PLAIN_GZIP = b"\x1f\x8b\x08\x00\0\0\0\0\x04\xff"
MARKED_GZIP = b"\x1f\x8b\x08\x04\0\0\0\0\x04\xff" + b"\x09\0" + b"MR\x05\0mrseg"
_PNG = b"\x89PNG\r\n\x1a\n"
_PNG_HEADER_BYTES = 33
_PNG_MARK = b"tEXtSource\0mrseg result"
_MARKED_GIFTI = re.compile(rb"(?s).{,400}<Name>GeneratedBy</Name><Value>mrseg</Value>")


def nifti_chunks(image: Nifti1Image) -> Iterator[bytes | memoryview]:
    """Yield a .nii file's bytes, unscaled. An array in Fortran order is not copied."""
    data = np.asanyarray(image.dataobj)
    if data.dtype == bool:
        data = data.view(np.uint8)
    image.update_header()
    header = image.header.copy()
    header.set_data_dtype(data.dtype)
    header.set_slope_inter(1, 0)
    header.set_data_offset(0)  # write_to then puts the data right after any extensions
    start = io.BytesIO()
    header.write_to(start)
    yield start.getvalue().ljust(header.get_data_offset(), b"\0")

    on_disk = np.asfortranarray(data, dtype=header.get_data_dtype())
    memory = on_disk.reshape(-1, order="F").view(np.uint8).data
    for offset in range(0, len(memory), _CHUNK_BYTES):
        yield memory[offset : offset + _CHUNK_BYTES]


def gzip_chunks(chunks: Chunks, *, marked: bool = False) -> Iterator[bytes]:
    """Yield the chunks as a gzip file, with mrseg's mark in its header if `marked`."""
    rest = iter(chunks)
    first = bytes(next(rest))
    # Begun without history, ISA-L gives other bytes about once in a thousand runs, depending on
    # where its state lies in memory. So the start is stored as it is, and serves as that history.
    start = first[:_STORED_BYTES]
    stored_block = struct.pack("<BHH", 0, len(start), len(start) ^ 0xFFFF) + start
    yield (MARKED_GZIP if marked else _PLAIN_GZIP) + stored_block
    deflate = isal_zlib.compressobj(_GZIP_LEVEL, wbits=-isal_zlib.MAX_WBITS, zdict=start)
    crc, size = isal_zlib.crc32(start), len(start)
    for chunk in itertools.chain([first[_STORED_BYTES:]], rest):
        crc = isal_zlib.crc32(chunk, crc)
        size += len(chunk)
        yield deflate.compress(chunk)
    yield deflate.flush() + struct.pack("<II", crc, size % 2**32)


def marked_png(png: bytes) -> bytes:
    if not png.startswith(_PNG) or _PNG_MARK in png[:64]:
        return png
    length, crc = struct.pack(">I", len(_PNG_MARK) - 4), struct.pack(">I", zlib.crc32(_PNG_MARK))
    return png[:_PNG_HEADER_BYTES] + length + _PNG_MARK + crc + png[_PNG_HEADER_BYTES:]


def maker_of(path: Path, headings: Iterable[str] = ()) -> Literal["mrseg", "other", "nobody"]:
    """Return who wrote a file that has a result's name, or "nobody" if its content is damaged.

    A table is mrseg's if it begins with one of the `headings`.
    """
    if path.is_symlink() or (start := first_bytes(path, 64)) is None:
        return "other"
    if path.suffix == ".gz":
        ours, valid = is_ours(path, MARKED_GZIP), start.startswith(b"\x1f\x8b")
    elif path.suffix == ".png":
        ours, valid = _PNG_MARK in start, start.startswith(_PNG)
    elif path.suffix == ".gii":
        ours, valid = is_ours(path, _MARKED_GIFTI), start.startswith(b"<?xml")
    else:
        ours = any(is_ours(path, heading.encode()[:64]) for heading in headings)
        valid = b"\t" in start or (bool(start) and path.suffix not in (".tsv", ".json"))
    return "mrseg" if ours else "other" if valid else "nobody"
