"""A mixture's parameters, and the algebra of its covariances.

Inside the fit every component has its own covariance, in one of two layouts: (K, d, d) for
"full" and "tied", or only the diagonals, (K, d), for "diag" and "spherical".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

COVARIANCE_TYPES = ("full", "tied", "diag", "spherical")


class Components(NamedTuple):
    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    # Symmetric square roots of the covariances. They keep twice the digits of a thin direction,
    # and acceleration cannot push their squares below 0.
    roots: np.ndarray

    def take(self, order: np.ndarray) -> Components:
        return Components(self.weights[order], self.means[order], self.roots[order])


class Density(NamedTuple):
    """log p(x, k) = peaks[k] − |whiteners[k] (x − means[k])|² / 2."""

    means: np.ndarray
    whiteners: np.ndarray
    peaks: np.ndarray

    def log_joint(self, points: np.ndarray) -> np.ndarray:
        """(d, n) -> (K, n). Accurate wherever the points lie, as it subtracts before it squares."""
        result = np.empty((len(self.means), points.shape[1]))
        for mean, whitener, row in zip(self.means, self.whiteners, result, strict=True):
            white = points - mean[:, None]
            if whitener.ndim == 1 or len(whitener) == 1:
                white *= whitener.reshape(-1, 1)
            else:
                white = whitener @ white
            np.einsum("ij,ij->j", white, white, out=row)
        result *= -0.5
        result += self.peaks[:, None]
        return result


def density_of(components: Components) -> Density:
    roots = components.roots
    whiteners = np.linalg.inv(roots) if roots.ndim == 3 else 1 / roots
    return whitened_density(components.weights, components.means, whiteners)


def whitened_density(weights: np.ndarray, means: np.ndarray, whiteners: np.ndarray) -> Density:
    log_weights = np.log(np.maximum(weights, np.finfo(float).tiny))
    peaks = log_weights + log_determinants(whiteners) - means.shape[1] / 2 * np.log(2 * np.pi)
    return Density(means, whiteners, peaks)


def is_dense(covariance_type: str) -> bool:
    return covariance_type in ("full", "tied")


def log_determinants(matrices: np.ndarray) -> np.ndarray:
    if matrices.ndim == 3:
        return np.linalg.slogdet(matrices)[1]
    return np.log(np.abs(matrices)).sum(axis=1)


def outer(vectors: np.ndarray, dense: bool) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :] if dense else vectors**2


def gram(factors: np.ndarray) -> np.ndarray:
    """F Fᵀ for each component's F."""
    return factors @ factors.swapaxes(1, 2) if factors.ndim == 3 else factors**2


def each(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One value for each component, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def roots_of(covariances: np.ndarray, floor: float = 0.0, power: float = 0.5) -> np.ndarray:
    """Raise to `power`, with no eigenvalue below `floor`.

    Clipping gives the exact maximum under that constraint, so unlike adding it keeps EM monotone.
    """
    if covariances.ndim == 2:
        return np.maximum(covariances, floor) ** power
    values, vectors = np.linalg.eigh(covariances)
    return (vectors * np.maximum(values, floor)[:, None, :] ** power) @ vectors.swapaxes(1, 2)


def principal_variances(roots: np.ndarray) -> np.ndarray:
    """(K, d): each component's variances along its own axes."""
    return (np.linalg.eigvalsh(roots) if roots.ndim == 3 else roots) ** 2


def public_shape(covariance_type: str, k: int, d: int) -> tuple[int, ...]:
    return {"full": (k, d, d), "tied": (d, d), "diag": (k, d), "spherical": (k,)}[covariance_type]


def to_public(matrices: np.ndarray, covariance_type: str) -> np.ndarray:
    """From the fit's layout to scikit-learn's."""
    if covariance_type == "tied":
        return matrices[0]
    return matrices[:, 0] if covariance_type == "spherical" else matrices


def from_public(matrices: np.ndarray, covariance_type: str, k: int, d: int) -> np.ndarray:
    if covariance_type == "tied":
        return np.repeat(matrices[None], k, axis=0)
    return np.repeat(matrices[:, None], d, axis=1) if covariance_type == "spherical" else matrices
