"""The scan's noise, and a filter that takes out as much of it as that scan needs."""

from __future__ import annotations

from itertools import product

import numpy as np

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.threads import each

# Noise as a share of the contrast between tissues. The filter fades in from the first to the
# second, so that two nearly equal scans are treated nearly equally.
UNFILTERED_NOISE, FILTERED_NOISE = 0.08, 0.14
GUIDE_BLUR = 0.6  # in voxels; less lets the noise guide the filter, and more blurs thin sulci
SAME_TISSUE = 0.8  # neighbours whose blurred values differ by this many noise SDs count 1/e
OWN_WEIGHT = 1.5  # a like neighbour's is 1
REACH = 1.55  # in voxels: the neighbours across faces and edges, but not corners
NEGLIGIBLE = 30  # a weight's exponent is cut off here, because denormals are slow
LEAST_VOXELS = 50
# The largest differences are anatomy. Unlike a median, the mean of the rest does not move in steps
# on a scan of integers.
KEPT, MEAN_OF_KEPT = 0.75, 0.5149  # in SDs of a Gaussian
_CHUNK = 32768


def noise_level(values: Array, region: Region) -> float:
    """The standard deviation of what differs from voxel to voxel. 0 if it cannot be told.

    A second difference along each of the two finest axes cancels nearly all anatomy.
    """
    by_fineness = np.argsort(region.zooms.round(2), kind="stable")
    axes = [axis for axis in by_fineness if region.shape[axis] > 2][:2]
    if len(axes) < 2:
        return 0.0
    box = region.grid.unmasked(values, np.nan).data
    for axis in axes:
        box = np.diff(box, 2, axis)
    sizes = np.abs(box[np.isfinite(box)])
    if len(sizes) < LEAST_VOXELS:
        return 0.0
    kept = int(KEPT * len(sizes))
    sizes.partition(kept)
    return float(sizes[:kept].mean() / MEAN_OF_KEPT / 6)  # the kernel's norm is 6


def strength(noise: Array, levels: Array) -> float:
    """How much of the filter to apply, by the two of the (channels, tissues) levels most alike."""
    if not noise.all():
        return 0.0
    gaps = np.linalg.norm((levels.T[:, None] - levels.T) / noise, axis=2)
    least = gaps[np.triu_indices(len(gaps), 1)].min()
    return float(np.interp(1 / (least + 1e-9), (UNFILTERED_NOISE, FILTERED_NOISE), (0, 1)))


def denoise(values: Array, region: Region, noise: Array) -> Array:
    """Average each of the (channels, n) values with those neighbours that look like it.

    Likeness is judged on a slightly blurred copy of all channels, in units of their noise. So
    edges stay where they are, and the cleaner the scan, the less is averaged.
    """
    finest = region.zooms.min()
    mask = Field(region.padded, region.affine)
    reach = np.maximum(mask.blurred(GUIDE_BLUR * finest).data, 1e-3).ravel()
    missing = np.isnan(values)
    boxes = np.stack([region.put_padded(row, 0) for row in np.where(missing, 1, values)])
    guides = mask.like(boxes.reshape(-1, *mask.shape)).blurred(GUIDE_BLUR * finest).data
    guides = guides.reshape(boxes.shape)
    guides /= reach
    guides /= (SAME_TISSUE * noise[:, None]).astype(np.float32)
    guides[0, ~region.padded.ravel()] = 1e9  # unlike every voxel of the brain
    shifts = [
        int(np.dot(step, region.padded.strides))
        for step in product((-1, 0, 1), repeat=3)
        if 0 < np.linalg.norm(step * region.zooms) < REACH * finest
    ]
    result = np.empty_like(values)

    def filter_run(start: int) -> None:
        part = slice(start, start + _CHUNK)
        places = region.padded_index[part]
        first, last = places[0], places[-1] + 1
        total = OWN_WEIGHT * boxes[:, first:last]
        weights = np.full(last - first, OWN_WEIGHT, np.float32)
        for shift in shifts:
            beside = slice(first + shift, last + shift)
            gaps = guides[:, first:last] - guides[:, beside]
            gaps *= gaps
            weight = gaps[0] if len(gaps) == 1 else gaps.sum(axis=0)
            np.exp(np.negative(np.minimum(weight, NEGLIGIBLE, out=weight), out=weight), out=weight)
            weights += weight
            total += weight * boxes[:, beside]
        result[:, part] = (total / weights).take(places - first, axis=1)

    each(filter_run, range(0, region.size, _CHUNK))
    result[missing] = np.nan
    return result
