"""Discrete latent variables: the exact posterior, and how far any other q falls short of it.

Each function takes `log_joint[i, k]` = log p(x_i, z_i = k), of shape (n, K), or (K,) for one
observation. For every q, `elbo + kl_to_posterior` is the log-likelihood.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mrseg.em.checks import as_shaped, as_weights
from mrseg.errors import InputError


def posterior(
    log_joint: ArrayLike, sample_weight: ArrayLike | None = None
) -> tuple[np.ndarray, float]:
    """p(z | x) and the log-likelihood: a whole E-step.

    >>> q, log_likelihood = posterior(np.log([[0.1, 0.3]]))
    >>> q.round(3), round(float(np.exp(log_likelihood)), 3)
    (array([[0.25, 0.75]]), 0.4)
    """
    joint = np.asarray(log_joint, dtype=float)
    evidence = _log_evidence(joint)
    with np.errstate(invalid="ignore"):  # an impossible observation has no posterior
        return np.exp(joint - evidence), _total(evidence, sample_weight)


def elbo(log_joint: ArrayLike, q: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
    """The evidence lower bound, E_q[log p(x, z) − log q(z)]."""
    return _total(_expected_log_ratio(np.asarray(log_joint, dtype=float), q), sample_weight)


def kl_to_posterior(
    log_joint: ArrayLike, q: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    """KL(q || p(z | x)), summed over the observations."""
    joint = np.asarray(log_joint, dtype=float)
    return -_total(_expected_log_ratio(joint - _log_evidence(joint), q), sample_weight)


def _log_evidence(joint: np.ndarray) -> np.ndarray:
    peak = joint.max(axis=-1, keepdims=True)
    peak[~np.isfinite(peak)] = 0
    with np.errstate(divide="ignore"):
        return peak + np.log(np.exp(joint - peak).sum(axis=-1, keepdims=True))


def _expected_log_ratio(log_p: np.ndarray, q: ArrayLike) -> np.ndarray:
    shares = as_shaped(q, "q", log_p.shape)
    if (shares < 0).any() or not np.allclose(shares.sum(axis=-1), 1, atol=1e-6):
        raise InputError("Each row of q must be probabilities: not negative, and summing to 1.")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(shares > 0, shares * (log_p - np.log(shares)), 0).sum(axis=-1)


def _total(terms: np.ndarray, sample_weight: ArrayLike | None) -> float:
    terms = np.ravel(terms)
    weights = as_weights(sample_weight, len(terms))
    return float(terms.sum() if weights is None else weights[weights > 0] @ terms[weights > 0])
