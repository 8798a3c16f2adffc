"""The tissue means that EM starts from."""

from __future__ import annotations

import numpy as np

from mrseg import em
from mrseg.image.lattice import Array
from mrseg.image.region import spread_sample

# Where CSF, GM and WM lie among a brain's intensities, in percent.
USUAL_RANKS = {"t1": (3, 42, 88), "t2": (97, 55, 12), "pd": (97, 60, 12), "flair": (3, 80, 35)}
NEAR_PEAK, PEAK_PERCENTILE = 0.8, 99.8  # of a prior
SAMPLE = 10_000  # voxels, for k-means


def means_by_priors(sample: Array, priors: Array) -> Array:
    """The median of the voxels where each tissue's prior is near its highest."""
    likeliest = [prior >= NEAR_PEAK * np.percentile(prior, PEAK_PERCENTILE) for prior in priors]
    return np.array([np.median(sample[:, voxels], axis=1) for voxels in likeliest])


def means_by_rank(sample: Array, lead: int, contrast: str) -> Array:
    """CSF, GM and WM, from their usual places among the `lead` channel's intensities."""
    order = np.argsort(sample[lead], kind="stable")
    bands = (np.array(USUAL_RANKS[contrast])[:, None] + [-2, 2]) * len(order) // 100
    return np.array([np.median(sample[:, order[low : high + 1]], axis=1) for low, high in bands])


def means_by_clusters(sample: Array, count: int) -> Array:
    """k-means centres, by rising first channel."""
    points = sample[:, spread_sample(sample.shape[1], SAMPLE)].T
    points = np.clip(points, *np.percentile(points, [0.5, 99.5], axis=0))
    return em.GaussianMixture(count, max_iter=0, n_init=3).fit(points).means_
