"""What is background in an image, and intensities made safe to compute with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrseg.image.lattice import Array, Field
from mrseg.image.region import spread_sample

SPIKE = 3.0  # a value this many ranges beyond the usual range is a fault, not anatomy


@dataclass(frozen=True, eq=False)
class Levelled:
    """An image as `(raw - offset) / unit`: about 1 in tissue, 0 in the background, no spikes."""

    scan: Field
    foreground: Array
    offset: float
    unit: float
    fences: tuple[float, float]  # where spikes were cut off, in the new unit


def level(raw: Field) -> Levelled:
    """`raw` holds NaN where it has no value."""
    flat = raw.data.ravel()
    sample = flat[spread_sample(flat.size, 200_000)]
    fills = _fill_values(raw.data, sample[np.isfinite(sample)])
    foreground = np.isfinite(raw.data)
    for fill in fills:
        foreground &= raw.data != fill
    sample = sample[np.isfinite(sample) & ~np.isin(sample, fills)]
    if len(sample) < 5000:
        sample = raw.data[foreground]
    if not len(sample):
        return Levelled(raw.like(np.zeros_like(raw.data)), foreground, 0.0, 1.0, (0.0, 0.0))

    low, dark, high = np.percentile(sample.astype(float), [0.2, 2, 99.8])
    spread = (high - low) or np.ptp(sample.astype(float)) or 1.0
    # A bias field multiplies, so 0 has to mean no signal, also after a shift or z-scoring.
    if fills and fills[0] <= dark + 0.05 * spread:
        offset = fills[0]
    else:
        offset = low - 0.1 * spread * bool(fills) if dark < -0.05 * spread else 0.0
    unit = (high - offset) / 1.5 if high > offset else spread
    lowest, highest = (np.array([low - SPIKE * spread, high + SPIKE * spread]) - offset) / unit
    data = np.zeros_like(raw.data)
    with np.errstate(over="ignore"):
        np.subtract(raw.data, np.float32(offset), out=data, where=foreground)
        data /= np.float32(unit)
    fences = float(np.float32(min(lowest, -1))), float(np.float32(highest))
    if data.min() < fences[0] or data.max() > fences[1]:
        np.clip(data, *fences, out=data)
        strays = _in_background(np.argwhere((data == fences[0]) | (data == fences[1])), foreground)
        data[strays], foreground[strays] = 0, False
    return Levelled(raw.like(data), foreground, float(offset), float(unit), fences)


def _in_background(voxels: Array, foreground: Array) -> tuple[Array, ...]:
    """Those of the (m, 3) voxels that have at most one neighbour in the foreground."""
    padded = np.pad(foreground, 1)
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    neighbours = np.sum([padded[tuple((voxels + 1 + step).T)] for step in steps], axis=0)
    return tuple(voxels[neighbours <= 1].T)


def _fill_values(data: Array, sample: Array) -> list[float]:
    """The values that stand for nothing: one that covers most of the border, and 0."""
    faces = [data.take([0, -1], axis) for axis in range(3) if data.shape[axis] > 4]
    border = np.concatenate([face.ravel() for face in faces]) if faces else data.ravel()
    finite = np.sort(border[np.isfinite(border)])
    fills = []
    if len(finite) > 0.1 * len(border):
        middle = float(finite[len(finite) // 2])
        if middle != 0 and np.mean(finite == middle) > 0.5:
            fills.append(middle)
    # Beside another fill value, or among values of both signs, a rare 0 is an intensity.
    zeros = np.mean(sample == 0) if len(sample) else 0.0
    if zeros > 0.05 or not (fills or np.count_nonzero(sample < 0) > 0.05 * len(sample)):
        fills.append(0.0)
    return fills
