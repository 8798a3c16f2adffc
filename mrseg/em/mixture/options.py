"""Checks of a GaussianMixture's options, and their translation into a model and a start."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Protocol

import numpy as np

from mrseg.em.checks import as_shaped, check_count, check_positive_definite
from mrseg.em.mixture.components import (
    COVARIANCE_TYPES,
    from_public,
    is_dense,
    outer,
    public_shape,
    roots_of,
)
from mrseg.em.mixture.data import Data
from mrseg.em.mixture.model import VARIANCE_FLOOR, Held, MixtureModel
from mrseg.em.mixture.prior import scale_prior
from mrseg.em.mixture.starts import INIT_PARAMS, Given
from mrseg.errors import InputError

_START_OF = {"weights": "weights_init", "means": "means_init", "covariances": "precisions_init"}


class Options(Protocol):
    """A GaussianMixture, as far as its model is built from it. The values are not yet checked."""

    n_components: int
    covariance_type: Any
    tol: float
    reg_covar: float | None
    prior: Any
    fixed: Any


def check_options(mixture: Options) -> None:
    for name, least in ("n_components", 1), ("n_init", 1), ("max_iter", 0), ("verbose_interval", 1):
        check_count(name, getattr(mixture, name), least)
    for name, value in ("tol", mixture.tol), ("reg_covar", mixture.reg_covar or 0):
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"{name} must be 0 or a positive number, not {value!r}.")
    for name, choices in ("covariance_type", COVARIANCE_TYPES), ("init_params", INIT_PARAMS):
        choice = getattr(mixture, name)
        if not isinstance(choice, str) or choice not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {choice!r}.")


def generator(random_state: Any) -> np.random.Generator:
    if random_state is None:  # so that np.random.seed is obeyed
        random_state = np.random.randint(2**31 - 1)
    elif isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise InputError(
            f"random_state must be a seed of 0 or more, a generator or None, not {random_state!r}."
        ) from None


def build_model(mixture: Options, data: Data) -> MixtureModel:
    kind, prior = mixture.covariance_type, mixture.prior
    ridge = (mixture.reg_covar or 0.0) / data.scale**2
    return MixtureModel(
        data=data,
        covariance_type=kind,
        held=held_parameters(mixture),
        prior=None if prior is None else scale_prior(prior, data, mixture.n_components, kind),
        ridge=ridge,
        floor=min(VARIANCE_FLOOR, ridge.min() / 4) if ridge.any() else VARIANCE_FLOOR,
    )


def held_parameters(mixture: Options) -> Held:
    k, fixed = mixture.n_components, mixture.fixed or ()
    held = {name: np.zeros(k, dtype=bool) for name in _START_OF}
    for name in [fixed] if isinstance(fixed, str) else fixed:
        if name not in held:
            raise InputError(f"fixed may name {', '.join(held)}, not {name!r}.")
        if getattr(mixture, _START_OF[name]) is None:
            raise InputError(f"To hold the {name} fixed, give their values as {_START_OF[name]}.")
        which = fixed[name] if isinstance(fixed, Mapping) else range(k)
        try:
            held[name][np.arange(k)[np.atleast_1d(which).tolist()]] = True
        except IndexError:
            raise InputError(
                f"fixed[{name!r}] must list components from 0 to {k - 1}, not {which!r}."
            ) from None
    if mixture.covariance_type == "tied" and 0 < held["covariances"].sum() < k:
        raise InputError("A tied covariance is fixed for all components or for none.")
    return Held(**held)


def given_start(mixture: Options, data: Data, weights: Any, means: Any, precisions: Any) -> Given:
    k, d, kind = mixture.n_components, data.d, mixture.covariance_type
    if weights is not None:
        weights = as_shaped(weights, "weights_init", (k,))
        if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
            raise InputError(f"weights_init must not be negative, and must sum to 1: {weights}.")
        weights = weights / weights.sum()
    if means is not None:
        means = (as_shaped(means, "means_init", (k, d)) - data.centre) / data.scale
    if precisions is None:
        return Given(weights, means, None)
    precisions = as_shaped(precisions, "precisions_init", public_shape(kind, k, d))
    if is_dense(kind):
        check_positive_definite(precisions, "precisions_init")
    elif precisions.min() <= 0:
        raise InputError("precisions_init must be positive.")
    precisions = from_public(precisions, kind, k, d) * outer(data.scale, is_dense(kind))
    return Given(weights, means, roots_of(precisions, np.finfo(float).tiny, power=-0.5))
