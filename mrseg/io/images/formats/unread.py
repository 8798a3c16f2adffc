"""What every format's reader gives: a header that is cheap to check, and voxels on demand."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from mrseg.errors import MrsegError
from mrseg.io.files import CHUNK
from mrseg.io.images.stream import read_up_to, skip, streamed
from mrseg.io.remarks import COPY_AGAIN, Remarks

Pieces = Iterator[NDArray[Any]]

RGB = "holds RGB colours, not MRI intensities. Give the scan as a greyscale image."
MOST_SPARE_BYTES = 1 << 28  # before or after the voxels: more would only be unpacked for nothing

_USUAL_EXPANSION = 20  # scans unpack to at most this many times their size
_MM_PER_UNIT = {
    "(m|met(er|re)s?)": 1000.0,
    "(in|inch(es)?)": 25.4,
    "(cm|centimet(er|re)s?)": 10.0,
    "(mm|millimet(er|re)s?|)": 1.0,
    "([uμ]m|microns?|micromet(er|re)s?)": 1e-3,
    "(nm|nanomet(er|re)s?)": 1e-6,
}


@dataclass(kw_only=True)
class UnreadImage:
    """This is an image whose header has been read, and whose voxels have not."""

    header: Any  # nibabel's
    affine: NDArray[Any] | None = None  # None: the header's own
    space: str = "scanner"  # NIfTI's word for the affine's space, if the format is another
    shape: tuple[int, ...]  # the axes of space first
    dtype: np.dtype[Any]
    slope: float = 1.0
    inter: float = 0.0
    pieces: Callable[[int], Pieces]  # one volume's voxels, flat, the first axis running fastest
    check_length: Callable[[], None] = lambda: None  # refuses a file that is too short


def contiguous(
    header: Any,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    *,
    path: str,
    offset: int,
    remarks: Remarks,
    unpack: bool = True,
    has_footer: bool = False,
) -> UnreadImage:
    """Return an image whose voxels follow one another from `offset` on, as in NIfTI and MGH."""
    if min(shape) < 1:
        raise remarks.refusal(f"is damaged: its header gives the size {by(shape)}. {COPY_AGAIN}")
    count = math.prod(shape[:3])
    end = offset + math.prod(shape) * dtype.itemsize

    def too_short(held: int) -> MrsegError:
        return remarks.about(path).refusal(
            f"is truncated, or its header is damaged: {by(shape)} voxels need {end:,} bytes, but "
            f"it holds only {held:,}. {COPY_AGAIN}"
        )

    def check_length() -> None:  # only a doubtful claim is worth unpacking the file twice
        with streamed(path, remarks, unpack=unpack) as content:
            if (
                end > _USUAL_EXPANSION * os.path.getsize(path)
                and (held := skip(content, end)) < end
            ):
                raise too_short(held)

    def pieces(volume: int) -> Pieces:
        with streamed(path, remarks, unpack=unpack) as content:
            position = skip(content, offset + volume * count * dtype.itemsize)
            for piece in values_in(content, count, dtype):
                position += piece.nbytes
                yield piece
            # Only at its end does a compressed file show whether it was intact.
            position += skip(content, end - position + MOST_SPARE_BYTES)
        if position < end:
            raise too_short(position)
        if not has_footer or position - end >= MOST_SPARE_BYTES:
            check_spare(position - end, shape, dtype, remarks)

    return UnreadImage(
        header=header, shape=shape, dtype=dtype, pieces=pieces, check_length=check_length
    )


def values_in(content: IO[bytes], count: int, dtype: np.dtype[Any]) -> Pieces:
    """Yield the next `count` values of a file in small arrays, or as many as it has."""
    while count and (piece := content.read(min(count, CHUNK // dtype.itemsize) * dtype.itemsize)):
        values = np.frombuffer(piece, dtype, len(piece) // dtype.itemsize)
        count -= values.size
        if values.size:
            yield values


def check_spare(spare: int, shape: tuple[int, ...], dtype: np.dtype[Any], remarks: Remarks) -> None:
    """Warn of a row or more of bytes after the voxels, and refuse very many."""
    if spare >= MOST_SPARE_BYTES:
        raise remarks.refusal(
            f"is damaged: it holds far more than the {by(shape)} voxels that its header "
            f"describes. {COPY_AGAIN}"
        )
    if spare >= shape[0] * dtype.itemsize:
        remarks.warn(
            "spare_bytes",
            f"holds {spare:,} bytes more than its header describes. They were ignored: check "
            "in the figure that the image is whole and not scrambled.",
        )


def check_voxel_count(shape: tuple[int, ...], max_voxels: int, remarks: Remarks) -> None:
    voxels = math.prod(shape)
    if voxels > max_voxels:
        raise remarks.refusal(
            f"is too large: its header claims {by(shape)} = {voxels:,} voxels, and the limit is "
            f"{max_voxels:,}. If the header is not damaged, raise the limit with --max-voxels."
        )


def pieces_of(array: NDArray[Any], volume: int = 0) -> Pieces:
    """Yield one volume of an array as `UnreadImage.pieces` does, a few slices at a time."""
    for length in array.shape[3:]:
        volume, index = divmod(volume, length)
        array = array[:, :, :, index]
    step = max(1, 4 * CHUNK // math.prod(array.shape[:-1]))
    for start in range(0, array.shape[-1], step):
        yield array[..., start : start + step].ravel(order="F")


def whole_content(path: str, remarks: Remarks, most: int) -> bytes:
    """Return all of a file, unpacked, for a library that cannot stream it."""
    with streamed(path, remarks) as content:
        if skip(content, most + 1) > most:
            raise remarks.refusal(
                "is larger than any image within the size limit. If it really is that large, "
                "raise the limit with --max-voxels."
            )
    with streamed(path, remarks) as content:
        return read_up_to(content, most)


@contextmanager
def parsed_as(format_name: str, remarks: Remarks) -> Iterator[None]:
    """Turn into a refusal whatever exception another library's parser answers damage with."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MrsegError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise remarks.refusal(
            f"is truncated or damaged, or a kind of {format_name} that cannot be read ({cause}). "
            "Copy it again, or convert it to NIfTI."
        ) from error


def mm_per(unit: bytes | str) -> float | None:
    """Return the length in mm of a unit that a header names, if it is known. No name means mm.

    >>> mm_per("Centimetres"), mm_per("µm"), mm_per("µm".encode()), mm_per("pixels")
    (10.0, 0.001, 0.001, None)
    """
    if isinstance(unit, bytes):
        unit = unit.decode("utf-8" if unit.startswith((b"\xc2", b"\xce")) else "latin-1", "replace")
    name = unit.strip("\0 ._").casefold()
    return next((mm for names, mm in _MM_PER_UNIT.items() if re.fullmatch(names, name)), None)


def by(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))
