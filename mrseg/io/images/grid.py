"""Where an image's voxels lie, and the one builder of output images."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel import Nifti1Header, Nifti1Image, Nifti2Header, Nifti2Image
from numpy.typing import NDArray

from mrseg.image.boxes import ROUNDING, largest_gap
from mrseg.image.lattice import voxel_sizes

__all__ = ["Grid"]

_NIFTI1_LONGEST_AXIS = 32767
_PLACING_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)


@dataclass(frozen=True, eq=False)
class Grid:
    """A box of voxels in space. `mrseg.io.images.geometry.grid_of` gives that of a nibabel image.

    >>> Grid((10, 10, 10), np.diag([2.0, 2.0, 2.5, 1.0])).voxel_ml
    0.01
    """

    shape: tuple[int, int, int]
    affine: NDArray[np.float64]  # from voxel indices to mm, whatever the file's unit
    header: Nifti1Header | None = field(default=None, repr=False)  # places the outputs
    flat: bool = False  # the file had two axes
    oriented: bool = True  # False if the file does not say how the head lies

    def __post_init__(self) -> None:
        affine = np.array(self.affine, dtype=np.float64)
        affine.flags.writeable = False
        object.__setattr__(self, "affine", affine)
        object.__setattr__(self, "shape", tuple(int(length) for length in self.shape))

    @property
    def zooms(self) -> tuple[float, float, float]:
        """Return the length in mm of a step along each axis."""
        x, y, z = voxel_sizes(self.affine).tolist()
        return x, y, z

    @property
    def voxel_ml(self) -> float:
        """Return one voxel's volume in mL, which under shear is less than its sides' product."""
        x, y, z = self.affine[:3, :3].T
        return abs(float(np.cross(x, y) @ z)) / 1000

    def matches(self, other: Grid) -> bool:
        """Return whether both grids have the same voxels in the same order, up to rounding."""
        if self.shape != other.shape:
            return False
        return largest_gap(self.affine, other.affine, self.shape) <= ROUNDING * min(self.zooms)

    def image(self, array: NDArray[Any]) -> Nifti1Image:
        """Wrap `array`, uncopied and unscaled, so that it lies on the scan in any viewer."""
        if self.flat and array.shape == self.shape:
            array = array[:, :, 0]
        elif array.shape[:3] != self.shape and not (self.flat and array.shape == self.shape[:2]):
            raise ValueError(f"An array of shape {array.shape} is not on a {self.shape} grid.")
        if array.dtype == np.bool_:
            array = array.view(np.uint8)

        placing = self.header if self.header is not None else header_for(self.affine)
        image_type = Nifti2Image if max(self.shape) > _NIFTI1_LONGEST_AXIS else Nifti1Image
        header = image_type.header_class()
        header.set_data_dtype(array.dtype)
        header.set_data_shape(array.shape)
        copy_placing(placing, header)
        return image_type(array, header.get_best_affine(), header)


def header_for(affine: NDArray[Any], code: str = "aligned") -> Nifti1Header:
    """Return a header that states an affine in mm in both of NIfTI's ways, as far as it can."""
    header = Nifti2Header()
    # NIfTI-2's own tolerance is finer than the rounding of a half turn, as in FreeSurfer's files.
    header.quaternion_threshold = np.float64(Nifti1Header.quaternion_threshold)
    header.set_xyzt_units("mm")
    header.set_sform(affine, code)
    header.set_qform(affine, code)
    if not np.allclose(header.get_qform(), affine, rtol=0, atol=1e-4):
        header["qform_code"] = 0  # a qform cannot hold shear, and a wrong one misleads viewers
    return header


def copy_placing(source: Nifti1Header, target: Nifti1Header) -> None:
    """Copy the fields that place the voxels, as they are: recomputing would round them anew."""
    for name in _PLACING_FIELDS:
        target[name] = source[name]
    target["pixdim"][:4] = source["pixdim"][:4]
    target["xyzt_units"] = source["xyzt_units"]


def voxels_of(image: Nifti1Image) -> NDArray[Any]:
    """Return an image's array with three axes, without a copy if it is in memory."""
    array = np.asanyarray(image.dataobj)
    return array.reshape((*array.shape, 1, 1)[:3])
