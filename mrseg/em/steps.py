"""Parts from which to build a model's steps: the posterior over classes, and a Gaussian's fit.

`log_joint[i, k]` is log p(x_i, z_i = k), of shape (n, K), or (K,) for one observation.
For every q, `elbo + kl_to_posterior` is the log-likelihood.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrseg.em.checks import as_floats, as_samples, as_shaped, as_weights
from mrseg.errors import FitError, InputError


def posterior(
    log_joint: ArrayLike, sample_weight: ArrayLike | None = None
) -> tuple[np.ndarray, float]:
    """Compute p(z | x) and the log-likelihood, which is a whole E-step.

    Parameters
    ----------
    log_joint
        log p(x_i, z_i = k), of shape (n, K), or (K,) for one observation.
    sample_weight
        (n,) weights. A weight of w counts as w copies of its row.

    Returns
    -------
    responsibilities
        ndarray: Each class's posterior, in the shape of `log_joint`.
    log_likelihood
        float: In nats, summed over the observations.

    Examples
    --------
    >>> q, log_likelihood = posterior(np.log([[0.1, 0.3]]))
    >>> q.round(3), round(float(np.exp(log_likelihood)), 3)
    (array([[0.25, 0.75]]), 0.4)
    """
    joint = np.asarray(log_joint, dtype=float)
    evidence = _log_evidence(joint)
    with np.errstate(invalid="ignore"):  # an impossible observation has no posterior
        return np.exp(joint - evidence), _total(evidence, sample_weight)


def elbo(log_joint: ArrayLike, q: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
    """Compute the evidence lower bound, E_q[log p(x, z) − log q(z)].

    Parameters
    ----------
    log_joint
        log p(x_i, z_i = k), of shape (n, K), or (K,) for one observation.
    q
        Probabilities of the classes, in the shape of `log_joint`. Each row sums to 1.
    sample_weight
        (n,) weights. A weight of w counts as w copies of its row.

    Returns
    -------
    float
        In nats, summed over the observations.
    """
    return _total(_expected_log_ratio(np.asarray(log_joint, dtype=float), q), sample_weight)


def kl_to_posterior(
    log_joint: ArrayLike, q: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    """Compute KL(q || p(z | x)), by which the ELBO falls short of the log-likelihood.

    Parameters
    ----------
    log_joint
        log p(x_i, z_i = k), of shape (n, K), or (K,) for one observation.
    q
        Probabilities of the classes, in the shape of `log_joint`. Each row sums to 1.
    sample_weight
        (n,) weights. A weight of w counts as w copies of its row.

    Returns
    -------
    float
        In nats, summed over the observations.
    """
    joint = np.asarray(log_joint, dtype=float)
    return -_total(_expected_log_ratio(joint - _log_evidence(joint), q), sample_weight)


def _log_evidence(joint: np.ndarray) -> np.ndarray:
    peak = joint.max(axis=-1, keepdims=True)
    peak[~np.isfinite(peak)] = 0
    with np.errstate(divide="ignore"):
        return peak + np.log(np.exp(joint - peak).sum(axis=-1, keepdims=True))


def _expected_log_ratio(log_p: np.ndarray, q: ArrayLike) -> np.ndarray:
    responsibilities = as_shaped(q, "q", log_p.shape)
    if (responsibilities < 0).any() or not np.allclose(responsibilities.sum(axis=-1), 1, atol=1e-6):
        raise InputError("Each row of q must be probabilities: not negative, and summing to 1.")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            responsibilities > 0, responsibilities * (log_p - np.log(responsibilities)), 0
        ).sum(axis=-1)


def _total(terms: np.ndarray, sample_weight: ArrayLike | None) -> float:
    terms = np.ravel(terms)
    weights = as_weights(sample_weight, len(terms))
    return float(terms.sum() if weights is None else weights[weights > 0] @ terms[weights > 0])


class Gaussian(NamedTuple):
    mean: np.ndarray  # (d,)
    covariance: np.ndarray  # (d, d)

    def log_density(self, X: ArrayLike) -> np.ndarray:
        """Compute the logarithm of the Gaussian's density.

        Parameters
        ----------
        X
            (n, d) points, or (n,) if d is 1.

        Returns
        -------
        ndarray
            (n,) natural logarithms.
        """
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
    """Fit a Gaussian to weighted samples by maximum likelihood.

    Parameters
    ----------
    X
        (n, d) or (n,) samples.
    sample_weight
        (n,) weights. A weight of w counts as w copies of its row.

    Returns
    -------
    Gaussian
        The (d,) mean, and the (d, d) covariance, which is divided by n and not n − 1.

    Examples
    --------
    >>> fit_gaussian([0.0, 4.0], sample_weight=[3, 1])
    Gaussian(mean=array([1.]), covariance=array([[3.]]))
    """
    samples = _columns(X)
    weights = as_weights(sample_weight, len(samples))
    proportions = (
        np.full(len(samples), 1 / len(samples)) if weights is None else weights / weights.sum()
    )
    mean = proportions @ samples
    centred = samples - mean
    covariance = (centred.T * proportions) @ centred
    return Gaussian(mean, (covariance + covariance.T) / 2)


def _columns(X: ArrayLike) -> np.ndarray:
    values = as_floats(X, "X")
    return as_samples(values.reshape(-1, 1) if values.ndim < 2 else values)
