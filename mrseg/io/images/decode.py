"""From stored voxels of any type to float32, piece by piece, so that no second copy is held."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.io.images.formats.unread import UnreadImage
from mrseg.io.remarks import Remarks

_SAMPLE_STEPS = (1, 13, 211, 3001)  # primes, so that the sample does not keep to a few columns
_LEAST_SAMPLE = 10_000
_INFINITE = 3.4e38  # float32's largest value is what nan_to_num and others put for infinity
_SAFE_DECADES = 30  # float32 has 38 either way
_LEAST_RELATIVE_SPREAD = 1e-4  # float32 resolves this into about 1000 levels


def decode(unread: UnreadImage, volume: int, remarks: Remarks) -> NDArray[np.float32]:
    """Return one volume as a flat array, scaled as its header says, with NaN if not finite."""
    data = np.empty(math.prod(unread.shape[:3]), dtype=np.float32)
    sample = _fill(data, unread, volume)
    shift, factor = _to_fit_float32(sample)
    if (shift, factor) != (0, 1):
        _fill(data, unread, volume, shift, factor)
        change = f"{shift:.9g} was subtracted" if shift else f"they were multiplied by {factor:g}"
        remarks.note(f"has intensities that 32-bit numbers cannot hold well, so {change}.")
    return data


def _fill(
    data: NDArray[np.float32], unread: UnreadImage, volume: int, shift: float = 0, factor: float = 1
) -> NDArray[np.float64]:
    """Fill `data`, and return a sample of the exact values if float32 might not hold them."""
    slope, inter = unread.slope * factor, (unread.inter - shift) * factor
    is_scaled = (slope, inter) != (1, 0)
    step = max((step for step in _SAMPLE_STEPS if step * _LEAST_SAMPLE <= data.size), default=1)
    samples = [np.empty(0)]
    start = 0
    for piece in unread.pieces(volume):
        if is_scaled:
            piece = np.multiply(piece, slope, dtype=np.float64)
            piece += inter
        part = data[start : start + piece.size]
        start += piece.size
        part[:] = piece
        if piece.dtype.kind == "f" and not -_INFINITE < part.min() <= part.max() < _INFINITE:
            part[np.abs(part) >= _INFINITE] = np.nan
        if not np.can_cast(piece.dtype, np.float32):
            samples.append(piece[::step].astype(np.float64))
    return np.concatenate(samples)


def _to_fit_float32(sample: NDArray[Any]) -> tuple[float, float]:
    """What to subtract and multiply by. Only the bulk counts: a lone spike may overflow to NaN."""
    values = np.sort(sample[np.isfinite(sample) & (sample != 0)])
    # A background counts once. np.unique would do this ten times more slowly.
    values = values[np.append(True, values[1:] != values[:-1])[: values.size]]
    if values.size < 3:
        return 0, 1
    low, high = float(values[0]), float(values[-1])
    decades = math.log10(np.sort(np.abs(values))[values.size * 9 // 10])
    if abs(decades) > _SAFE_DECADES:
        return 0, 10.0 ** min(-round(decades), 308)
    if high - low < _LEAST_RELATIVE_SPREAD * abs(low) and not (sample == 0).any():
        return low, 1
    return 0, 1
