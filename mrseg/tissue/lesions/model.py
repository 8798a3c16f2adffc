"""White matter lesions as one more class, which competes with the tissues for each voxel.

Its prior is the atlas's WM, and more where lesions are usual, times the scan's lesion load. Its
density is flat from an edge outwards: brighter on FLAIR, or darker on a T1 that has no FLAIR beside
it. EM fits the load, and the edge, which lies halfway between WM and the lesions' own peak.

References
----------
Van Leemput et al. 2001; Schmidt et al. 2012; Cerri et al. 2021. See docs/lesions.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrseg.em import run_em
from mrseg.image.lattice import Array
from mrseg.image.region import spread_sample

CSF, GM, WM = range(3)
ANY_WM = 0.02  # the prior of a lesion in WM where the atlas has none
LEAST_WM = 0.05  # prior of WM, for a voxel to be looked at
LEAST_LOAD = 0.25  # relative to the atlas's patients; less would hide a scan's only lesion
LEAST_EDGE, EDGE_WIDTH = 2.0, 0.5  # in SDs of WM
PEAK = 90  # the percentile of the lesions' voxels
OTHER_CHANNELS = 2.0  # SDs that a lesion may be brighter than WM on T1, or darker on T2 and PD
TAILS = 6  # degrees of freedom of GM's Student density
SURE_PRIOR, LEAST_SD = 0.6, 0.02
MIXED = 0.5  # GM's least SD on T1, as a share of its distance from WM
STEPS = 6
HOPELESS = -6.0  # log-odds that no load and no neighbours make up for
SURE = 1 - 1e-6
SAMPLE = 100_000


class Look(NamedTuple):
    """A tissue's median and robust SD in each channel."""

    level: Array
    sd: Array


@dataclass(frozen=True, eq=False)
class Signs:
    """What speaks for a lesion at each of n voxels."""

    values: Array  # (channels, n), corrected
    contrasts: tuple[str, ...]
    posteriors: tuple[Array, ...]  # of CSF, GM and WM
    fluid: Array  # (channels,): CSF's level
    grey: Array  # the atlas's priors, with the nuclei
    white: Array
    usual: Array  # the atlas's prior of a lesion

    @property
    def bright(self) -> bool:
        return "flair" in self.contrasts

    @property
    def lead(self) -> int:
        return self.contrasts.index("flair" if self.bright else "t1")

    @cached_property
    def gm(self) -> Look:
        low, middle, high = self._quartiles(GM, self.grey)
        dark_fluid = np.isin(self.contrasts, ("t1", "flair"))  # the side that it is mixed into
        return _look(middle, np.where(dark_fluid, high - middle, middle - low))

    @cached_property
    def wm(self) -> Look:
        low, middle, high = self._quartiles(WM, self.white)
        return _look(middle, np.minimum(high - middle, middle - low))  # lesions widen one side

    def _quartiles(self, tissue: int, prior: Array) -> Array:
        some = spread_sample(len(prior), SAMPLE)
        sure = some[(self.posteriors[tissue][some] > 0.5) & (prior[some] > SURE_PRIOR)]
        return np.nanpercentile(self.values[:, sure if len(sure) else some], [25, 50, 75], axis=1)


class Parameters(NamedTuple):
    edge: float  # in SDs of WM, from its level
    load: float


@dataclass(frozen=True, eq=False)
class LesionModel:
    index: Array  # the voxels that could be lesions
    distances: Array  # theirs from WM, in its SDs
    odds: Array  # the log-odds of a lesion against GM, beyond the edge and at a load of 1
    expected: float  # how many voxels that load would give
    least_edge: float
    moving_edge: bool  # on T1 a lesion may have any darkness, so there the edge stays

    @classmethod
    def of(cls, signs: Signs) -> LesionModel:
        lead, gm, wm = signs.lead, signs.gm, signs.wm
        unit = wm.sd[lead] if signs.bright else -wm.sd[lead]
        distances = (signs.values[lead] - wm.level[lead]) / unit
        grey, grey_sd = (gm.level[lead] - wm.level[lead]) / unit, gm.sd[lead] / wm.sd[lead]
        if not signs.bright:  # there lesions look like GM mixed with WM or CSF, too
            grey_sd = max(grey_sd, MIXED * grey)
        edge = max(LEAST_EDGE, float(grey if signs.bright else grey / 2))
        index = np.flatnonzero((distances > edge - 3 * EDGE_WIDTH) & (signs.white > LEAST_WM))
        prior, distances = signs.usual + ANY_WM * signs.white, distances[index]

        rival = signs.grey[index] * _student((distances - grey) / grey_sd) / grey_sd
        odds = np.log(prior[index] / (2 * edge) / rival)
        for channel, contrast in enumerate(signs.contrasts):
            if channel != lead and contrast != "flair":
                gap = (signs.values[channel, index] - wm.level[channel]) / wm.sd[channel]
                wrong_way = np.nan_to_num(gap if contrast == "t1" else -gap)
                odds -= np.logaddexp(0, (wrong_way - OTHER_CHANNELS) / EDGE_WIDTH)
        return cls(index, distances, odds, float(prior.sum()), edge, signs.bright)

    def without(self, doubt: Array) -> LesionModel:
        """With these log-odds against each voxel, and less the voxels that then have no chance."""
        odds = self.odds - doubt
        kept = np.flatnonzero(odds > HOPELESS)
        return replace(
            self, index=self.index[kept], distances=self.distances[kept], odds=odds[kept]
        )

    def fit(self) -> Array:
        """The probability of a lesion at the `index` voxels."""
        start = Parameters(self.least_edge, 1.0)
        # Moving the edge changes what counts as a lesion, so the objective need not rise.
        return run_em(self, start, tol=0, max_iter=STEPS, slack=math.inf).expectations

    def e_step(self, params: Parameters) -> tuple[Array, float]:
        """A lesion is no GM, and lies beyond the edge."""
        shares = probability(self.odds + math.log(params.load))
        shares *= probability((self.distances - params.edge) / EDGE_WIDTH)
        gain = -np.log1p(-np.minimum(shares, SURE)).sum(dtype=float) - params.load * self.expected
        return shares, float(gain / self.expected)

    def m_step(self, shares: Array, params: Parameters) -> Parameters:
        edge, sure = params.edge, self.distances[shares > 0.5]
        if self.moving_edge and len(sure):
            edge = max(self.least_edge, float(np.percentile(sure, PEAK)) / 2)
        return Parameters(edge, max(float(shares.sum()) / self.expected, LEAST_LOAD))


def can_show_lesions(contrasts: tuple[str, ...]) -> bool:
    """On T2 and PD, lesions are as bright as fluid mixed with tissue."""
    return "flair" in contrasts or "t1" in contrasts


def probability(log_odds: Array) -> Array:
    return 1 / (1 + np.exp(-np.clip(log_odds, -30, 30)))


def logit(chances: Array) -> Array:
    bounded = np.clip(chances, 1 - SURE, SURE)
    return np.log(bounded / (1 - bounded))


def _look(level: Array, half_range: Array) -> Look:
    return Look(level.astype(np.float32), np.maximum(half_range / 0.6745, LEAST_SD, dtype="f4"))


def _student(gaps: Array) -> Array:
    peak = math.gamma((TAILS + 1) / 2) / math.gamma(TAILS / 2) / math.sqrt(TAILS * math.pi)
    return peak * np.exp(-(TAILS + 1) / 2 * np.log1p(gaps**2 / TAILS))
