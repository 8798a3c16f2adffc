"""What each class of the finer warp looks like, as likelihoods over bins of intensity.

CSF, GM and WM keep the levels that the tissue model gave them, so they cannot drift with the warp.
Each of the deep nuclei gets a mean of its own, and all share the tissues' spread.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrseg.atlas.model import BRAIN_CLASSES, NUCLEI
from mrseg.head.appearance import (
    BINS,
    BLANK,
    MISSING,
    appearance_of,
    gaussians,
    histograms,
    moments,
    robust_moments,
)
from mrseg.image.lattice import Array

FIRST_NUCLEUS = len(BRAIN_CLASSES) - len(NUCLEI)
FIBRES_IN_THALAMUS = 0.3  # its share that looks like WM
# On T1 the pallidum is nearly as bright as WM, and would spread into it. So its mean is held at
# least this far on the way to GM's.
PALLIDUM_GREYNESS = 0.2
CORTEX_IN_OUTSIDE = 0.25  # the atlas's cortex is thinner than the tissue model's, by this share
OWN_SHAPE = 0.2  # the share of a tissue's density that is its histogram, and not a Gaussian
SPREAD = 1.2  # the variance, relative to that within the tissues' labels
RARE = 1e-3  # the small classes hardly count towards the density of all voxels together


@dataclass(frozen=True, eq=False)
class Brightness:
    tissues: Array  # (3, BINS): the voxels of CSF, GM and WM in each bin
    nuclei: Array  # their means

    @classmethod
    def of(cls, bins: Array, posteriors: Array) -> Brightness:
        tissues = histograms(bins, posteriors)[:, :BINS]
        return cls(tissues, np.full(len(NUCLEI), moments(tissues[1:])[0].mean()))

    @cached_property
    def likelihoods(self) -> Array:
        """(BRAIN_CLASSES, bins)."""
        csf, solid = self.tissues[0], self.tissues[1:]
        means, variances = robust_moments(solid)
        variance = SPREAD * variances.mean()
        smooth = solid.sum(axis=1, keepdims=True) * gaussians(means, variance)
        gm, wm = smooth + OWN_SHAPE * (solid - smooth)
        own, thalamus = wm.sum() * gaussians(self.nuclei, variance), NUCLEI.index("thalamus")
        own[thalamus] += FIBRES_IN_THALAMUS * (wm - own[thalamus])
        densities = np.vstack([csf + CORTEX_IN_OUTSIDE * gm, RARE * csf, gm, wm, RARE * own])
        counts = np.zeros((len(densities), MISSING))
        counts[0, BLANK] = csf.sum()  # as much lies just beyond the mask as in the fluid within it
        return appearance_of(densities, counts, *moments(densities)).likelihoods

    def refitted(self, bins: Array, priors: Array) -> Brightness:
        """One EM step for the nuclei's means, from (BRAIN_CLASSES, n) priors."""
        joint = priors * self.likelihoods.take(bins, axis=1)
        means = moments(histograms(bins, joint[FIRST_NUCLEUS:] / joint.sum(axis=0))[:, :BINS])[0]
        (grey, white), pallidum = moments(self.tissues[1:])[0], NUCLEI.index("pallidum")
        if white > grey:
            means[pallidum] = min(means[pallidum], white + PALLIDUM_GREYNESS * (grey - white))
        return Brightness(self.tissues, means)
