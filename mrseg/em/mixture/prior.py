"""The conjugate prior of a Gaussian mixture: Dirichlet, and normal-inverse-Wishart."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrseg.em.checks import as_floats, as_shaped, check_positive_definite
from mrseg.em.mixture.components import (
    Components,
    density_of,
    gram,
    is_dense,
    log_determinants,
    outer,
)
from mrseg.em.mixture.data import Data
from mrseg.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class MixturePrior:
    """weights ~ Dirichlet(α), Σ ~ inverse-Wishart(Ψ, ν), and mean | Σ ~ N(m, Σ / κ).

    The defaults are weak and follow the data's unit. For "diag" and "spherical" the same density
    is restricted to those covariances; for "tied" there is one Σ.
    """

    weight_concentration: ArrayLike = 1.0  # α ≥ 1: one value, or (K,)
    mean: ArrayLike | None = None  # m: (d,) or (K, d). The data's mean by default
    mean_precision: float = 0.01  # κ: the number of samples that m is worth
    degrees_of_freedom: float | None = None  # ν: d + 2 by default
    covariance: ArrayLike | None = None  # Ψ: a number, (d,) or (d, d). Data's variances / K^(2/d)


class ScaledPrior(NamedTuple):
    """A prior in the fit's coordinates, with its counts as shares of the data."""

    extra_shares: np.ndarray  # (K,): α − 1
    means: np.ndarray  # (K, d)
    mean_share: float  # κ
    scatter: np.ndarray  # Ψ, in the layout of one covariance
    scatter_share: float  # the power of |Σ|^(−1/2) in the density

    @property
    def symmetric(self) -> bool:
        """Whether it says the same of every component."""
        return not (np.ptp(self.extra_shares) or np.ptp(self.means, axis=0).any())

    def log_density(self, components: Components) -> float:
        """For one sample, up to a constant."""
        whiteners = density_of(components).whiteners
        spread = self.scatter + self.mean_share * outer(
            components.means - self.means, whiteners.ndim == 3
        )
        return float(
            self.extra_shares @ np.log(np.maximum(components.weights, np.finfo(float).tiny))
            + self.scatter_share * log_determinants(whiteners).sum()
            - 0.5 * (gram(whiteners) * spread).sum()
        )


def scale_prior(prior: MixturePrior, data: Data, k: int, covariance_type: str) -> ScaledPrior:
    if not isinstance(prior, MixturePrior):
        raise InputError(f"prior must be a MixturePrior or None, not {prior!r}.")
    d = data.d
    concentration = _broadcast(prior.weight_concentration, "weight_concentration", (k,))
    if concentration.min() < 1:
        raise InputError("weight_concentration must be 1 or more, or the posterior has no maximum.")
    if not 0 <= prior.mean_precision < np.inf:
        raise InputError(f"mean_precision must be 0 or more, not {prior.mean_precision!r}.")
    freedom = d + 2 if prior.degrees_of_freedom is None else prior.degrees_of_freedom
    if not d - 1 < freedom < np.inf:
        raise InputError(f"degrees_of_freedom must be more than {d - 1}, not {freedom!r}.")
    mean = _broadcast(data.centre if prior.mean is None else prior.mean, "mean", (k, d))

    if prior.covariance is None:
        scatter = np.eye(d) / k ** (2 / d)
    else:
        scatter = as_floats(prior.covariance, "The prior's covariance")
        if scatter.ndim < 2:
            scatter = np.diag(_broadcast(scatter, "covariance", (d,)))
        check_positive_definite(
            as_shaped(scatter, "The prior's covariance", (d, d)), "The prior's covariance"
        )
        scatter = scatter / outer(data.scale, dense=True)
    sharing = k if covariance_type == "tied" else 1  # each holds its part of the one Wishart
    return ScaledPrior(
        extra_shares=(concentration - 1) / data.total,
        means=(mean - data.centre) / data.scale,
        mean_share=prior.mean_precision / data.total,
        scatter=(scatter if is_dense(covariance_type) else np.diag(scatter)) / sharing / data.total,
        scatter_share=((freedom + d + 1) / sharing + 1) / data.total,
    )


def _broadcast(values: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = as_floats(values, f"The prior's {name}")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"The prior's {name} has the shape {array.shape}, which does not fit {shape}."
        ) from None
