import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from mrseg import FitError, InputError
from mrseg.em import SurrogateError, check_surrogate, elbo, fit_gaussian, kl_to_posterior, posterior


@given(seed=st.integers(0, 10_000), k=st.integers(1, 6), size=st.sampled_from([0.1, 10, 2000]))
def test_elbo_and_kl_sum_to_the_log_likelihood(seed, k, size):
    rng = np.random.default_rng(seed)
    joint, weights = size * rng.normal(size=(20, k)), rng.integers(0, 4, 20) + np.eye(20)[0]
    q = rng.dirichlet(np.full(k, 0.3), 20)
    q[0] = np.eye(k)[0]
    truth = weights @ special.logsumexp(joint, axis=1)
    bound, gap = elbo(joint, q, weights), kl_to_posterior(joint, q, weights)
    assert bound + gap == pytest.approx(truth, abs=1e-8)
    assert gap > -1e-12
    exact, log_likelihood = posterior(joint, weights)
    assert exact == pytest.approx(special.softmax(joint, axis=1))
    assert log_likelihood == pytest.approx(truth) == elbo(joint, exact, weights)


def test_kl_of_one_observation_and_impossible_states():
    assert kl_to_posterior(np.log([0.1, 0.3]), [0.5, 0.5]) == pytest.approx(
        stats.entropy([0.5, 0.5], [0.25, 0.75])
    )
    assert elbo([[-1.0, -np.inf]], [[1, 0]]) == -1
    assert elbo([[-1.0, -np.inf]], [[0.5, 0.5]]) == -np.inf
    with pytest.raises(InputError, match="summing to 1"):
        elbo([[0.0, 0.0]], [[0.5, 0.6]])


@pytest.mark.parametrize("d", [1, 3])
def test_one_gaussian_matches_numpy_and_scipy(d):
    rng = np.random.default_rng(0)
    X, weights = 1e6 + rng.normal(size=(50, d)) @ rng.normal(size=(d, d)), rng.integers(0, 5, 50)
    gaussian = fit_gaussian(X, weights)
    repeated = np.repeat(X, weights, axis=0)
    assert gaussian.mean == pytest.approx(repeated.mean(axis=0), abs=1e-8)
    assert gaussian.covariance == pytest.approx(np.atleast_2d(np.cov(repeated.T, bias=True)))
    assert gaussian.log_density(X) == pytest.approx(stats.multivariate_normal(*gaussian).logpdf(X))


def test_a_gaussian_without_spread_has_no_density():
    with pytest.raises(FitError, match="singular"):
        fit_gaussian([2.0, 2.0]).log_density([2.0])


def tangent(x, at):
    return math.log(at) + (x - at) / at


def test_a_true_surrogate_passes_in_its_own_direction_only():
    check_surrogate(math.log, tangent, 2, minimize=True)
    with pytest.raises(SurrogateError, match="does not bound"):
        check_surrogate(math.log, tangent, 2)


def test_false_surrogates_are_caught():
    with pytest.raises(SurrogateError, match="does not touch"):
        check_surrogate(math.log, lambda x, at: tangent(x, at) + 0.01, 2.0, minimize=True)
    with pytest.raises(SurrogateError, match="does not bound"):  # the slope is off by 1%
        check_surrogate(math.log, lambda x, a: tangent(x, a) + (x - a) / 200, 2.0, minimize=True)
    with pytest.raises(SurrogateError, match="at 9"):
        check_surrogate(abs, lambda x, at: min(abs(x), 5), 1.0, [2, 9], minimize=True)
    with pytest.raises(InputError, match="no valid point"):
        check_surrogate(math.log, tangent, 2.0, [-1.0])
