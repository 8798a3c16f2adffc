"""The E-step: one pass over the data in cache-sized chunks, which keeps only sums.

With the square in each log density expanded, a chunk takes two small matrix products and one
exponential. That loses digits for a narrow component far from the origin: `_sweep_centred` serves
there. Large data go through `odds.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrseg.em.mixture.components import Density, each, gram, log_determinants, outer
from mrseg.em.mixture.data import Data, weighted_total
from mrseg.em.mixture.odds import sweep_odds
from mrseg.em.mixture.quadratics import (
    Monomials,
    Terms,
    quadratics_for,
    suits_monomials,
    weighted_sums,
)

_LARGEST_TERM = 1e5  # in an expanded log density, which then keeps about 11 decimals
_LEAST_EXPONENT = -600.0  # exp is slow where it underflows
_LEAST_SUM = 1e-200  # far enough above exp(_LEAST_EXPONENT) for that clipping not to show


class Moments(NamedTuple):
    """For each component, as shares of all the data."""

    shares: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    scatters: np.ndarray  # about `means`. For a tied covariance only their sum is meaningful.


def sweep(data: Data, density: Density, tied: bool = False) -> tuple[Moments, float]:
    """The sufficient statistics, and the mean log-likelihood of a sample."""
    k, d = density.means.shape
    dense = density.whiteners.ndim == 3
    precisions = gram(density.whiteners.swapaxes(1, 2) if dense else density.whiteners)
    reach = outer(np.abs(density.means) + 1, dense)
    if (np.abs(precisions) * reach).reshape(k, -1).sum(axis=1).max() > _LARGEST_TERM:
        return _sweep_centred(data, density)
    if tied:
        return _sweep_tied(data, density, precisions[0])
    if data.is_large and k > 1:
        heaviest = int(np.argmax(density.peaks - log_determinants(density.whiteners)))
        log_joints = _log_joints(density, precisions)
        condensed = data.condensed_for(log_joints)
        if found := sweep_odds(condensed, log_joints, heaviest):
            return _moments(found[0], condensed.n), found[1]
    if dense and not suits_monomials(k, d):
        return _sweep_centred(data, density)
    return _sweep_expanded(data, density, precisions)


def labelled_moments(
    data: Data, centres: np.ndarray, dense: bool, assign: Callable[[np.ndarray], np.ndarray]
) -> Moments:
    """The statistics when `assign` gives a chunk's (K, n) responsibilities."""
    if data.is_large:
        quadratics = quadratics_for(Terms(centres[:, 0], centres, outer(centres, dense)).zeros())
        for points, weights in data.long_chunks(quadratics.rows + len(centres)):
            shares = assign(points)
            quadratics.load(points)
            quadratics.add(shares if weights is None else shares * weights)
        moments = _moments(quadratics.sums(), data.n)
        scatters = np.diagonal(moments.scatters, 0, 1, 2) if dense else moments.scatters
        if (moments.shares[:, None] * moments.means**2 <= _LARGEST_TERM * scatters).all():
            return moments
    sums = _CentredSums(centres, dense)
    for points, weights in data.chunks(3 * data.d + len(centres)):
        shares = assign(points)
        sums.add(points, shares if weights is None else shares * weights)
    return sums.moments(data.n)


def normalise(log_joint: np.ndarray) -> np.ndarray:
    """Turn (K, n) into responsibilities in place, and return each sample's log-likelihood."""
    peak = log_joint.max(axis=0)
    log_joint -= peak
    total = _exponentiate(log_joint)
    log_joint /= total
    peak += np.log(total)
    return peak


def _exponentiate(exponents: np.ndarray) -> np.ndarray:
    if exponents.min() < _LEAST_EXPONENT:
        exponents[exponents < _LEAST_EXPONENT] = _LEAST_EXPONENT
    return np.exp(exponents, out=exponents).sum(axis=0)


def _log_joints(density: Density, precisions: np.ndarray, less: float = 0.0) -> Terms:
    means = density.means
    dense = precisions.ndim == 3
    linear = np.einsum("kij,kj->ki", precisions, means) if dense else precisions * means
    constant = density.peaks - less - 0.5 * (linear * means).sum(axis=1)
    return Terms(constant, linear, -0.5 * precisions)


def _sweep_expanded(data: Data, density: Density, precisions: np.ndarray) -> tuple[Moments, float]:
    # No density exceeds the highest peak, which saves finding each sample's own maximum.
    ceiling = density.peaks.max()
    expansion = Monomials(_log_joints(density, precisions, less=ceiling))
    log_likelihood = 0.0
    for points, weights in data.chunks(expansion.rows + len(precisions) + 1):
        expansion.load(points)
        joint = expansion.coefficients @ expansion.monomials
        total = _exponentiate(joint)
        if total.min() > _LEAST_SUM:
            joint *= (1 if weights is None else weights) / total
            log_likelihood += weighted_total(np.log(total, out=total), weights)
        else:
            joint = expansion.coefficients @ expansion.monomials
            log_likelihood += weighted_total(normalise(joint), weights)
            if weights is not None:
                joint *= weights
        expansion.add(joint)
    return _moments(expansion.sums(), data.n), log_likelihood / data.n + ceiling


def _sweep_tied(data: Data, density: Density, precision: np.ndarray) -> tuple[Moments, float]:
    """The components share their quadratic term, whose sum over the data never changes."""
    means = density.means
    k = len(means)
    linear = means @ precision
    constant = density.peaks - 0.5 * (linear * means).sum(axis=1)
    counts, first, log_likelihood = np.zeros(k), np.zeros_like(means), 0.0
    for points, weights in data.chunks(data.d + k + 2):
        joint = linear @ points
        joint += constant[:, None]
        log_likelihood += weighted_total(normalise(joint), weights)
        if weights is not None:
            joint *= weights
        counts += joint.sum(axis=1)
        first += weighted_sums(joint, points)
    second = np.repeat(data.second_moment[None] * (data.n / k), k, axis=0)
    moments = _moments(Terms(counts, first, second), data.n)
    return moments, log_likelihood / data.n - 0.5 * float((precision * data.second_moment).sum())


def _sweep_centred(data: Data, density: Density) -> tuple[Moments, float]:
    sums, log_likelihood = _CentredSums(density.means, density.whiteners.ndim == 3), 0.0
    for points, weights in data.chunks(3 * data.d + len(density.means)):
        joint = density.log_joint(points)
        log_likelihood += weighted_total(normalise(joint), weights)
        sums.add(points, joint if weights is None else joint * weights)
    return sums.moments(data.n), log_likelihood / data.n


class _CentredSums:
    """Sums of each component's points, measured from its own centre."""

    def __init__(self, centres: np.ndarray, dense: bool) -> None:
        self._centres = centres
        self._counts = np.zeros(len(centres))
        self._first = np.zeros_like(centres)
        self._second = outer(self._first, dense)

    def add(self, points: np.ndarray, shares: np.ndarray) -> None:
        self._counts += shares.sum(axis=1)
        for k, root in enumerate(np.sqrt(shares)):
            scaled = points - self._centres[k, :, None]
            scaled *= root
            self._first[k] += scaled @ root
            if self._second.ndim == 3:
                self._second[k] += scaled @ scaled.T
            else:
                self._second[k] += np.einsum("ij,ij->i", scaled, scaled)

    def moments(self, n: int) -> Moments:
        return _moments(Terms(self._counts, self._first, self._second), n, self._centres)


def _moments(sums: Terms, n: int, centres: np.ndarray | float = 0.0) -> Moments:
    counts, first, second = sums
    offsets = first / np.maximum(counts, np.finfo(float).tiny)[:, None]
    scatters = second - each(counts, second) * outer(offsets, second.ndim == 3)
    return Moments(counts / n, centres + offsets, scatters / n)
