"""What either model makes of the masked voxels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrseg.doubts import Doubt
from mrseg.errors import InputError
from mrseg.image.lattice import Array
from mrseg.record import Histogram, Lesion

VOXELS_A_CLASS = 20
_BINS = 120
_SHOWN = 0.05, 99.9  # the percentiles between which the histogram runs


@dataclass(frozen=True, kw_only=True, eq=False)
class Labelled:
    """Intensities are in the levelled unit that the model was given."""

    names: tuple[str, ...]
    posteriors: Array  # (classes, n)
    shares: Array  # (classes, n)
    bias: Array | None  # (channels, m): the bias field in the whole brain, excluded parts too
    contrasts: tuple[str, ...]
    atlas_used: bool
    means: Array  # (tissues, channels)
    covariances: Array
    parameters: dict[str, Any]  # those that have no unit
    trace: Array
    converged: bool
    histogram: Histogram
    warnings: tuple[Doubt, ...]
    lesions: tuple[Lesion, ...] | None = None


def numbered(count: int) -> tuple[str, ...]:
    return tuple(f"class{number}" for number in range(1, count + 1))


def check_enough(values: Array, classes: int) -> None:
    """`values` (channels, m) are the voxels that a fit is to be made on."""
    if values.shape[1] < VOXELS_A_CLASS * classes:
        raise InputError(
            f"there are too few voxels for {classes} classes: {values.shape[1]} in the mask, and "
            f"at least {VOXELS_A_CLASS * classes} are needed. Give a larger mask or a smaller -k."
        )
    for number, channel in enumerate(values):
        distinct = len(np.unique(channel))
        if distinct < (2 if number else max(classes, 2)):
            raise InputError(
                f"{f'channel {number + 1}' if number else 'the scan'} has too few distinct values "
                f"in the mask for {classes} classes: {distinct}. Check that it is a scan and that "
                "the mask lies on it, or give a smaller -k."
            )


def histogram_of(
    values: Array, total: int, masses: Array, means: Array, variances: Array
) -> Histogram:
    """From a sample of `total` voxels, and Gaussians with (classes, components) `masses`."""
    low, high = np.percentile(values, _SHOWN).astype(float)
    steps = np.diff(np.unique(values[(values >= low) & (values <= high)]))
    width = (high - low) / _BINS or 1.0
    if 0 < len(steps) < 20 * _BINS:  # whole steps to a bin, or integers would make a comb
        step = float(np.median(steps))
        width, low = step * max(1, round(width / step)), low - step / 2
    edges = low + width * np.arange(int((high - low) / width) + 2)
    centres = (edges[1:] + edges[:-1]) / 2
    blurred = (variances + width**2 / 12)[:, None]
    density = np.exp(-0.5 * (centres - means[:, None]) ** 2 / blurred) / np.sqrt(
        2 * np.pi * blurred
    )
    counts = np.histogram(values, edges)[0] * total / len(values)
    return Histogram(edges=edges, counts=counts, curves=masses @ density * width * total)


def channel_sets(values: Array) -> list[tuple[Array, Array | slice]]:
    """Voxels grouped by which channels they have a value in: (those channels, those voxels)."""
    missing = np.isnan(values)
    if not missing.any():
        return [(np.arange(len(values)), slice(None))]
    codes = (1 << np.arange(len(values))) @ missing
    groups = [np.flatnonzero(codes == code) for code in np.unique(codes)]
    return [(np.flatnonzero(~missing[:, voxels[0]]), voxels) for voxels in groups]
