"""Whether a series still has all its slices."""

from __future__ import annotations

import numpy as np

from mrseg.io.images.dicom.series import Series
from mrseg.io.remarks import Remarks

_EVEN = 0.1  # how far a step may be off, relative to the usual one
_EXPORT_AGAIN = "Export or copy the whole series again."


def check_slices(series: Series, remarks: Remarks) -> None:
    """Refuse a stack with holes. Slices lost at an end leave none, so they get a warning."""
    steps = np.diff(sorted(series.depths))
    if steps.size:
        usual = float(np.sort(steps)[(steps.size - 1) // 2])
        if (np.abs(steps - usual) > _EVEN * usual).any():
            missing = int(np.maximum(np.rint(steps / steps.min()) - 1, 0).sum())
            cause = f"lacks {missing} slice(s)" if missing else "has unevenly spaced slices"
            raise remarks.refusal(
                f"{cause}: they lie from {steps.min():.3g} to {steps.max():.3g} mm apart. "
                f"{_EXPORT_AGAIN}"
            )
    if len(set(series.depths.values())) > 1:
        raise remarks.refusal(f"lacks some slices of an echo or a volume. {_EXPORT_AGAIN}")
    if sign := _sign_of_loss(series):
        remarks.warn("missing_slices", f"may lack slices: {sign}. Check that the brain is whole.")


def _sign_of_loss(series: Series) -> str:
    headers = [member.header for member in series.members]
    if series.has_damaged_neighbour:
        return "a file in its folder is damaged"
    if len(series.header.frames) > 1:
        return ""
    if series.header.images_stated > len(headers) and series.echoes == 1:
        return f"it has {len(headers)} of the {series.header.images_stated} images that it states"
    numbers = {each.instance_number for each in headers if each.instance_number is not None}
    if len(numbers) > 1 and max(numbers) > len(headers):
        return f"its {len(headers)} images are numbered from {min(numbers)} to {max(numbers)}"
    return ""
