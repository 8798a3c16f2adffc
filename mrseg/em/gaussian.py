"""The maximum-likelihood fit of one Gaussian, in closed form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrseg.em.checks import as_floats, as_samples, as_weights
from mrseg.errors import FitError, InputError


class Gaussian(NamedTuple):
    mean: np.ndarray  # (d,)
    covariance: np.ndarray  # (d, d)

    def log_density(self, X: ArrayLike) -> np.ndarray:
        """At each row of `X`, (n, d); or at each value of a vector, if d is 1."""
        samples, d = _columns(X), len(self.mean)
        if samples.shape[1] != d:
            raise InputError(f"X has {samples.shape[1]} columns, but the Gaussian has {d}.")
        try:
            root = np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            raise FitError(
                "The covariance is singular, so there is no density. Fit more points, or drop "
                "columns that are constant or follow from others."
            ) from None
        white = np.linalg.solve(root, (samples - self.mean).T)
        return -0.5 * ((white**2).sum(axis=0) + d * np.log(2 * np.pi)) - np.log(np.diag(root)).sum()


def fit_gaussian(X: ArrayLike, sample_weight: ArrayLike | None = None) -> Gaussian:
    """The weighted mean and covariance (divided by n, not n − 1) of `X`, (n, d) or (n,).

    >>> fit_gaussian([0.0, 4.0], sample_weight=[3, 1])
    Gaussian(mean=array([1.]), covariance=array([[3.]]))
    """
    samples = _columns(X)
    weights = as_weights(sample_weight, len(samples))
    shares = np.full(len(samples), 1 / len(samples)) if weights is None else weights / weights.sum()
    mean = shares @ samples
    centred = samples - mean
    covariance = (centred.T * shares) @ centred
    return Gaussian(mean, (covariance + covariance.T) / 2)


def _columns(X: ArrayLike) -> np.ndarray:
    values = as_floats(X, "X")
    return as_samples(values.reshape(-1, 1) if values.ndim < 2 else values)
