"""The E-step: one pass over the data in cache-sized chunks, which keeps only sums.

A Gaussian's log density is linear in the monomials 1, x_i and x_i x_j, and its sufficient
statistics are their sums. So a chunk takes two small matrix products and one exponential.
Expanding the square loses digits for a narrow component far from the origin, and costs too much
with many features: `_sweep_centred` serves there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrseg.em.mixture.components import Density, each, gram, outer
from mrseg.em.mixture.data import Data

_LARGEST_TERM = 1e5  # in an expanded log density, which then keeps about 11 decimals
_LEAST_EXPONENT = -600.0  # exp is slow where it underflows
_LEAST_SUM = 1e-200  # far enough above exp(_LEAST_EXPONENT) for that clipping not to show
_FEW_COMPONENTS = 5  # up to here, a matrix-vector product for each beats one matrix product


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
    if dense and d > 4 + 4 * k:
        return _sweep_centred(data, density)
    return _sweep_expanded(data, density, precisions)


def labelled_moments(
    data: Data, centres: np.ndarray, dense: bool, assign: Callable[[np.ndarray], np.ndarray]
) -> Moments:
    """The statistics when `assign` gives a chunk's (K, n) responsibilities."""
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


def _total(values: np.ndarray, weights: np.ndarray | None) -> float:
    return float(values.sum() if weights is None else values @ weights)


def _weighted_sums(shares: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(K, n) and (m, n) -> (K, m)."""
    if len(shares) > _FEW_COMPONENTS:
        return shares @ values.T
    return (values @ shares[:, :, None])[:, :, 0]


def _sweep_expanded(data: Data, density: Density, precisions: np.ndarray) -> tuple[Moments, float]:
    means = density.means
    k, d = means.shape
    dense = precisions.ndim == 3
    if dense:
        rows, columns = np.nonzero(np.tri(d).T)
        linear = np.einsum("kij,kj->ki", precisions, means)
        quadratic = precisions[:, rows, columns] * np.where(rows == columns, -0.5, -1.0)
    else:
        linear, quadratic = precisions * means, -0.5 * precisions
    # No density exceeds the highest peak, which saves finding each sample's own maximum.
    ceiling = density.peaks.max()
    constant = density.peaks - ceiling - 0.5 * (linear * means).sum(axis=1)
    coefficients = np.column_stack([constant, linear, quadratic])

    sums, log_likelihood = np.zeros_like(coefficients), 0.0
    monomials = np.empty((0, 0))
    for points, weights in data.chunks(coefficients.shape[1] + k + 1):
        if monomials.shape[1] != points.shape[1]:
            monomials = np.empty((coefficients.shape[1], points.shape[1]))
            monomials[0] = 1
            joint = np.empty((k, points.shape[1]))
        _fill_monomials(monomials, points, dense)
        total = _exponentiate(np.matmul(coefficients, monomials, out=joint))
        if total.min() > _LEAST_SUM:
            joint *= (1 if weights is None else weights) / total
            log_likelihood += _total(np.log(total, out=total), weights)
        else:
            log_likelihood += _total(
                normalise(np.matmul(coefficients, monomials, out=joint)), weights
            )
            if weights is not None:
                joint *= weights
        sums += _weighted_sums(joint, monomials)

    second = sums[:, 1 + d :]
    if dense:
        second = np.empty((k, d, d))
        second[:, rows, columns] = second[:, columns, rows] = sums[:, 1 + d :]
    moments = _moments(sums[:, 0], sums[:, 1 : 1 + d], second, np.zeros_like(means), data.n)
    return moments, log_likelihood / data.n + ceiling


def _fill_monomials(monomials: np.ndarray, points: np.ndarray, dense: bool) -> None:
    d = len(points)
    linear, products = monomials[1 : 1 + d], monomials[1 + d :]
    linear[:] = points
    if not dense:
        np.square(linear, out=products)
        return
    for i in range(d):
        np.multiply(linear[i], linear[i:], out=products[: d - i])
        products = products[d - i :]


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
        log_likelihood += _total(normalise(joint), weights)
        if weights is not None:
            joint *= weights
        counts += joint.sum(axis=1)
        first += _weighted_sums(joint, points)
    second = np.repeat(data.second_moment[None] * (data.n / k), k, axis=0)
    moments = _moments(counts, first, second, np.zeros_like(means), data.n)
    return moments, log_likelihood / data.n - 0.5 * float((precision * data.second_moment).sum())


def _sweep_centred(data: Data, density: Density) -> tuple[Moments, float]:
    sums, log_likelihood = _CentredSums(density.means, density.whiteners.ndim == 3), 0.0
    for points, weights in data.chunks(3 * data.d + len(density.means)):
        joint = density.log_joint(points)
        log_likelihood += _total(normalise(joint), weights)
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
        return _moments(self._counts, self._first, self._second, self._centres, n)


def _moments(
    counts: np.ndarray, first: np.ndarray, second: np.ndarray, centres: np.ndarray, n: int
) -> Moments:
    offsets = first / np.maximum(counts, np.finfo(float).tiny)[:, None]
    scatters = second - each(counts, second) * outer(offsets, second.ndim == 3)
    return Moments(counts / n, centres + offsets, scatters / n)
