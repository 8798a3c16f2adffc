"""Faults that show in how each voxel relates to its neighbour: overflow, and labels for a scan."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.image.region import lattice_sample
from mrseg.io.images.formats.unread import UnreadImage
from mrseg.io.remarks import Remarks

_LINES = 24  # along each of the two other axes
_FEWEST_PAIRS = 10
_FILL = 0.3  # a value with this share of the suspects pads the image
_WRAPPED_JUMP = 0.6  # of the type's range; a step within signed data is mostly far under 0.5
_MOST_LABELS = 500  # in a sample
_PERSISTENCE = 0.5  # how often a label's neighbour is the same; under 0.2 for 8-bit intensities
_FEW_LABELS = 8
_LEAPS = 1 / 3  # of the changes between many labels skip a value, as few in a smooth image do


def unwrap(data: NDArray[np.float32], unread: UnreadImage, remarks: Remarks) -> None:
    """Mend integers whose sign was misdeclared, in place: they jump by almost their whole range."""
    span = 2 ** (8 if unread.dtype.itemsize == 1 else 16)
    half = span // 2
    sample = (lattice_sample(data) - unread.inter) / unread.slope
    low, high = sample.min(), sample.max()
    if not half < high - low < span or np.abs(sample - np.rint(sample)).max() > 0.01:
        return
    lines = (_lines(data) - unread.inter) / unread.slope
    if -half <= low < 0 < high < half:
        # Data that were shifted to fill the signed range have a negative background.
        suspects, shift = lines < -0.5, span * (np.median(lines[[0, -1]]) > -0.5)
    elif low >= 0 and high < span and not (np.abs(sample - half) < half / 4).any():
        suspects, shift = lines > half, -span
    else:
        return
    if not shift or not _jump_by_range(lines, suspects, span):
        return
    stored = (data - np.float32(unread.inter)) / np.float32(unread.slope)
    wrapped = stored < -0.5 if shift > 0 else stored > half
    data[wrapped] += np.float32(shift * unread.slope)
    kinds = "unsigned values stored as signed" if shift > 0 else "signed values stored as unsigned"
    remarks.note(
        f"holds {kinds}, so {np.count_nonzero(wrapped):,} voxels had overflowed. "
        "They were repaired."
    )


def _jump_by_range(lines: NDArray[Any], suspects: NDArray[np.bool_], span: int) -> bool:
    values, counts = np.unique(lines[suspects], return_counts=True)
    real = ~np.isin(lines, values[counts > _FILL * counts.sum()])
    crossing = (suspects[1:] != suspects[:-1]) & real[1:] & real[:-1]
    jumps = np.abs(np.diff(lines, axis=0))[crossing]
    return jumps.size >= _FEWEST_PAIRS and bool(np.median(jumps) > _WRAPPED_JUMP * span)


def check_not_labels(data: NDArray[np.float32], role: str, remarks: Remarks) -> None:
    """Labels come in flat patches. So does a phantom, but its values are not counted off."""
    if np.unique(lattice_sample(data)).size > _MOST_LABELS:
        return
    lines = np.nan_to_num(_lines(data))
    # An enlarged scan repeats whole planes.
    lines = lines[np.append(True, (lines[1:] != lines[:-1]).any(axis=1))]
    values, ranks = np.unique(lines, return_inverse=True)
    ranks = ranks.reshape(lines.shape)
    steps, ranks = np.abs(np.diff(ranks, axis=0)), ranks[:-1]
    counts = np.bincount(ranks.ravel(), minlength=values.size)
    kept = np.bincount(ranks[steps == 0], minlength=values.size)
    common = counts >= _FEWEST_PAIRS
    if common.sum() < 3 or counts[common].sum() < 0.99 * counts.sum():
        return
    if np.median(kept[common] / counts[common]) < _PERSISTENCE:
        return
    if values.size > _FEW_LABELS and np.mean(steps[steps > 0] > 1) < _LEAPS:
        return
    what = f"about {values.size} values in flat patches, without noise or shades"
    if (values == np.rint(values)).all() and (np.diff(values) == 1).any():
        raise remarks.refusal(
            f"is a label image, not a scan: it has {what}. Give the scan that it was made from as "
            f"the {role}. Labels can go to --mask, or to mrseg compare."
        )
    remarks.warn("looks_like_labels", f"has {what}. Is it a segmentation, and not a scan?")


def _lines(data: NDArray[np.float32]) -> NDArray[np.float32]:
    """Whole rows of voxels along the longest axis, as the columns of an array."""
    rows = np.moveaxis(data, int(np.argmax(data.shape)), 0)
    first, second = (1 + length // _LINES for length in rows.shape[1:])
    return rows[:, ::first, ::second].reshape(len(rows), -1)
