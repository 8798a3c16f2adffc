import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.mixture import GaussianMixture

from mrseg import InputError
from mrseg.em import check_surrogate
from mrseg.examples import clustering, lines, mixing_weight, ranking, variance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_the_variance_path():
    path = variance.fit(2.0, noise_variance=1.0, start=1.0).path
    assert path[:8] == pytest.approx([1, 1.5, 2.04, 2.472, 2.740, 2.880, 2.946, 2.976], abs=1e-3)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("start", [None, 1e-12, 1e-5, 1.0, 1e6])
@pytest.mark.parametrize(
    ("x", "noise"),
    [(2.0, 1), (0.5, 1), (0.0, 1), (1.0, 1), (1.05, 1), ([3, -1, 0.2], 2), (3e3, 1e6)],
)
def test_the_variance_limit(x, noise, start, accelerate):
    fit = variance.fit(x, noise_variance=noise, start=start, accelerate=accelerate)
    assert fit.converged
    limit = max(np.mean(np.square(x)) - noise, 0)
    assert fit.params == pytest.approx(limit, abs=(1e-5 if x != 1 else 1e-3) * noise)
    assert fit.objective == pytest.approx(stats.norm(0, np.sqrt(limit + noise)).logpdf(x).sum())


@given(anchor=st.floats(0.02, 0.98))
def test_the_bounds_touch_and_lie_below(anchor):
    signal = variance.SignalVariance([2.0, -0.3], 1.0)
    check_surrogate(signal.log_likelihood, signal.surrogate, 5 * anchor, np.geomspace(0.01, 50, 30))
    weight = mixing_weight.MixingWeight(mixing_weight.simulate(50))
    check_surrogate(weight.log_likelihood, weight.surrogate, anchor, np.linspace(0.01, 0.99, 30))


def test_the_mixing_weight_is_the_most_likely():
    x = mixing_weight.simulate(5000)
    first, second = stats.norm(-1, 0.5).pdf(x), stats.norm(1.5, 1.3).pdf(x)
    best = optimize.brentq(
        lambda a: np.sum((first - second) / (a * first + (1 - a) * second)), 0.1, 0.9
    )
    fit = mixing_weight.fit(x)
    assert fit.path[0] == 0.1
    assert fit.params == pytest.approx(best, abs=1e-6) and best == pytest.approx(0.6, abs=0.02)


def test_newtons_derivatives_match_finite_differences():
    model, at = (
        mixing_weight.TwoGaussians(mixing_weight.simulate()),
        np.array([0.4, -0.5, 1, 0.7, 1.1]),
    )
    gradient, hessian = model.derivatives(at)
    assert gradient == pytest.approx(
        optimize.approx_fprime(at, lambda p: model.e_step(p)[1]), rel=1e-4
    )
    assert hessian == pytest.approx(
        optimize.approx_fprime(at, lambda p: model.derivatives(p)[0]), rel=1e-4
    )


def test_newton_takes_fewer_steps_and_fails_more_often():
    trials = mixing_weight.compare(starts=20, spread=0.5)
    em, newton = ([len(t.trace) for t in trials[name] if t.succeeded] for name in ("EM", "Newton"))
    assert 0 < len(newton) < len(em) == 20
    assert max(newton) < min(em)


@pytest.mark.parametrize(
    ("slopes", "intercepts"), [((-1, 2), None), ((-2, 0.5, 3), None), ((-1, 0.2, 1.5), (2, -3, 0))]
)
@pytest.mark.parametrize("noise", [0, 0.3])
def test_lines_are_recovered(slopes, intercepts, noise):
    x, y = lines.simulate(600, slopes=slopes, intercepts=intercepts, noise=noise)
    fit = lines.fit(x, y, len(slopes), intercepts=intercepts is not None)
    assert fit.params.slopes == pytest.approx(slopes, abs=0.05)
    assert fit.params.intercepts == pytest.approx(intercepts or np.zeros(len(slopes)), abs=0.08)
    assert np.sqrt(fit.params.noise_variance) == pytest.approx(noise, abs=0.03)
    assert fit.expectations.mean(axis=0) == pytest.approx(fit.params.weights, abs=1e-4)


def test_lines_on_repeated_x_values():
    x = np.repeat([0.0, 1, 2, 3], 20)
    y = np.tile([1, -2], 40) * x + np.random.default_rng(0).normal(scale=0.05, size=80)
    for intercepts in False, True:
        assert lines.fit(x, y, intercepts=intercepts).params.slopes == pytest.approx(
            [-2, 1], abs=0.05
        )


def test_clustering_agrees_with_scikit_learn():
    X = clustering.simulate(separation=3)
    plain, fast = clustering.fit(X), clustering.fit(X, accelerate=True)
    theirs = GaussianMixture(3, tol=1e-12, max_iter=999, random_state=0).fit(X)
    expected = theirs.means_[np.argsort(theirs.means_[:, 0])]
    for fit in plain, fast:
        assert fit.params.means == pytest.approx(expected, abs=1e-3)
    assert clustering.fit(clustering.simulate(separation=6)).n_iter < plain.n_iter
    assert fast.n_evaluations < plain.n_evaluations


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: variance.fit(2.0, start=0), "never leaves 0"),
        (lambda: variance.fit(2.0, noise_variance=0), "positive"),
        (lambda: variance.fit([]), "one or more"),
        (lambda: variance.fit([np.nan]), "NaN"),
        (lambda: mixing_weight.fit(start=1), "between 0 and 1"),
        (lambda: lines.fit([1, 2, 3], [1, 2]), "pairs"),
        (lambda: lines.fit([0, 0, 0], [1, 2, 3]), "does not vary"),
        (lambda: clustering.plot(np.eye(3)), "plane"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_plots_show_the_users_own_data():
    figures = [
        variance.plot([0.2, -0.1]),
        lines.plot(*lines.simulate(slopes=(-3, 4), noise=0.001)),
        ranking.plot([[0, 1], [3, 0]], names=["$x^$", "B"]),
    ]
    for figure in figures:
        figure.savefig(io.BytesIO())
    assert figures[0].axes[1].lines[0].get_ydata()[0] == 0
    assert figures[1].axes[-1].get_title().endswith("-3.00, 4.00")
    assert [label.get_text() for label in figures[2].axes[0].get_yticklabels()] == ["B", "$x^$"]
