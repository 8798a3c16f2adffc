"""Numbers about a segmented brain that give away a wrong mask, all from a coarse lattice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.image.boxes import profiles

_POINTS = 48  # along each axis
_LEAST_POINTS = 10  # of a label, for it to have a centre
_RIM_MM = 2.9


def is_single_slice(mask: NDArray[Any]) -> bool:
    return any(np.count_nonzero(profile) <= 1 for profile in profiles(mask))


def flat_face(mask: NDArray[Any]) -> float:
    """Return the largest step in area between neighbouring slices, over the largest area.

    A whole brain tapers at every end. One that is cut through the middle gives 1.
    """
    return max(float(np.abs(np.diff(np.pad(p, 1))).max() / max(1, p.max())) for p in profiles(mask))


def share_of_rim(
    labels: NDArray[Any], mask: NDArray[Any], zooms: Sequence[float], label: int
) -> float:
    """Return the share of the mask's outer surface that has this label there and just beneath.

    The outermost voxels alone would mislead: on T2 they mix with bone, and look like WM.
    """
    rim = []
    for axis, zoom in enumerate(zooms):
        lattice = tuple(slice(None) if i == axis else s for i, s in enumerate(_lattice(mask)))
        for way in 1, -1:
            inside, owners = (np.moveaxis(a[lattice], axis, 0)[::way] for a in (mask, labels))
            first = (inside != 0).argmax(axis=0)  # 0 at the image's edge, which is no surface
            deeper = np.minimum(first + math.ceil(_RIM_MM / zoom), len(inside) - 1)
            met = np.take_along_axis(owners, np.stack([first, deeper]), axis=0)
            rim.append((met == label).all(axis=0)[first > 0])
    hits = np.concatenate(rim)
    return float(hits.mean()) if len(hits) else 0.0


def lopsidedness(labels: NDArray[Any], label: int) -> float:
    """Return how far a label's centre lies from that of all labels, in standard deviations."""
    sample = labels[_lattice(labels)]
    points = np.argwhere(sample)
    own = points[sample[sample != 0] == label]
    if len(own) < _LEAST_POINTS:
        return 0.0
    offset = own.mean(axis=0) - points.mean(axis=0)
    return float(np.sqrt(offset @ np.linalg.pinv(np.cov(points.T)) @ offset))


def _lattice(array: NDArray[Any]) -> tuple[slice, ...]:
    return tuple(slice(None, None, max(1, length // _POINTS)) for length in array.shape)
