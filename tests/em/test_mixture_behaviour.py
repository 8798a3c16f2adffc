"""The mixture's invariants, and what it does with hard data and bad input."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn.exceptions
from em.blobs import TYPES, blobs, full_covariances, start_for
from hypothesis import given
from hypothesis import strategies as st

from mrseg import FitError, InputError
from mrseg.em import (
    ConvergenceWarning,
    GaussianMixture,
    MixturePrior,
    NotFittedError,
    select_mixture,
)

pytestmark = pytest.mark.filterwarnings("error")

seeds = st.integers(0, 10_000)
cases = {
    "seed": seeds,
    "k": st.integers(1, 4),
    "d": st.integers(1, 3),
    "kind": st.sampled_from(TYPES),
}
inits = st.sampled_from(["kmeans", "k-means++", "random", "random_from_data"])


def quietly(X, k, weights=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return GaussianMixture(k, **{"tol": 0, "max_iter": 12, **options}).fit(
            X, sample_weight=weights
        )


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("mode", ["plain", "weighted", "prior", "weights", "means", "covariances"])
@given(**cases)
def test_the_objective_never_falls(mode, accelerate, seed, k, d, kind):
    X, _ = blobs(k, d, n=60, apart=1.5, seed=seed)
    options = {
        "plain": {},
        "weighted": {"weights": np.random.default_rng(seed).exponential(size=60)},
        "prior": {"prior": MixturePrior(weight_concentration=2, mean_precision=1)},
    }.get(mode, {"fixed": [mode], **start_for(X, k, kind)})
    fitted = quietly(X, k, covariance_type=kind, accelerate=accelerate, **options)
    assert len(fitted.trace_) == 13
    assert np.diff(fitted.trace_).min() > -1e-9
    if mode != "prior":
        assert fitted.trace_[-1] == pytest.approx(fitted.score(X, None, options.get("weights")))


@given(**cases, power=st.floats(-30, 30), init=inits, prior=st.sampled_from([None, MixturePrior()]))
def test_no_dependence_on_scale_shift_or_row_order(seed, k, d, kind, power, init, prior):
    X, _ = blobs(k, d, apart=2, seed=seed)
    rng = np.random.default_rng(seed)
    scale = 10**power * (1 if kind == "spherical" else 10 ** rng.uniform(-4, 4, d)) * np.ones(d)
    shift = 1e3 * scale * rng.normal(size=d)
    options = {"covariance_type": kind, "init_params": init, "prior": prior}
    plain, moved = (
        quietly(X, k, **options),
        quietly(rng.permutation(X * scale + shift), k, **options),
    )
    assert moved.weights_ == pytest.approx(plain.weights_, abs=1e-7)
    assert (moved.means_ - shift) / scale == pytest.approx(plain.means_, abs=1e-7)
    covariances = full_covariances(moved) / np.outer(scale, scale)
    assert covariances == pytest.approx(full_covariances(plain), abs=1e-7)
    assert np.all(np.diff(plain.means_[:, 0]) >= 0)


@given(seed=seeds, unit=st.sampled_from([1e-7, 0.1, 3.0, 1e7]), k=st.integers(2, 5))
def test_ties_among_whole_numbers_break_alike_in_any_unit(seed, unit, k):
    X = np.random.default_rng(seed).integers(0, 30, size=(200, 1)).astype(float)
    assert quietly(X * unit, k).means_ / unit == pytest.approx(quietly(X, k).means_)


@given(**cases, n=st.sampled_from([80, 9000]))
def test_weights_are_repeats(seed, k, d, kind, n):
    X, _ = blobs(k, d, n=n, apart=2, seed=seed)
    counts = np.random.default_rng(seed).integers(0, 4, n)
    weighted = quietly(X, k, counts, covariance_type=kind)
    repeated = quietly(np.repeat(X, counts, axis=0), k, covariance_type=kind)
    assert weighted.means_ == pytest.approx(repeated.means_, abs=1e-7)
    assert weighted.covariances_ == pytest.approx(repeated.covariances_, abs=1e-7)


@pytest.mark.parametrize("accelerate", [False, True])
@given(**cases, n=st.integers(1, 25), levels=st.integers(1, 4), init=inits)
def test_degenerate_data_give_numbers_or_a_clear_error(
    accelerate, seed, k, d, kind, n, levels, init
):
    X = np.random.default_rng(seed).integers(levels, size=(n, d))
    options = {
        "covariance_type": kind,
        "accelerate": accelerate,
        "init_params": init,
        "max_iter": 30,
    }
    if len(np.unique(X, axis=0)) < k:
        with pytest.raises((FitError, InputError), match="fewer"):
            quietly(X, k, **options)
        return
    fitted = quietly(X, k, **options)
    assert np.isfinite(fitted.score_samples(X)).all()
    assert fitted.predict_proba(X).sum(axis=1) == pytest.approx(1)
    assert np.diff(fitted.trace_).min() > -1e-6


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("whole", [False, True])
def test_a_component_started_far_from_all_points_is_brought_back(kind, whole):
    X, _ = blobs(2, 2)
    start = {**(start_for(X, 2, kind) if whole else {}), "means_init": [[3, 3], [1e4, 1e4]]}
    fitted = GaussianMixture(2, covariance_type=kind, tol=1e-6, **start).fit(X)
    assert np.sort(fitted.means_[:, 0]) == pytest.approx([0, 7], abs=0.3)


def test_a_collapse_is_reported_and_a_prior_prevents_it():
    X = np.append(blobs(1, 1)[0], np.full((50, 1), 9.0), axis=0)
    with pytest.warns(ConvergenceWarning, match=r"\[1\] collapsed"):
        fitted = GaussianMixture(2).fit(X)
    assert fitted.collapsed_.tolist() == [False, True]
    assert fitted.weights_ == pytest.approx([6 / 7, 1 / 7])
    assert not GaussianMixture(2, prior=MixturePrior()).fit(X).collapsed_.any()


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("far", [1e4, 1e9])
def test_a_wild_outlier_does_not_blur_the_clusters(d, far):
    X, labels = blobs(2, d)
    fitted = quietly(np.append(X, np.full((1, d), far), axis=0), 3)
    assert fitted.collapsed_.tolist() == [False, False, True]
    for k in 0, 1:
        assert np.diag(fitted.covariances_[k]) == pytest.approx(
            X[labels == k].var(axis=0), rel=0.02
        )


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("apart", [1e5, 1e8])
def test_narrow_clusters_far_apart_keep_their_widths(kind, apart):
    near, far = (
        GaussianMixture(2, covariance_type=kind).fit(blobs(2, 2, apart=a)[0]) for a in (50, apart)
    )
    assert far.covariances_ == pytest.approx(near.covariances_, abs=1e-5)


def test_noise_features_do_not_hide_the_clusters():
    rng = np.random.default_rng(0)
    labels = np.arange(900) % 3
    X = rng.normal(size=(900, 6))
    X[:, 0] += 8 * labels
    assert np.array_equal(GaussianMixture(3).fit_predict(X), labels)


def test_more_starts_never_do_worse():
    X = np.random.default_rng(1).uniform(size=(300, 2))
    scores = [quietly(X, 6, n_init=n, init_params="random_from_data").score(X) for n in (1, 3, 9)]
    assert scores == sorted(scores) and scores[0] < scores[-1]


@pytest.mark.parametrize("kind", TYPES)
def test_a_warm_start_carries_on(kind):
    X, _ = blobs(3, 2, apart=2)
    twice = quietly(X, 3, covariance_type=kind, warm_start=True).fit(X)
    assert twice.means_ == pytest.approx(quietly(X, 3, covariance_type=kind, max_iter=24).means_)


def test_warnings_and_errors_are_scikit_learns_too():
    with pytest.warns(sklearn.exceptions.ConvergenceWarning, match="did not converge"):
        assert not GaussianMixture(2, max_iter=2, tol=1e-9).fit(blobs(2, 1, apart=1)[0]).converged_
    with pytest.raises(sklearn.exceptions.NotFittedError) as caught:
        GaussianMixture().sample()
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), NotFittedError)


def test_swapped_columns_are_refused():
    frame = pd.DataFrame(blobs(2, 2)[0], columns=["a", "b"])
    with pytest.raises(InputError, match="feature names"):
        GaussianMixture(2).fit(frame).predict(frame[["b", "a"]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_components": 0}, "n_components"),
        ({"covariance_type": "round"}, "covariance_type"),
        ({"init_params": "best"}, "init_params"),
        ({"reg_covar": -1}, "reg_covar"),
        ({"random_state": "a"}, "random_state"),
        ({"weights_init": [0.5, 0.6]}, "sum to 1"),
        ({"means_init": [0, 1]}, r"shape \(2, 1\)"),
        ({"precisions_init": [[[1]], [[-1]]]}, "positive-definite"),
        ({"fixed": ["means"]}, "means_init"),
        ({"fixed": ["mean"]}, "may name"),
        ({"fixed": {"means": [2]}, "means_init": [[0], [1]]}, "from 0 to 1"),
        ({"prior": MixturePrior(weight_concentration=0.5)}, "1 or more"),
        ({"prior": MixturePrior(mean=[1, 2, 3])}, "shape"),
    ],
)
def test_impossible_options(options, cause):
    with pytest.raises(InputError, match=cause):
        GaussianMixture(**{"n_components": 2, **options}).fit(blobs(2, 1)[0])


def test_impossible_data():
    X, _ = blobs(2, 1)
    with pytest.raises(InputError, match="negative"):
        GaussianMixture().fit(X, sample_weight=X[:, 0])
    with pytest.raises(InputError, match="unit"):
        GaussianMixture().fit(X * 1e200)
    with pytest.raises(InputError, match="Give counts"):
        select_mixture(X, sample_weight=np.full(300, 1 / 300))
    with pytest.raises(FitError, match="only 2 distinct"):
        select_mixture(X > 3, [3, 4])
