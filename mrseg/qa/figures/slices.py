"""Slices of a volume in anatomical order and true proportions, whatever its grid.

A slice is always a plane of the file's own voxels, the one nearest to the anatomical plane, so
that a picture shows the voxels that were labelled and not a resampling of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mrseg.io.images.geometry import grid_of

if TYPE_CHECKING:
    from nibabel import Nifti1Image

    from mrseg.record import Record


@dataclass(frozen=True)
class Plane:
    """An anatomical plane, by the RAS axes that run through, across and up its picture."""

    name: str
    through: int
    across: int
    up: int
    sides: tuple[str, str]  # what lies at the picture's left and right


AXIAL = Plane("axial", 2, 0, 1, ("L", "R"))
CORONAL = Plane("coronal", 1, 0, 2, ("L", "R"))
SAGITTAL = Plane("sagittal", 0, 1, 2, ("P", "A"))
PLANES = (AXIAL, CORONAL, SAGITTAL)


def voxels_of(image: Nifti1Image) -> NDArray[Any]:
    """An image's array with three axes, without a copy if it is in memory."""
    array = np.asanyarray(image.dataobj)
    return array.reshape((*array.shape, 1, 1)[:3])


class Anatomy:
    """Turns the arrays of one grid so that their axes run right, forward and up."""

    def __init__(self, affine_mm: NDArray[Any]) -> None:
        steps = np.asarray(affine_mm, dtype=float)[:3, :3]
        cosines = np.abs(steps) / np.linalg.norm(steps, axis=0)
        self._order = max(permutations(range(3)), key=lambda axes: cosines[(0, 1, 2), axes].sum())
        steps = steps[:, self._order]
        signs = np.where(np.diag(steps) < 0, -1, 1)
        self._flips = tuple(slice(None, None, int(sign)) for sign in signs)
        self.steps = steps * signs  # columns: one voxel along each turned axis, in world mm
        self.zooms = np.linalg.norm(self.steps, axis=0)

    @classmethod
    def of(cls, record: Record) -> Anatomy:
        return cls(grid_of(record.labels).affine)

    def turn(self, array: NDArray[Any]) -> NDArray[Any]:
        return array.transpose(self._order)[self._flips]

    def in_plane(self, plane: Plane) -> NDArray[Any]:
        """The 2x2 from voxel steps (across, up) to mm in the picture; triangular under shear."""
        across, up = self.steps[:, plane.across], self.steps[:, plane.up]
        width = self.zooms[plane.across]
        lean = across @ up / width
        return np.array([[width, lean], [0.0, np.sqrt(up @ up - lean**2)]])


def take(turned: NDArray[Any], plane: Plane, index: int) -> NDArray[Any]:
    """One slice of a turned array, with axes (up, across)."""
    return turned.transpose(plane.through, plane.up, plane.across)[index]


def profiles(inside: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """How many voxels are non-zero in each slice along each axis, counted on a coarse lattice."""
    strides = [max(1, length // 64) for length in inside.shape]
    counts = []
    for axis in range(3):
        lattice = tuple(slice(None, None, 1 if i == axis else strides[i]) for i in range(3))
        others = tuple(i for i in range(3) if i != axis)
        counts.append((inside[lattice] != 0).sum(axis=others))
    if all(count.any() for count in counts):
        return tuple(counts)
    filled = inside != 0  # so small a region that it fell between the lattice's points
    return tuple(filled.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))


def span(profile: NDArray[Any]) -> tuple[int, int]:
    """The first and last slices that hold anything; all of them if none does."""
    held = np.flatnonzero(profile)
    return (int(held[0]), int(held[-1])) if len(held) else (0, len(profile) - 1)
