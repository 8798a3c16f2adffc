"""The header and the stored values of an NRRD file (https://teem.sourceforge.net/nrrd/format.html).

pynrrd parses the header. mrseg reads the values itself, because pynrrd decompresses without a
limit and reads neither hex nor several data files.
"""

from __future__ import annotations

import binascii
import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from mrseg.io.images.formats.unread import (
    MOST_SPARE_BYTES,
    Pieces,
    check_spare,
    parsed_as,
    values_in,
)
from mrseg.io.images.stream import read_up_to, skip, streamed, unpacked
from mrseg.io.remarks import COPY_AGAIN, Remarks

_LONGEST_HEADER = 1 << 22  # bytes; Slicer writes about 1 kB for each segment
_LONGEST_FIELD = 4096
_MOST_FILES = 100_000
_LONGEST_NUMBER = 64  # characters, with the space around it
_TEXT, _PACKED = ("ascii", "text", "txt"), ("gzip", "gz", "bzip2", "bz2")
_FIELDS = {
    name.replace(" ", ""): name
    for name in (
        *("dimension", "sizes", "type", "endian", "encoding", "byte skip", "line skip", "kinds"),
        *("space", "space directions", "space origin", "space units", "spacings", "units"),
    )
}


@dataclass(frozen=True)
class Header:
    """A header holds pynrrd's reading of the fields that mrseg uses, and where the values are."""

    fields: dict[str, Any]
    raw: bytes
    dtype: np.dtype[Any]  # that of `stored_pieces`
    files: list[str]  # that hold the voxels, unless they follow the header


def read_header(path: str, remarks: Remarks) -> Header:
    """Read and check the header of an NRRD file."""
    import nrrd

    with streamed(path, remarks) as content:
        start = content.read(_LONGEST_HEADER)
    end = re.search(rb"\n\r?\n", start)
    if not end and len(start) == _LONGEST_HEADER:
        raise remarks.refusal(
            f"has a header of over {_LONGEST_HEADER >> 20} MB, or one without an end. Save it "
            "again without its comments and keys, or convert it to NIfTI."
        )
    raw = start[: end.end()] if end else start
    with parsed_as("NRRD", remarks):
        # pynrrd needs the magic line first, and refuses a line that is repeated.
        fields = nrrd.read_header([raw[:8].decode(), *dict.fromkeys(_used_lines(raw))])
        if len(fields.get("sizes", ())) != fields.get("dimension"):
            raise ValueError("its sizes do not match its dimension")
        dtype = np.dtype(float) if fields["encoding"] in _TEXT else _binary_type(fields)
        files = [os.path.join(os.path.dirname(path), os.fsdecode(n)) for n in _file_names(raw)]
    return Header(fields, raw, dtype, files)


def _binary_type(fields: dict[str, Any]) -> np.dtype[Any]:
    """Return the type and byte order of a header's values.

    pynrrd has no public function for this, so it is given a valid image of one voxel to read.
    """
    import nrrd

    header: dict[str, Any] = {name: fields[name] for name in ("type", "endian") if name in fields}
    if header.get("type") == "char":  # the standard has only "signed char" and "unsigned char"
        header["type"] = "int8"
    # A byte skip of -1 reads from the end of the data, so eight bytes suit every type.
    header |= {"dimension": 1, "sizes": np.ones(1, int), "encoding": "raw", "byte skip": -1}
    return nrrd.read_data(header, io.BytesIO(bytes(8))).dtype


def _used_lines(raw: bytes) -> Iterator[str]:
    """Yield the fields that mrseg uses, in the one spelling that pynrrd knows."""
    text = raw.decode("utf-8", "surrogateescape").lower()
    for name, value in re.findall(r"(?m)^([a-z ]+):(?!=)(.*)", text):
        value = " ".join(value[:_LONGEST_FIELD].split())
        if (field := _FIELDS.get(name.replace(" ", ""))) and value not in ("", "none"):
            yield f"{field}: " + re.sub(r"(?<=[(,]) | (?=[,)])", "", value).replace(")(", ") (")


def _file_names(raw: bytes) -> list[bytes]:
    r"""Return the names of a header's data files, whether it gives one, a list or a pattern.

    >>> _file_names(b"data file: I.%03d 10 1 -4 2\n")
    [b'I.010', b'I.006', b'I.002']
    """
    if not (field := re.search(rb"(?im)^data ?file:(?!=)(.*)", raw)):
        return []
    stated = field[1].strip()[:_LONGEST_FIELD]
    if re.fullmatch(rb"LIST( +\d+)?", stated):
        names = [line.strip() for line in raw[field.end() :].splitlines() if line.strip()]
    elif numbered := re.fullmatch(rb"(.*%\d{0,2}d\S*) +(-?\d+) +(-?\d+) +(-?\d+)( +\d+)?", stated):
        first, last, step = map(int, numbered.group(2, 3, 4))
        numbers = range(first, last + (1 if step > 0 else -1), step)
        names = [numbered[1] % number for number in numbers[: _MOST_FILES + 1]]
    else:
        names = [stated] if stated else []
    if not 0 < len(names) <= _MOST_FILES:
        raise ValueError(f"it names no data file, or over {_MOST_FILES:,}")
    return names


def stored_pieces(path: str, header: Header, remarks: Remarks) -> Pieces:
    """Yield all values in the file's order. What follows them is unpacked only up to a limit."""
    sizes, files, spare = header.fields["sizes"].tolist(), header.files or [path], 0
    count, uneven = divmod(math.prod(sizes), len(files))
    size = count * header.dtype.itemsize
    with parsed_as("NRRD", remarks):
        if uneven:
            raise ValueError(f"{len(files)} files cannot hold equal parts of its voxels")
        for file in files:
            before, held = 0, 0
            if header.fields.get("byte skip") == -1:  # the values are the file's last bytes
                with _content(header, file, count, remarks) as content:
                    before = skip(content, size + MOST_SPARE_BYTES) - size
            with _content(header, file, count, remarks) as content:
                skip(content, before)
                for piece in values_in(content, count, header.dtype):
                    held += piece.size
                    yield piece
                spare += skip(content, MOST_SPARE_BYTES - spare)
            if held < count:
                raise remarks.about(file).refusal(
                    "is truncated, or its header is damaged: it holds fewer than the "
                    f"{count:,} voxels that it should. {COPY_AGAIN}"
                )
    check_spare(spare, sizes, header.dtype, remarks)


@contextmanager
def _content(header: Header, path: str, count: int, remarks: Remarks) -> Iterator[IO[bytes]]:
    """Open the decoded bytes of a file of `count` values, after those that are to be skipped."""
    encoding = header.fields["encoding"]
    lines, offset = header.fields.get("line skip", 0), header.fields.get("byte skip", 0)
    if not -1 <= offset < MOST_SPARE_BYTES or not 0 <= lines < _LONGEST_HEADER:
        raise ValueError("it asks to skip an impossible amount")
    if encoding not in ("raw", "hex", *_TEXT, *_PACKED):
        raise ValueError(f"its encoding is {encoding!r}")
    with streamed(path, remarks, unpack=not header.files) as content:
        skip(content, 0 if header.files else len(header.raw))
        for _ in range(lines):
            content.readline(_LONGEST_HEADER)
        if encoding in _PACKED:
            packed, content = content, unpacked(content)
            if content is packed:
                raise ValueError("its data should be compressed, and are not")
        skip(content, offset)
        if encoding in ("hex", *_TEXT):
            most = min(count * _LONGEST_NUMBER, max(os.path.getsize(path), MOST_SPARE_BYTES))
            text = read_up_to(content, most).replace(b",", b" ")
            if encoding == "hex":
                content = io.BytesIO(binascii.unhexlify(text.translate(None, b" \t\r\n")))
            else:
                content = io.BytesIO(np.fromstring(text, sep=" ").tobytes())
        yield content
