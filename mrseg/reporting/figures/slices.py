"""Slices of a volume in anatomical order and true proportions, whatever its grid.

A slice is always a plane of the file's own voxels, the one nearest to the anatomical plane, so
that a picture shows the voxels that were labelled and not a resampling of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel import Nifti1Image
from numpy.typing import NDArray
from PIL import Image

from mrseg.image.boxes import profiles, span
from mrseg.image.lattice import voxel_sizes
from mrseg.image.orientation import Orientation
from mrseg.io.images.geometry import grid_of
from mrseg.io.images.grid import Grid, voxels_of
from mrseg.record import Record

_PAD = 2
_LEVEL = 0.501  # a blurred mask can be flat at exactly 1/2, which would be drawn as a blot
_HALF_WIDTH = 0.7  # of the line, in pixels


@dataclass(frozen=True)
class Plane:
    """A plane is named by anatomy, and has the RAS axes that run through, across and up it."""

    name: str
    through: int
    across: int
    up: int
    sides: tuple[str, str]  # what lies at the picture's left and right


AXIAL = Plane("axial", 2, 0, 1, ("L", "R"))
CORONAL = Plane("coronal", 1, 0, 2, ("L", "R"))
SAGITTAL = Plane("sagittal", 0, 1, 2, ("P", "A"))
PLANES = (AXIAL, CORONAL, SAGITTAL)


class Upright:
    """This turns the arrays of one grid so that their axes run right, forward and up."""

    def __init__(self, grid: Grid) -> None:
        self._frame = Orientation(grid.shape, grid.affine)
        self.affine = self._frame.affine[:, [2, 1, 0, 3]]  # of a turned array
        self.steps = self.affine[:3, :3]  # columns: a voxel along each axis, in world mm
        self.zooms = voxel_sizes(self.steps)

    @classmethod
    def of(cls, record: Record) -> Upright:
        """Return the turn for the grid of a result's labels."""
        return cls(grid_of(record.labels))

    def turn(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return a view of an array whose axes run right, forward and up."""
        return self._frame.view(array).T

    def in_plane(self, plane: Plane) -> NDArray[Any]:
        """Return the 2 × 2 matrix from steps of voxels (across, up) to mm in a plane's picture."""
        across, up = self.steps[:, plane.across], self.steps[:, plane.up]
        width = self.zooms[plane.across]
        lean = across @ up / width
        return np.array([[width, lean], [0.0, np.sqrt(up @ up - lean**2)]])


def take(turned: NDArray[Any], plane: Plane, index: int) -> NDArray[Any]:
    """Return one slice of a turned array, with the axes (up, across)."""
    return turned.transpose(plane.through, plane.up, plane.across)[index]


class SmoothMask:
    """This is a coarse mask as a smooth surface, to be cut by the slices of a finer grid.

    Its axes are parallel to those of `anatomy`, in any order and direction.
    """

    def __init__(self, mask: Nifti1Image, anatomy: Upright) -> None:
        to_mask = np.linalg.solve(mask.affine, anatomy.affine)
        order = np.abs(to_mask[:3, :3]).argmax(axis=0)
        inside = np.pad(voxels_of(mask).transpose(order) != 0, _PAD)
        # Along each axis, voxel i of the anatomy lies at steps * i + origin in this array.
        self.steps = to_mask[order, range(3)]
        self.origin = to_mask[order, 3] + _PAD
        ends = np.array([span(profile) for profile in profiles(inside)], dtype=float)
        self.spans = np.sort((ends - self.origin[:, None]) / self.steps[:, None], axis=1)
        self._blurred = inside.astype(np.uint8)
        for axis in range(3):  # by 1 2 1, which leaves 64 inside
            neighbours = np.roll(self._blurred, 1, axis) + np.roll(self._blurred, -1, axis)
            self._blurred = 2 * self._blurred + neighbours

    def section(self, plane: Plane, index: int) -> NDArray[Any]:
        """Return the blurred mask where a slice of the anatomy cuts it: 0 outside and 1 inside."""
        place = self.steps[plane.through] * index + self.origin[plane.through]
        below, share = divmod(np.clip(place, 0, self._blurred.shape[plane.through] - 1.001), 1)
        first, second = (take(self._blurred, plane, int(below) + step) for step in (0, 1))
        return (((1 - share) * first + share * second) / 64).astype(np.float32)


def half_level_line(field: NDArray[Any]) -> Image.Image:
    """Return a thin line along where a smooth field is 1/2, as each pixel's cover up to 255."""
    if min(field.shape) < 2:
        return Image.new("L", field.shape[::-1])
    distance = np.abs(field - _LEVEL) / (np.hypot(*np.gradient(field)) + 1e-6)
    return Image.fromarray((255 * np.clip(_HALF_WIDTH + 0.5 - distance, 0, 1)).astype(np.uint8))
