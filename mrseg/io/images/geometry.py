"""From a header, which may be sloppy or contradict itself, to a grid in mm.

The rule: the sform if it is set and usable, else the qform, else the voxel sizes alone.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from nibabel import AnalyzeHeader, Nifti1Header, Nifti2Header
from nibabel.spatialimages import HeaderDataError, SpatialImage
from numpy.typing import NDArray

from mrseg.image.boxes import corners
from mrseg.io.images.grid import Grid, copy_placing, header_for
from mrseg.io.remarks import Remarks

__all__ = ["grid_of"]

_METRE, _MM, _MICRON = 1, 2, 3  # NIfTI's codes
_SPACE_BITS, _TIME_BITS = 0x07, 0x38
_MM_PER_UNIT = {_METRE: 1000.0, _MM: 1.0, _MICRON: 0.001}
_LAST_FORM_CODE = 5
_ORIGINS_AGREE = 0.1  # in voxels
_STEPS_AGREE = 0.003  # relative; a float32 quaternion near a half turn is off by 0.001
_SMALLEST_MRI_VOXEL_MM = 0.008
_LARGEST_MRI_VOXEL_MM = 25.0
_LONGEST_VIEW_MM = 2000.0
_MOST_SHEAR = 0.01  # the share of a voxel's volume that shear may take without a warning
_TEMPLATE_CODES = 3, 4, 5  # Talairach, MNI and any other
_TEMPLATE_NAME = re.compile(r"(?i)(^|_)space-(MNI|Talairach|ICBM|IXI|OASIS|NKI|UNC|PNC|fsaverage)")
_TEMPLATE_BOXES = np.array(  # mm; ANTs, SPM and others keep a template's grid, but not its code
    [
        (-90, 90, -126, 90, -72, 108),  # FSL's MNI152
        (-96, 96, -132, 96, -78, 114),  # MNI152NLin2009c
        (-98, 98, -134, 98, -72, 116),  # MNI152NLin2009a and b
        (-78, 78, -112, 76, -70, 85),  # SPM12
        (-78, 78, -112, 76, -50, 85),  # SPM8
        (-84, 84, -120, 84, -72, 96),  # CAT12
    ]
)


def grid_of(image: SpatialImage) -> Grid:
    """Return the grid of a nibabel image, by the rules for files, without touching its voxels."""
    name = image.get_filename() or "The image"
    return locate(image.header, image.affine, image.shape, Remarks(name))


def locate(
    header: Any,
    affine: NDArray[Any] | None,
    shape: tuple[int, ...],
    remarks: Remarks,
    space: str = "scanner",
) -> Grid:
    """Return the grid that a header describes. An `affine` overrules it, as when nibabel saves.

    Wherever left and right are not certain, it warns with a code that `sides_are_known` knows.
    """
    x, y, z = (*shape, 1, 1)[:3]
    with np.errstate(all="ignore"):  # a damaged header may hold any bits
        if isinstance(header, Nifti1Header):
            placing = _nifti_placing(header, affine, (x, y, z), remarks)
            oriented = bool(placing["sform_code"] or placing["qform_code"])
        else:
            if affine is None and not hasattr(header, "get_affine"):
                space = "unknown"
            placing = _foreign_placing(header, affine, space, remarks)
            oriented = space != "unknown"
            if isinstance(header, AnalyzeHeader):  # only SPM's .mat can have moved it
                oriented = not np.allclose(placing.get_best_affine(), header.get_best_affine())
        in_mm = placing.get_best_affine()
        in_mm[:3] *= _mm_per_unit(placing, remarks)
    grid = Grid((x, y, z), in_mm, placing, flat=len(shape) == 2, oriented=oriented)
    extents = zip(grid.zooms, grid.shape, strict=True)
    if any(mm >= _LARGEST_MRI_VOXEL_MM and mm * count > _LONGEST_VIEW_MM for mm, count in extents):
        raise remarks.refusal(
            f"has voxels of {_sizes(np.array(grid.zooms))} mm, which would make it metres long. "
            "Repair the voxel size or the unit in its header."
        )
    if grid.voxel_ml * 1000 < (1 - _MOST_SHEAR) * np.prod(grid.zooms):
        remarks.warn(
            "sheared_voxels",
            "has sheared voxels, as after a registration or a gantry tilt. Volumes allow for the "
            "shear, but are those of the space that the header describes.",
        )
    return grid


def note_template_space(grid: Grid, remarks: Remarks) -> None:
    """A scan that was normalised has the template's size, and no longer its owner's."""
    header = grid.header or header_for(grid.affine)
    ends = (grid.affine @ corners(grid.shape))[:3]
    box = np.column_stack([ends.min(axis=1), ends.max(axis=1)]).ravel()
    # Whatever its voxel size, a template's grid keeps its lower back edge.
    slack = np.where([0, 0, 1, 0, 1, 0], 0.6, max(grid.zooms) + 1)
    if int(header["sform_code"] or header["qform_code"]) in _TEMPLATE_CODES:
        sign = "header says"
    elif _TEMPLATE_NAME.search(remarks.name):
        sign = "name says"
    elif (np.abs(box - _TEMPLATE_BOXES) <= slack).all(axis=1).any():
        sign = "grid suggests"
    else:
        return
    remarks.note(
        f"is in a template's space, as its {sign}. If it was stretched to fit the template, the "
        "volumes are not the person's own: segment the original scan for those."
    )


def _is_usable(affine: NDArray[Any] | None) -> bool:
    """Return whether an affine is finite, of a size that float32 holds, and far from singular."""
    if affine is None or not (np.abs(affine) < 1e9).all():
        return False
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    if sizes.min() < 1e-9 or sizes.max() > 1e5 * sizes.min():
        return False
    return bool(abs(np.linalg.det(affine[:3, :3] / sizes)) > 0.05)


def _with_thickness(affine: NDArray[Any], shape: tuple[int, ...], pixdim: Any) -> NDArray[Any]:
    """Give a single slice the step across it, which writers of 2-D images leave at zero."""
    affine = affine.copy()
    for axis in range(3):
        if shape[axis] == 1 and not affine[:3, axis].any():
            normal = np.cross(affine[:3, (axis + 1) % 3], affine[:3, (axis + 2) % 3])
            affine[:3, axis] = normal / np.linalg.norm(normal) * pixdim[axis]
    return affine


def _foreign_placing(
    header: Any, affine: NDArray[Any] | None, space: str, remarks: Remarks
) -> Nifti1Header:
    is_analyze = isinstance(header, AnalyzeHeader)
    affine = header.get_best_affine() if affine is None else affine
    if not _is_usable(affine):
        raise remarks.refusal(
            "has voxel sizes or directions that are zero, absurd or not numbers, so its volumes "
            "cannot be measured. Repair the header, or convert the scan again."
        )
    if is_analyze:
        remarks.warn(
            "no_orientation",
            "is in Analyze format, which does not record how the head lies: left and right are "
            "uncertain. Use a NIfTI file if sides matter.",
        )
    elif space == "unknown":
        remarks.warn(
            "no_orientation",
            "does not say how the head lies: left and right are uncertain. Convert the scan again "
            "if sides matter.",
        )
    return header_for(affine, "aligned" if is_analyze or space == "unknown" else space)


def _nifti_placing(
    source: Nifti1Header, affine: NDArray[Any] | None, shape: tuple[int, ...], remarks: Remarks
) -> Nifti1Header:
    """Return a copy of the header's placing fields, in which every form that is set is sound."""
    header = Nifti2Header()
    header.set_data_shape(shape)
    copy_placing(source, header)
    pixdim = header["pixdim"]
    pixdim[0] = -1 if pixdim[0] < 0 else 1
    stated = (np.abs(pixdim[1:4]) > 1e-9) & (np.abs(pixdim[1:4]) < 1e9)
    mirrored = bool((pixdim[1:4] < 0).any())
    pixdim[1:4] = np.where(stated, np.abs(pixdim[1:4]), 1)
    sized = bool((stated | (np.array(shape) == 1)).all())

    if affine is not None and not _is_own_affine(source, affine):
        if not _is_usable(affine):
            raise remarks.refusal("has an affine that is singular or not finite. Repair it.")
        header.set_sform(affine, "aligned")
        header.set_qform(affine, "unknown")
        return header

    sform = _checked_sform(header, shape, remarks)
    qform = _checked_qform(header, sized, remarks)
    if sform is not None:
        _reconcile(header, sform, qform, stated, remarks)
    elif not sized or not _is_usable(header.get_best_affine()):
        raise remarks.refusal(
            "has no usable voxel size (pixdim is zero, absurd or not a number, and there is no "
            "valid sform), so its volumes cannot be measured. Repair the header, or convert the "
            "scan again."
        )
    elif qform is None:
        remarks.warn(
            "no_orientation",
            "has neither a qform nor an sform, so it does not say how the head lies: left and "
            "right are uncertain. Convert the scan again if sides matter.",
        )
    elif mirrored:
        remarks.warn(
            "negative_voxel_size",
            "has a negative voxel size, which NIfTI forbids. Its sign was ignored, so left and "
            "right are uncertain.",
        )
    if (~stated if sform is None else ~stated & ~source.get_sform().any(axis=0)[:3]).any():
        remarks.warn(
            "assumed_voxel_size", "does not state its slice's thickness. Volumes take it as 1."
        )
    return header


def _is_own_affine(header: Nifti1Header, affine: NDArray[Any]) -> bool:
    try:
        return bool(np.allclose(header.get_best_affine(), affine, equal_nan=True))
    except (HeaderDataError, ValueError):
        return False


def _checked_sform(
    header: Nifti1Header, shape: tuple[int, ...], remarks: Remarks
) -> NDArray[Any] | None:
    if header["sform_code"] > 0:
        sform = _with_thickness(header.get_sform(), shape, header["pixdim"][1:4])
        if _is_usable(sform):
            code = int(header["sform_code"])
            header.set_sform(sform, code if code <= _LAST_FORM_CODE else "aligned")
            return sform
        remarks.warn("invalid_form", "has an sform that is singular or not finite. It was ignored.")
    header.set_sform(np.zeros((4, 4)), 0)
    return None


def _checked_qform(header: Nifti1Header, sized: bool, remarks: Remarks) -> NDArray[Any] | None:
    names = ("quatern_b", "quatern_c", "quatern_d")
    length = float(np.linalg.norm([header[name] for name in names]))
    if 1 < length < 1.001:  # a half turn, rounded
        for name in names:
            header[name] = header[name] / length
    # NIfTI-1's tolerance suits NIfTI-2 as well, whose numbers often were float32 once.
    header.quaternion_threshold = Nifti1Header.quaternion_threshold
    qform = header.get_qform() if length < 1.001 else None
    if not _is_usable(qform):
        if header["qform_code"] > 0:
            remarks.warn(
                "invalid_form",
                "has a qform that is not a valid rotation and shift. It was ignored.",
            )
        for name in (*names, "qoffset_x", "qoffset_y", "qoffset_z", "qform_code"):
            header[name] = 0
    if header["qform_code"] <= 0 or not sized:
        header["qform_code"] = 0
        return None
    if header["qform_code"] > _LAST_FORM_CODE:
        header["qform_code"] = 1
    return qform


def _reconcile(
    header: Nifti1Header,
    sform: NDArray[Any],
    qform: NDArray[Any] | None,
    stated: NDArray[np.bool_],
    remarks: Remarks,
) -> None:
    """Warn where the qform or the voxel sizes tell another story than the sform."""
    sizes = np.linalg.norm(sform[:3, :3], axis=0)
    header["pixdim"][1:4] = np.where(stated, header["pixdim"][1:4], sizes)
    pixdim = header["pixdim"][1:4]
    resized = not np.allclose(pixdim, sizes, rtol=_STEPS_AGREE, atol=0)
    consequence = ""
    if resized:
        ratio = np.prod(pixdim) / abs(np.linalg.det(sform[:3, :3]))
        consequence = (
            f" Voxels measure {_sizes(sizes)} by the sform, but {_sizes(pixdim)} by pixdim, which "
            f"would make every volume {ratio:.3g} times as large."
        )
    if qform is not None and not _agree(sform, qform):
        mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
        if mirrored:
            consequence += " They are mirror images, so left and right are uncertain."
        remarks.warn(
            "mirrored_forms" if mirrored else "conflicting_forms",
            f"has a qform and an sform that disagree. The sform was used.{consequence}",
        )
    elif resized:
        remarks.warn(
            "conflicting_voxel_size",
            f"states two voxel sizes that disagree. The sform was used.{consequence}",
        )


def _agree(first: NDArray[Any], second: NDArray[Any]) -> bool:
    sizes = np.linalg.norm(first[:3, :3], axis=0)
    gaps = np.linalg.norm(first - second, axis=0)
    return bool((gaps <= [*(_STEPS_AGREE * sizes), _ORIGINS_AGREE * sizes.min()]).all())


def _mm_per_unit(header: Nifti1Header, remarks: Remarks) -> float:
    units = int(header["xyzt_units"])
    unit = units & _SPACE_BITS if units & _SPACE_BITS in _MM_PER_UNIT else 0
    header["xyzt_units"] = unit | (units & _TIME_BITS if ~units & _TIME_BITS else 0)  # valid codes
    sizes = np.linalg.norm(header.get_best_affine()[:3, :3], axis=0)
    finest = float(sizes.min())
    scale = _MM_PER_UNIT.get(unit, 1.0)
    if _is_mri_size(finest * scale):
        return scale

    # Overrule only a missing unit, or metres: a stated small unit may be true of a micrograph.
    guesses = {0: [("metres", 1000.0), ("microns", 0.001)], _METRE: [("mm", 1.0)]}
    for name, guess in guesses.get(unit, []):
        if _is_mri_size(finest * guess):
            remarks.warn(
                "assumed_voxel_size",
                f"has voxels of {_sizes(sizes)} {'metres' if unit else 'in no stated unit'}, "
                f"which for a scan can only mean {name}. Volumes assume so: set the unit in the "
                "header if that is wrong.",
            )
            return guess
    remarks.warn(
        "implausible_voxel_size",
        f"has voxels of {_sizes(sizes * scale)} mm, which no MRI scan has. Check the header's "
        "unit before you use the volumes.",
    )
    return scale


def _is_mri_size(mm: float) -> bool:
    return _SMALLEST_MRI_VOXEL_MM <= mm < _LARGEST_MRI_VOXEL_MM


def _sizes(sizes: NDArray[Any]) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes)
