"""The mixture against things that are independent of it."""

import numpy as np
import pytest
from em.blobs import TYPES, blobs, full_covariances, start_for
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.mixture import GaussianMixture as Theirs
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mrseg.em import GaussianMixture, MixturePrior, select_mixture


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("k", range(1, 7))
def test_matches_a_naive_em(k, d):
    X, _ = blobs(k, d, apart=2)
    start = start_for(X, k, "full")
    weights, means = start["weights_init"], start["means_init"]
    covariances, trace = np.linalg.inv(start["precisions_init"]), []
    for _ in range(10):
        parts = zip(weights, means, covariances, strict=True)
        joint = np.array([w * stats.multivariate_normal(m, c).pdf(X) for w, m, c in parts])
        trace.append(np.log(joint.sum(axis=0)).mean())
        shares = joint / joint.sum(axis=0)
        weights = shares.mean(axis=1)
        means = np.array([np.average(X, axis=0, weights=share) for share in shares])
        covariances = np.array([np.cov(X.T, aweights=share, bias=True) for share in shares])
    ours = GaussianMixture(k, tol=0, max_iter=10, **start).fit(X)
    assert ours.n_iter_ == 10 and not ours.converged_
    assert ours.trace_[:-1] == pytest.approx(trace, abs=1e-10)
    assert ours.weights_ == pytest.approx(weights, abs=1e-9)
    assert ours.means_ == pytest.approx(means, abs=1e-9)
    assert ours.covariances_.ravel() == pytest.approx(covariances.ravel(), abs=1e-9)


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize(
    ("d", "n", "apart", "reg_covar"),
    [(1, 300, 2, 1e-6), (3, 20_000, 2, 0), (3, 300, 2, 0.5), (20, 3000, 2, 1e-6), (2, 300, 2e3, 0)],
)
def test_matches_scikit_learn_from_the_same_start(kind, d, n, apart, reg_covar):
    X, _ = blobs(3, d, n=n, apart=apart)
    options = {"covariance_type": kind, "reg_covar": reg_covar, **start_for(X, 3, kind)}
    ours, theirs = GaussianMixture(3, **options).fit(X), Theirs(3, **options).fit(X)
    fitted = "weights means covariances precisions precisions_cholesky lower_bound n_iter converged"
    for name in fitted.split():
        assert getattr(ours, f"{name}_") == pytest.approx(getattr(theirs, f"{name}_"), abs=1e-7)
    for method in "predict", "predict_proba", "score_samples", "score", "bic", "aic":
        assert getattr(ours, method)(X[:99]) == pytest.approx(
            getattr(theirs, method)(X[:99]), abs=1e-5
        )


def test_a_far_point_does_not_underflow():
    X = np.append(blobs(2, 1)[0], [[400.0]], axis=0)
    start = {
        "weights_init": [0.5, 0.5],
        "means_init": [[0], [5]],
        "precisions_init": [[[1]], [[1]]],
    }
    ours, theirs = (kind(2, reg_covar=0.1, **start).fit(X) for kind in (GaussianMixture, Theirs))
    assert ours.lower_bounds_ == pytest.approx(theirs.lower_bounds_)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", TYPES)
def test_passes_the_estimator_checks(kind):
    results = check_estimator(GaussianMixture(2, covariance_type=kind), on_fail=None)
    assert len(results) > 40
    assert {r["check_name"] for r in results if r["status"] != "passed"} <= {
        "check_array_api_input"
    }


def test_works_in_a_pipeline_and_a_grid_search():
    X, _ = blobs(3, 2)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), GaussianMixture()),
        {"gaussianmixture__n_components": [1, 2, 3]},
        cv=KFold(3),
    )
    assert search.fit(X).best_params_ == {"gaussianmixture__n_components": 3}


@pytest.mark.parametrize("init", ["kmeans", "k-means++", "random", "random_from_data"])
def test_recovers_known_parameters(init):
    rng = np.random.default_rng(0)
    weights, means = [0.2, 0.5, 0.3], [[-4, 0], [0, 3], [3, -1]]
    covariances = [[[1, 0.5], [0.5, 1]], [[0.5, 0], [0, 2]], [[2, -0.8], [-0.8, 1]]]
    parts = zip(weights, means, covariances, strict=True)
    X = np.concatenate([rng.multivariate_normal(m, c, int(20_000 * w)) for w, m, c in parts])
    fitted = GaussianMixture(3, init_params=init, n_init=3, tol=1e-9, max_iter=999, accelerate=True)
    fitted.fit(X)
    assert fitted.weights_ == pytest.approx(weights, abs=0.01)
    assert fitted.means_ == pytest.approx(np.array(means), abs=0.06)
    assert fitted.covariances_ == pytest.approx(np.array(covariances), abs=0.1)


@pytest.mark.parametrize("kind", TYPES)
def test_samples_follow_the_fit(kind):
    fitted = GaussianMixture(2, covariance_type=kind).fit(blobs(2, 2)[0] * [1, 3])
    X, labels = fitted.sample(60_000)
    for k, covariance in enumerate(full_covariances(fitted)):
        assert np.mean(labels == k) == pytest.approx(fitted.weights_[k], abs=0.01)
        assert X[labels == k].mean(axis=0) == pytest.approx(fitted.means_[k], abs=0.1)
        assert np.cov(X[labels == k].T) == pytest.approx(covariance, rel=0.05, abs=0.1)


@pytest.mark.parametrize("kind", TYPES)
def test_a_prior_gives_the_mode_of_scipys_posterior(kind):
    X, _ = blobs(2, 2, n=30)
    alpha, centre, kappa, nu, psi = [3, 6], [1, -1], 2.0, 5, np.array([[4, 1], [1, 2.0]])
    prior = MixturePrior(
        weight_concentration=alpha,
        mean=centre,
        mean_precision=kappa,
        degrees_of_freedom=nu,
        covariance=psi,
    )
    fitted = GaussianMixture(2, covariance_type=kind, prior=prior, tol=1e-14, max_iter=999).fit(X)

    def log_posterior(move):
        weights = special.softmax(np.log(fitted.weights_) + move[:2])
        means, stretch = fitted.means_ + move[2:6].reshape(2, 2), move[6:].reshape(2, 2, 2)
        stretch = (
            np.eye(2)
            + {
                "full": stretch,
                "tied": stretch[[0, 0]],
                "diag": stretch * np.eye(2),
                "spherical": stretch[:, :1, :1] * np.eye(2),
            }[kind]
        )
        covariances = stretch @ full_covariances(fitted) @ stretch.swapaxes(1, 2)
        parts = list(zip(weights, means, covariances, strict=True))
        return (
            np.log(sum(w * stats.multivariate_normal(m, c).pdf(X) for w, m, c in parts)).sum()
            + stats.dirichlet(alpha).logpdf(weights)
            + sum(stats.multivariate_normal(centre, c / kappa).logpdf(m) for _, m, c in parts)
            + sum(map(stats.invwishart(nu, psi).logpdf, covariances[: 1 if kind == "tied" else 2]))
        )

    assert np.abs(optimize.approx_fprime(np.zeros(14), log_posterior, 1e-7)).max() < 1e-3


def test_fixed_parameters_stay_and_the_rest_are_optimal():
    x = blobs(3, 1, apart=3)[0]
    fitted = GaussianMixture(
        3,
        weights_init=[0.2, 0.4, 0.4],
        means_init=[[0.5], [3], [6]],
        precisions_init=np.full((3, 1, 1), 0.8),
        fixed={"weights": [0], "means": [0], "covariances": [0, 1]},
        tol=1e-14,
        max_iter=5000,
        accelerate=True,
    ).fit(x)

    def loss(free):
        share, *means, variance = free
        densities = stats.norm.pdf(x, [0.5, *means], np.sqrt([1.25, 1.25, variance]))
        return -np.log(densities @ [0.2, share, 0.8 - share]).sum()

    best = optimize.minimize(loss, [0.4, 3, 6, 1], method="Nelder-Mead", tol=1e-9)
    assert fitted.weights_ == pytest.approx([0.2, best.x[0], 0.8 - best.x[0]], abs=1e-5)
    assert fitted.means_.ravel() == pytest.approx([0.5, *best.x[1:3]], abs=1e-5)
    assert fitted.covariances_.ravel() == pytest.approx([1.25, 1.25, best.x[3]], abs=1e-5)
    assert fitted.aic(x) == pytest.approx(2 * best.fun + 2 * 4)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_bic_finds_the_true_number(k):
    X, _ = blobs(k, 2, n=600)
    best = select_mixture(X, range(1, 7))
    assert best.n_components == k
    assert best.bics_[k] == pytest.approx(
        Theirs(k, tol=1e-7, random_state=0).fit(X).bic(X), abs=0.01
    )


def test_bic_counts_weights_as_repeats_and_is_not_fooled_by_spikes():
    x = blobs(2, 1, n=4000, apart=6)[0].round()
    values, counts = np.unique(x, return_counts=True)
    weighted = select_mixture(values[:, None], range(1, 30), sample_weight=counts)
    assert weighted.n_components == 2
    assert weighted.bics_[2] == pytest.approx(select_mixture(x, [2]).bic(x))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("max_iter", [1, 2, 100])
def test_warm_starts_converge_when_scikit_learns_do(kind, max_iter):
    X = 1.5 * blobs(3, 2, apart=2)[0]
    options = {"covariance_type": kind, "reg_covar": 1e-6, "warm_start": True, "max_iter": max_iter}
    ours, theirs = (c(3, **options, **start_for(X, 3, kind)) for c in (GaussianMixture, Theirs))
    for _ in range(30):
        ours.fit(X), theirs.fit(X)
        assert (ours.converged_, ours.n_iter_) == (theirs.converged_, theirs.n_iter_)
        assert ours.lower_bound_ == pytest.approx(theirs.lower_bound_, abs=1e-7)
    assert ours.converged_


@pytest.mark.parametrize("mixture", [GaussianMixture, Theirs])
def test_without_a_seed_numpys_global_one_is_obeyed(mixture):
    X, _ = blobs(3, 2)
    unfitted = mixture(3, init_params="random", max_iter=0, random_state=None)

    def draw(seed=None):
        if seed is not None:
            np.random.seed(seed)
        return np.append(unfitted.fit(X).means_, unfitted.sample(2)[0])

    first, following, again = draw(1), draw(), draw(1)
    assert np.array_equal(first, again) and np.all(first != following)


def test_a_priors_fields_are_parameters_as_a_nested_estimators_are():
    prior = MixturePrior(weight_concentration=2)
    ours, theirs = GaussianMixture(2, prior=prior), GridSearchCV(Theirs(), {})
    for outer, name, field, new in [
        (ours, "prior", "mean_precision", MixturePrior()),
        (theirs, "estimator", "tol", Theirs()),
    ]:
        key = f"{name}__{field}"
        assert outer.set_params(**{key: 3.0}) is outer
        assert clone(outer).get_params()[key] == 3.0 and key not in outer.get_params(deep=False)
        assert outer.set_params(**{key: 4.0, name: new}).get_params()[key] == 4.0
        assert outer.set_params(**outer.get_params()).get_params()[key] == 4.0
        with pytest.raises(ValueError, match="Invalid parameter 'other'"):
            outer.set_params(**{f"{name}__other": 1})
    assert prior.mean_precision == 0.01
    with pytest.raises(ValueError, match="Set prior itself"):
        GaussianMixture().set_params(prior__mean=0)

    grid = {"prior__mean_precision": [1e4, 0.01]}
    search = GridSearchCV(GaussianMixture(2, prior=prior), grid, cv=KFold(3)).fit(blobs(2, 2)[0])
    assert search.best_params_ == {"prior__mean_precision": 0.01}
