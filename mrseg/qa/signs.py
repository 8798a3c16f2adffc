"""Numbers about a segmented brain that give away a wrong mask, all from a coarse lattice."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.qa.slices import profiles

_POINTS = 48  # along each axis


def flat_face(mask: NDArray[Any]) -> float:
    """The largest step in area between neighbouring slices, as a share of the largest slice.

    A whole brain tapers at every end. One that is cut through the middle gives 1.
    """
    return max(float(np.abs(np.diff(np.pad(p, 1))).max() / max(1, p.max())) for p in profiles(mask))


def share_of_rim(labels: NDArray[Any], label: int) -> float:
    """The share of the outer surface that has this label, not counting the image's edge."""
    rim = []
    for axis in range(3):
        lattice = list(_lattice(labels))
        lattice[axis] = slice(None)
        lines = np.moveaxis(labels[tuple(lattice)], axis, -1).reshape(-1, labels.shape[axis])
        for inward in lines, lines[:, ::-1]:
            depth = (inward != 0).argmax(axis=1)
            rim.append(inward[np.arange(len(inward)), depth][depth > 0])
    met = np.concatenate(rim)
    return float(np.mean(met == label)) if len(met) else 0.0


def lopsidedness(labels: NDArray[Any], label: int) -> float:
    """How far a label's centre lies from that of all labels, in their standard deviations."""
    sample = labels[_lattice(labels)]
    points = np.argwhere(sample)
    own = points[sample[sample != 0] == label]
    if len(own) < 10:
        return 0.0
    offset = own.mean(axis=0) - points.mean(axis=0)
    return float(np.sqrt(offset @ np.linalg.pinv(np.cov(points.T)) @ offset))


def blank_share(labels: NDArray[Any], scan: NDArray[Any]) -> float:
    """The share of labelled voxels that hold the very lowest value, as erased background does."""
    lattice = _lattice(labels)
    values = scan[lattice][labels[lattice] != 0]
    return float(np.mean(values == np.fmin.reduce(values))) if len(values) >= 100 else 0.0


def _lattice(array: NDArray[Any]) -> tuple[slice, ...]:
    return tuple(slice(None, None, max(1, length // _POINTS)) for length in array.shape)
