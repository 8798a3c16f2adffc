"""This module compares two scans of one head: it resamples them, matches their gain, and scores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mrseg.image.lattice import Array, Field, along_axes, masked_blur, transform
from mrseg.registration.likelihoods import Interpolator

# The spacing of the nodes of the gain between two visits. Coils and scanners' own corrections
# leave differences this fine, which would be read as atrophy. A finer gain would hide true change.
GAIN_MM = 1.8
OUTLIER = 3.0  # in standard deviations: beyond it, a difference counts less and less
LEAST_NOISE = 0.003  # of the brain's median; only a copy of a scan has less
_SAMPLE = 50_000


def gain_spacing(template: Field) -> Array:
    """Return the mm between the nodes of the local gain, along each axis of the template.

    It is wider for coarse voxels, or the gain would take up the borders too.
    """
    return GAIN_MM * np.maximum(template.zooms, 1)


def spread(gaps: Array) -> np.float32:
    """Return a robust standard deviation of differences about 0, and at least LEAST_NOISE."""
    usual = np.median(np.abs(gaps[:: len(gaps) // _SAMPLE + 1]))
    return np.float32(max(1.4826 * usual, LEAST_NOISE))


def mean_of(values: Sequence[Array]) -> Array:
    """Return the mean of the arrays in each place, leaving out NaN. It is NaN where all are."""
    total, count = np.zeros((2, *values[0].shape), np.float32)
    for each in values:
        total += np.nan_to_num(each)
        count += np.isfinite(each)
    return total / np.where(count, count, np.float32(np.nan))


def resampled(image: Field, places: Array) -> Array:
    """Return a 3-D image's values at (3, n) places in mm, or NaN where it has none.

    They are interpolated by cubic splines, which blur little.
    """
    voxels = transform(np.linalg.inv(image.affine), places)
    seen = np.isfinite(image.data)
    data = image.data if seen.all() else np.where(seen, image.data, masked_blur(image, 1).data)
    data = ndimage.spline_filter(data, output=np.float32, mode="nearest")
    values = ndimage.map_coordinates(data, voxels, mode="nearest", prefilter=False)
    values[~image.like(seen).nearest_or_zero(places)] = np.nan
    return values


class LocalGain:
    """This finds the part of a difference that is a smoothly varying multiple of a reference.

    Without weights it is a symmetric linear map.
    """

    def __init__(
        self, where: Field, reference: Array, spacing: Array | float, weights: Array | float = 1
    ) -> None:
        """Set it up for (n,) values in the mask `where`, with nodes `spacing` mm apart."""
        self._where, self._reference, self._weighted = where, reference, weights * reference
        sizes = zip(where.shape, spacing / where.zooms, strict=True)
        self._down = [_node_weights(size, step) for size, step in sizes]
        self._up = [np.ascontiguousarray(table.T) for table in self._down]
        self._totals = self._at_nodes(reference) + 1e-9

    def __call__(self, gaps: Array) -> Array:
        """Return the part of the (n,) `gaps` that a smooth gain of the reference explains."""
        gain = along_axes(self._at_nodes(gaps) / self._totals, self._up)
        return gain[self._where.data] * self._reference

    def _at_nodes(self, values: Array) -> Array:
        """Return the weighted sum, around each node, of (n,) values times the reference."""
        return along_axes(self._where.unmasked(values * self._weighted).data, self._down)


def _node_weights(size: int, step: float) -> Array:
    """Return the (nodes, voxels) Gaussian weights of nodes `step` voxels apart along one axis.

    They sum to 1 at each of the `size` voxels.
    """
    count = int(size / step) + 2
    gaps = (np.arange(size) - (size - 1) / 2) / step - (np.arange(count)[:, None] - (count - 1) / 2)
    weights = np.where(np.abs(gaps) < 3, np.exp(-0.5 * np.minimum(gaps**2, 9)), 0)
    return (weights / weights.sum(axis=0)).astype(np.float32)


class Matching:
    """This is the likelihood that an image is the template in another gain and contrast.

    The gain is fitted anew at every step, so it never pulls at the warp. The noise has Cauchy's
    heavy tails.
    """

    def __init__(
        self, image: Field, where: Field, template: Array, values: Array, gain_mm: Array
    ) -> None:
        """Fit the image's contrast and noise from its `values` at the start of the registration.

        These and the `template` are (n,), in the mask `where`.
        """
        self._gain = LocalGain(where, template, gain_mm)
        curve = np.stack([np.ones_like(template), template**2])
        rest = np.stack([self._without_gain(row) for row in (*curve, values)]).astype(float)
        contrast = np.linalg.lstsq(rest[:-1] @ rest[:-1].T, rest[:-1] @ rest[-1], rcond=1e-8)[0]
        self._expected = contrast.astype(np.float32) @ curve
        self._scale = OUTLIER * spread(self._without_gain(values - self._expected))
        self._interpolate = Interpolator(image.like(image.data[None]), np.ones((len(values), 1)))

    def __call__(self, places: Array) -> tuple[float, Array]:
        """Return the mean log-likelihood with the voxels at these (3, n) places, and its slopes."""
        values, slopes = self._interpolate(places)
        gaps = self._without_gain(values - self._expected) / self._scale
        slopes *= self._without_gain(gaps / (1 + gaps**2)) * (-(OUTLIER**2) / self._scale)
        return float(-(OUTLIER**2) / 2 * np.log1p(gaps**2).mean(dtype=float)), slopes

    def _without_gain(self, values: Array) -> Array:
        """Return (n,) values less the part that is a smooth multiple of the template."""
        return values - self._gain(values)
