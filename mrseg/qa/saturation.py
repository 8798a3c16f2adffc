"""Whether the brain's bright end was clipped. Only the brain counts: fat often is, harmlessly."""

from __future__ import annotations

import numpy as np

from mrseg.doubts import Doubt
from mrseg.image.lattice import Array

_SAMPLE = 50_000
_PLATEAU = 0.05  # the share of the brain at its brightest value from which volumes suffer
_SAME = 0.002  # of the range: resampling leaves a plateau slightly uneven


def saturation(name: str, brain: Array) -> list[Doubt]:
    """`brain` holds a channel's values in the mask, as they were read."""
    values = brain[:: 1 + brain.size // _SAMPLE]
    values = values[np.isfinite(values)].astype(float)
    if not values.size:
        return []
    low, top = np.percentile(values, [1, 98])
    at_top = np.abs(values - top) <= _SAME * (top - low)
    _, counts = np.unique(values[~at_top & (values > low)], return_counts=True)
    # Coarse steps and a phantom's pure tissues pile up at other values too.
    if at_top.mean() < _PLATEAU or not 0 < 2 * counts.max(initial=0) < at_top.sum():
        return []
    text = (
        f"{name} is saturated: {at_top.mean():.0%} of the brain is clipped at {top:.4g}, which "
        "shifts the border of the brightest tissue. Use the scan as it was before clipping."
    )
    return [Doubt("saturated", text)]
