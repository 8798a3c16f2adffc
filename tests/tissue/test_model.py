"""The parts of the tissue model, each against a naive reference or a known truth."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up_scans import folded_ball
from scipy import stats

from mrseg.em import run_em
from mrseg.image.lattice import Field
from mrseg.image.region import Region
from mrseg.tissue import neighbours, noise
from mrseg.tissue.classes import chain, from_priors
from mrseg.tissue.model import Parameters, TissueModel
from mrseg.tissue.partial_volume import LEVELS, Components, powers


def whole(shape, zooms=(1, 1, 1)):
    return Region(Field(np.ones(shape, bool), np.diag([*zooms, 1.0])))


def test_component_densities_match_scipy():
    rng = np.random.default_rng(0)
    means, roots = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3))
    covariances = roots @ roots.transpose(0, 2, 1) + np.eye(3)
    components, points = Components.of(2, [(0, 1)]), rng.normal(size=(3, 20))
    found = components.gaussians(means, covariances).coefficients @ powers(points)
    for row, shares, share_slopes, within in zip(
        found, components.shares, components.share_slopes, components.log_within, strict=True
    ):
        covariance = np.tensordot(shares, covariances, 1) + np.outer(
            share_slopes @ means, share_slopes @ means
        )
        expected = stats.multivariate_normal(shares @ means, covariance).logpdf(points.T)
        np.testing.assert_allclose(row, expected + within)


def test_the_levels_add_up_to_a_flat_density_even_without_noise():
    gaussians = Components.of(2, [(0, 1)]).gaussians(
        np.array([[0.0], [1]]), np.full((2, 1, 1), 1e-6)
    )
    inner = np.linspace(1.2 / LEVELS, 1 - 1.2 / LEVELS, 99)  # the outer levels fade into the pure
    density = np.exp(gaussians.coefficients[2:] @ powers(inner[None])).sum(0)
    np.testing.assert_allclose(density, 1, atol=0.02)


@given(st.integers(0, 999), st.integers(1, 3), st.booleans(), st.booleans())
def test_no_step_lowers_the_objective(seed, channels, with_priors, hold):
    rng, size = np.random.default_rng(seed), 600
    shares = rng.dirichlet([0.3] * 3, size).T
    means = rng.uniform(0.3, 1.6, (3, channels))
    functions = rng.normal(size=(2, size)).astype("f4")
    functions -= functions.mean(axis=1, keepdims=True)
    values = (means.T @ shares + rng.normal(0, 0.05, (channels, size))) * np.exp(0.1 * functions[0])
    names = ("a", "b", "c")
    classes = from_priors(names, shares.astype("f4")) if with_priors else chain(names, size)
    held = np.array([hold, False, False])
    model = TissueModel(
        classes, values.astype("f4"), classes.log_maps.values, functions, np.ones(2), held
    )
    start = Parameters(
        means - 0.9,
        np.tile(0.05 * np.eye(channels), (3, 1, 1)),
        np.zeros(len(classes.groups)),
        np.zeros((channels, 2)),
    )
    fit = run_em(model, start, tol=0, max_iter=15, slack=np.inf)
    assert np.diff(fit.trace).min() > -2e-5
    assert fit.trace[-1] > fit.trace[0] + 0.05
    assert np.array_equal(fit.params.means[0], start.means[0]) == hold


def test_mean_field_matches_a_loop_over_voxels():
    shape, zooms, smoothness = (3, 4, 5), (3, 1, 1), 0.7
    evidence = np.random.default_rng(0).dirichlet([1] * 3, shape).astype("f4")
    beliefs, expected = evidence.copy(), np.zeros_like(evidence)
    for _, colour, voxel in product(range(neighbours.SWEEPS), (1, 0), np.ndindex(shape)):
        if sum(voxel) % 2 != colour:
            continue
        expected[voxel] = 0
        for axis, step in product(range(3), (-1, 1)):
            other = tuple(place + step * (axis == i) for i, place in enumerate(voxel))
            if 0 <= other[axis] < shape[axis]:
                expected[voxel] += smoothness / zooms[axis] * beliefs[other]
        odds = evidence[voxel] * np.exp(expected[voxel])
        beliefs[voxel] = odds / odds.sum()
    flat = np.ascontiguousarray(evidence.reshape(-1, 3).T)
    found = neighbours.neighbour_field(flat, np.arange(60), whole(shape, zooms), smoothness)
    np.testing.assert_allclose(found.T.reshape(expected.shape), expected, atol=1e-4)


@pytest.mark.parametrize("sigma", [6.0, 12.0])
def test_noise_is_measured_and_filtered(sigma):
    shares = folded_ball()
    region = Region(Field(shares.sum(axis=0) > 0, np.eye(4)))
    clean = np.tensordot([30, 80, 115], shares, 1)[region.box][region.mask]
    noisy = (clean + np.random.default_rng(0).normal(0, sigma, clean.shape)).astype("f4")
    level = noise.noise_level(noisy, region)
    assert level == pytest.approx(sigma, rel=0.15)
    filtered = noise.denoise(noisy[None], region, np.array([level]))[0]
    assert np.std(filtered - clean) < 0.75 * sigma
