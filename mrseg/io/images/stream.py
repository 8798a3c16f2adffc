"""Open a file so that it reads as unpacked, whatever its name says."""

from __future__ import annotations

import bz2
import io
import lzma
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from isal.igzip_lib import DECOMP_GZIP, IgzipDecompressor, IsalError

from mrseg.io.files import CHUNK, opened
from mrseg.io.remarks import COPY_AGAIN, Remarks

_GZIP = b"\x1f\x8b\x08"
_DAMAGE: tuple[Any, ...] = (IsalError, lzma.LZMAError, OSError)
_MOST_LAYERS = 3  # a download is sometimes gzipped a second time


class _GzipMembers(io.RawIOBase):
    """This reads a gzip file's members in turn and, as the gzip program does, ignores the rest.

    `gzip.open` and `igzip.open` fail on a file with as much as a line break after its end.
    """

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed, self._member = packed, IgzipDecompressor(flag=DECOMP_GZIP)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = b""
        while not content:
            if self._member.eof:
                piece = self._member.unused_data + self._packed.read(len(_GZIP))
                if not piece.startswith(_GZIP):
                    break
                self._member = IgzipDecompressor(flag=DECOMP_GZIP)
            else:
                piece = self._packed.read(CHUNK) if self._member.needs_input else b""
            is_starved = self._member.needs_input and not piece
            content = self._member.decompress(piece, len(buffer))
            if is_starved and not (content or self._member.eof):
                raise EOFError
        buffer[: len(content)] = content
        return len(content)


_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    _GZIP: lambda packed: io.BufferedReader(_GzipMembers(packed)),
    b"BZh": bz2.open,
    b"\xfd7z": lzma.open,
}


@contextmanager
def streamed(path: str, remarks: Remarks, *, unpack: bool = True) -> Iterator[IO[bytes]]:
    """Open a file's content for reading. Damage that shows while it is read is a refusal."""
    remarks = remarks.about(path)
    with opened(path, remarks) as file:
        try:
            yield unpacked(file) if unpack else file
        except EOFError:
            raise remarks.refusal(
                f"is truncated or damaged: its compressed data end too soon. {COPY_AGAIN}"
            ) from None
        except _DAMAGE as error:
            if getattr(error, "errno", None):  # bz2 reports damage as an OSError without one
                raise
            raise remarks.refusal(
                f"is damaged: its compressed data are corrupt. {COPY_AGAIN}"
            ) from error


def unpacked(file: Any) -> IO[bytes]:
    """Return a buffered file's content from its position on, without any compression."""
    for _ in range(_MOST_LAYERS):
        if opener := _OPENERS.get(file.peek(3)[:3]):
            file = opener(file)
    return file


def skip(content: IO[bytes], count: int) -> int:
    """Pass over up to `count` bytes without holding them, and return how many there were."""
    left = count
    while left > 0 and (piece := content.read(min(left, CHUNK))):
        left -= len(piece)
    return count - left


def read_up_to(content: IO[bytes], count: int) -> bytes:
    """Read up to `count` bytes. Unlike `read`, this takes memory only for bytes that exist."""
    held = io.BytesIO()
    while piece := content.read(min(count - held.tell(), CHUNK)):
        held.write(piece)
    return held.getvalue()
