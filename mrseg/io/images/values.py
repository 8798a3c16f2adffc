"""Check that an image's values suit its role, and say which voxels a mask marks."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mrseg.image.foreground import background_of
from mrseg.image.region import lattice_sample
from mrseg.io.images.grid import Grid
from mrseg.io.images.patterns import check_not_labels
from mrseg.io.remarks import COPY_AGAIN, Remarks

MaskKind = Literal["binary", "labels", "soft", "scan"]

_MOST_TISSUE_LABELS = 32  # an image with more values than this has shades
_PLATEAU = 0.6  # of a soft mask's upper half lies at its top; of a scan's, under 0.5
_STRIPPED_FILLS_AT_MOST = 0.9  # of its field of view; a disc fills 0.79 of a square
_LESIONS_FILL_AT_MOST = 0.1
_LARGEST_BRAIN_ML = 2500
_RINGING = 0.25  # how far below zero interpolation can take a probability, relative to its top
_HUGE = 1e10
_MOST_SPIKES = 0.002  # as a share of the voxels
_MOST_DECADES = 8  # that the bulk of the huge values may span; random bits span 23
_LARGEST_LABEL = 2**24  # float32 holds every whole number up to here


def check_values(data: NDArray[np.float32], grid: Grid, role: str, remarks: Remarks) -> None:
    """Refuse what cannot play `role`. Masks, priors and labels are tidied in place."""
    if role in ("image", "channel"):
        _check_numbers(data, remarks)
        _check_scan(data, role, remarks)
        check_not_labels(data, role, remarks)
    elif role in ("mask", "exclude"):
        data[...] = _checked_mask(data, grid, role, remarks)
    elif role == "labels":
        _check_labels(data, remarks)
    elif role.startswith("prior"):
        _check_prior(data, remarks)
    else:
        raise ValueError(f"There is no role {role!r}.")


def marked_voxels(data: NDArray[Any], role: str) -> tuple[NDArray[np.bool_], MaskKind]:
    """Return the voxels that an image marks, and what kind of image it seems to be."""
    marked = (data > 0) | (data < 0)
    inside = data.T[marked.T]  # in memory order
    if inside.size == 0 or inside.min() == inside.max():
        return marked, "binary"

    top = float(inside.max())
    values = np.unique(inside[:: 1 + inside.size // 100_000])
    has_shades = values.size > _MOST_TISSUE_LABELS
    if values.size <= 2 and not (data == 0).any() and not np.isnan(data).any():
        return data == top, "binary"  # -1 and 1, say, or a zero that scaling has moved

    upper = inside[inside > top / 2]
    has_plateau = np.count_nonzero(upper > 0.95 * top) > _PLATEAU * upper.size
    within_one = 0 < top < 1 + _RINGING and inside.min() > -_RINGING
    if within_one and (role == "exclude" or (top > 0.5 and not has_shades)):
        return data >= 0.5, "soft"
    if has_shades and has_plateau:
        return data >= (0.5 if within_one and top > 0.9 else top / 2), "soft"

    background = background_of(data)
    if has_shades or abs(background) < 1e-3 * top:  # scaling may have moved a label image's zero
        marked = np.isfinite(data) & (data != (0 if np.isnan(background) else background))
    return marked, "scan" if has_shades else "labels"


def _check_numbers(data: NDArray[np.float32], remarks: Remarks) -> None:
    """Bytes that are out of step or order read as floats of every size, unlike a few spikes."""
    sizes = np.abs(lattice_sample(data))
    sizes = sizes[sizes > 0]
    huge = sizes[sizes > _HUGE]
    if huge.size > max(10, _MOST_SPIKES * sizes.size):
        low, high = np.percentile(np.log10(huge), [10, 90])
        if high - low > _MOST_DECADES:
            raise remarks.refusal(
                f"is damaged: its values are scattered from {sizes.min():.0e} to "
                f"{sizes.max():.0e}, as when the data type or byte order is wrong. {COPY_AGAIN}"
            )
    smallest = np.finfo(np.float32).smallest_normal
    if (sizes < smallest).any():  # dividing by these overflows
        data[np.abs(data) < smallest] = 0


def _check_scan(data: NDArray[np.float32], role: str, remarks: Remarks) -> None:
    sample = lattice_sample(data)
    if np.unique(sample[np.isfinite(sample)]).size > 2:
        return
    low, high = np.fmin.reduce(data, axis=None), np.fmax.reduce(data, axis=None)
    if np.isnan(low):
        raise remarks.refusal(
            "is empty: every voxel is NaN or infinite. Check the step that made it."
        )
    if low == high and (low == 0 or not np.isnan(data).any()):
        raise remarks.refusal(
            f"is all one value ({low:g}), so there is nothing to segment. Check the step that "
            "made it."
        )
    if not ((data > low) & (data < high)).any():
        raise remarks.refusal(
            f"has only two distinct values ({'NaN' if low == high else f'{low:g}'} and {high:g}), "
            f"so it is a mask, not a scan. Give the scan as the {role}, and the mask with --mask."
        )


def _checked_mask(
    data: NDArray[np.float32], grid: Grid, role: str, remarks: Remarks
) -> NDArray[np.bool_]:
    marked, kind = marked_voxels(data, role)
    count = np.count_nonzero(marked)
    if role == "mask" and count == 0:
        raise remarks.refusal(
            "is an empty mask: it marks no voxel. Check the step that made it, or leave --mask out."
        )
    most = _STRIPPED_FILLS_AT_MOST if role == "mask" else _LESIONS_FILL_AT_MOST
    if kind == "scan" and count > most * marked.size:
        raise remarks.refusal(
            f"looks like a scan, not a mask: it has many shades, and {count / marked.size:.0%} of "
            "it is not background. Give an image that is 1 inside and 0 outside."
        )
    if role == "exclude" and count == marked.size:
        raise remarks.refusal("marks every voxel, so nothing would be left. Check the mask.")

    if kind == "soft":
        remarks.note("is a soft mask. Voxels that are at least half inside it were used.")
    elif kind == "scan" and count * grid.voxel_ml > _LARGEST_BRAIN_ML:
        remarks.warn(
            "mask_is_head",
            f"looks like a whole head, not a mask: it has many shades, and covers "
            f"{count * grid.voxel_ml:.0f} mL. Check that you gave the right file.",
        )
    elif kind == "scan" and 0.5 < np.fmax.reduce(data, axis=None) < 1 + _RINGING:
        remarks.warn(
            "mask_has_shades",
            "has shades from 0 to 1, but not those of a brain mask, so every voxel that is not "
            "background was used. If it holds probabilities, threshold it first.",
        )
    elif kind != "binary":
        remarks.note("has more than two values. Every voxel that is not background was used.")
    return marked


def _check_prior(data: NDArray[np.float32], remarks: Remarks) -> None:
    np.nan_to_num(data, copy=False)
    low, high = float(data.min()), float(data.max())
    if low < -_RINGING * high:
        raise remarks.refusal(
            f"has values down to {low:g}, so it is not a map of probabilities. Give one that is."
        )
    if high == 0:
        raise remarks.refusal("is an empty prior: it is 0 everywhere. Leave that class out.")
    np.maximum(data, 0, out=data)


def _check_labels(data: NDArray[np.float32], remarks: Remarks) -> None:
    np.nan_to_num(data, copy=False)
    whole = np.rint(data)
    # Labels that were saved with a scale factor come back a little off.
    if np.abs(data - whole).max() > 0.05 or (data.any() and not whole.any()):
        raise remarks.refusal(
            "is not a label image: its values are not whole numbers. Give labels, and resample "
            "them only by nearest neighbour."
        )
    if np.abs(whole).max() > _LARGEST_LABEL:
        raise remarks.refusal(f"has labels above {_LARGEST_LABEL:,}. Number them from 1.")
    data[...] = whole
