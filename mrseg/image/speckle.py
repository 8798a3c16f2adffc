"""MP2RAGE fills air and bone with noise as bright as tissue. This turns it dark again."""

from __future__ import annotations

import numpy as np

from mrseg.image.lattice import Array, Field
from mrseg.image.region import spread_sample

ROUGH = 0.2  # a second difference of this share of the brightest tissue is not anatomy
LEAST_ROUGH = 0.1  # share of the voxels that have one, in a scan with such a background
PLANES = 6  # that are looked at first, to spare most scans the rest
MOST_TISSUE_ROUGHNESS = 0.4  # of the air's
FADE_END, FADE_WIDTH = 0.65, 0.3  # in the air's roughness: where voxels are faded to black


def without_speckle(scan: Field) -> Field:
    axes = [axis for axis in np.argsort(scan.zooms.round(2), kind="stable") if scan.shape[axis] > 8]
    if len(axes) < 2:
        return scan
    across = 3 - axes[0] - axes[1]
    planes = scan.data.take(spread_sample(scan.shape[across], PLANES), axis=across)
    filled = planes[planes != 0]
    if not filled.size:
        return scan
    speckled = _roughness(planes, axes[:2]) > ROUGH * np.percentile(filled, 99)
    if np.count_nonzero(speckled) < LEAST_ROUGH * planes.size:
        return scan
    rough = scan.like(_roughness(scan.data, axes[:2])).shrunk(1.5).blurred(1.0)
    of_tissue, of_air = np.percentile(rough.data[rough.data > 0.02 * rough.data.max()], [10, 80])
    if of_tissue > MOST_TISSUE_ROUGHNESS * of_air:
        return scan  # the tissue is as rough as the rest: just a noisy scan
    fade = rough.like(np.clip((FADE_END - rough.data / of_air) / FADE_WIDTH, 0, 1))
    return scan.like(scan.data * fade.stretched(scan.shape))


def _roughness(data: Array, axes: list[int]) -> Array:
    """The size of the second difference along both axes; for white noise, about its SD."""
    for axis in axes:
        data = np.pad(np.diff(data, 2, axis), [(int(i == axis),) * 2 for i in range(3)], "edge")
    return np.abs(data) / 6
