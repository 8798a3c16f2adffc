"""Slices of a volume in anatomical order and true proportions, whatever its grid.

A slice is always a plane of the file's own voxels, the one nearest to the anatomical plane, so
that a picture shows the voxels that were labelled and not a resampling of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mrseg.image.lattice import voxel_sizes
from mrseg.image.orientation import Frame
from mrseg.io.images.geometry import grid_of

if TYPE_CHECKING:
    from nibabel import Nifti1Image

    from mrseg.io.images.grid import Grid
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


class Upright:
    """Turns the arrays of one grid so that their axes run right, forward and up."""

    def __init__(self, grid: Grid) -> None:
        self._frame = Frame(grid.shape, grid.affine)
        self.affine = self._frame.affine[:, [2, 1, 0, 3]]  # of a turned array
        self.steps = self.affine[:3, :3]  # columns: a voxel along each axis, in world mm
        self.zooms = voxel_sizes(self.steps)

    @classmethod
    def of(cls, record: Record) -> Upright:
        return cls(grid_of(record.labels))

    def turn(self, array: NDArray[Any]) -> NDArray[Any]:
        return self._frame.view(array).T

    def in_plane(self, plane: Plane) -> NDArray[Any]:
        """The 2x2 from voxel steps (across, up) to mm in the picture; triangular under shear."""
        across, up = self.steps[:, plane.across], self.steps[:, plane.up]
        width = self.zooms[plane.across]
        lean = across @ up / width
        return np.array([[width, lean], [0.0, np.sqrt(up @ up - lean**2)]])


def take(turned: NDArray[Any], plane: Plane, index: int) -> NDArray[Any]:
    """One slice of a turned array, with axes (up, across)."""
    return turned.transpose(plane.through, plane.up, plane.across)[index]
