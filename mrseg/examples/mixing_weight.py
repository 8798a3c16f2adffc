"""α N(−1, 0.5²) + (1 − α) N(1.5, 1.3²): first with only α unknown, then with all five.

>>> round(fit(simulate(20_000)).params, 1)
0.6
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrseg.em import Fit, posterior, run_em
from mrseg.em.checks import as_shaped, as_vector
from mrseg.errors import FitError, InputError
from mrseg.examples.drawing import color, draw_bounds, draw_shortfall, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["TRUTH", "MixingWeight", "Trial", "TwoGaussians", "compare", "fit", "plot", "simulate"]

TRUTH = (0.6, -1.0, 1.5, 0.5, 1.3)  # α, the two means, the two standard deviations
_TOL = 1e-8
_SAME_OPTIMUM = 1e-3  # of log-likelihood


def simulate(n: int = 500, seed: int = 0) -> np.ndarray:
    """Draw points from the mixture with the parameters `TRUTH`.

    Parameters
    ----------
    n
        The number of points.
    seed
        Seeds the random numbers.

    Returns
    -------
    ndarray
        (n,) points.
    """
    rng = np.random.default_rng(seed)
    second = (rng.random(n) >= TRUTH[0]).astype(int)
    return rng.normal(np.take(TRUTH[1:3], second), np.take(TRUTH[3:], second))


def _log_joint(x: np.ndarray, params: ArrayLike) -> np.ndarray:
    alpha, means, deviations = np.split(np.asarray(params), [1, 3])
    with np.errstate(divide="ignore"):
        peaks = np.log(np.append(alpha, 1 - alpha) / deviations / np.sqrt(2 * np.pi))
    return peaks - 0.5 * ((x[:, None] - means) / deviations) ** 2


class MixingWeight:
    """This is the EM model in which only the first Gaussian's weight α is unknown.

    Parameters
    ----------
    x
        (n,) points.
    """

    def __init__(self, x: ArrayLike) -> None:
        self.x = as_vector(x, "x")

    def e_step(self, alpha: float) -> tuple[float, float]:
        """Compute the share of the points that the first Gaussian is expected to have made.

        Parameters
        ----------
        alpha
            The current weight.

        Returns
        -------
        share
            float: From 0 to 1.
        float
            The log-likelihood, in nats.
        """
        responsibilities, log_likelihood = posterior(_log_joint(self.x, (alpha, *TRUTH[1:])))
        return float(responsibilities[:, 0].mean()), log_likelihood

    def m_step(self, share: float, alpha: float) -> float:
        """Take the expected share as the new weight.

        Parameters
        ----------
        share
            From the E-step.
        alpha
            The current weight, which is not needed.

        Returns
        -------
        float
            The new weight.
        """
        return share

    def log_likelihood(self, alpha: float) -> float:
        """Compute the log-likelihood of the points.

        Parameters
        ----------
        alpha
            The first Gaussian's weight.

        Returns
        -------
        float
            In nats.
        """
        return self.e_step(alpha)[1]

    def surrogate(self, alpha: float, anchor: float) -> float:
        """Compute EM's lower bound on the log-likelihood.

        Parameters
        ----------
        alpha
            The weight at which to evaluate it.
        anchor
            The weight at which it touches the log-likelihood.

        Returns
        -------
        float
            In nats.
        """
        share, touching = self.e_step(anchor)
        gain = share * np.log(alpha / anchor) + (1 - share) * np.log((1 - alpha) / (1 - anchor))
        return touching + len(self.x) * float(gain)


def fit(x: ArrayLike | None = None, start: float = 0.1, **options: Any) -> Fit[float]:
    """Estimate the first Gaussian's weight α by EM.

    Parameters
    ----------
    x
        (n,) points. By default they are simulated.
    start
        The weight to begin from, between 0 and 1.
    **options
        Passed to `run_em`.

    Returns
    -------
    Fit
        Its `params` is α.
    """
    if not 0 < start < 1:
        raise InputError(f"start must lie between 0 and 1, not {start!r}.")
    model = MixingWeight(simulate() if x is None else x)
    return run_em(model, float(start), **{"tol": 1e-12, **options})


class TwoGaussians:
    """This is the EM model in which all five parameters are unknown, in the order of `TRUTH`.

    Parameters
    ----------
    x
        (n,) points.
    """

    def __init__(self, x: ArrayLike) -> None:
        self.x = as_vector(x, "x")

    def e_step(self, params: np.ndarray) -> tuple[np.ndarray, float]:
        """Compute how probable each Gaussian is for each point.

        Parameters
        ----------
        params
            (5,): the weight, the two means and the two standard deviations.

        Returns
        -------
        responsibilities
            ndarray: (n, 2) posteriors.
        float
            The log-likelihood, in nats.
        """
        return posterior(_log_joint(self.x, params))

    def m_step(self, responsibilities: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Fit each Gaussian to the points, weighted by its responsibilities.

        Parameters
        ----------
        responsibilities
            (n, 2), from the E-step.
        params
            The current parameters, which are not needed.

        Returns
        -------
        ndarray
            (5,) new parameters.
        """
        counts = responsibilities.sum(axis=0)
        means = self.x @ responsibilities / counts
        variances = (responsibilities * (self.x[:, None] - means) ** 2).sum(axis=0) / counts
        return np.array([counts[0] / len(self.x), *means, *np.sqrt(variances)])

    def derivatives(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the log-likelihood's gradient and Hessian, by Louis's identity.

        Parameters
        ----------
        params
            (5,): the weight, the two means and the two standard deviations.

        Returns
        -------
        gradient, hessian
            ndarray: (5,) and (5, 5).
        """
        responsibilities, _ = self.e_step(params)
        scores, hessian = np.zeros((len(self.x), 5)), np.zeros((5, 5))
        for k, slope in enumerate([1 / params[0], -1 / (1 - params[0])]):
            own, share, deviation = [0, 1 + k, 3 + k], responsibilities[:, k], params[3 + k]
            z = (self.x - params[1 + k]) / deviation
            first = np.column_stack([np.full_like(z, slope), z / deviation, (z**2 - 1) / deviation])
            n, z1, z2 = share.sum(), share @ z, share @ z**2
            second = [[n * (slope * deviation) ** 2, 0, 0], [0, n, 2 * z1], [0, 2 * z1, 3 * z2 - n]]
            scores[:, own] += share[:, None] * first
            hessian[np.ix_(own, own)] += (first.T * share) @ first - np.array(second) / deviation**2
        return scores.sum(axis=0), hessian - scores.T @ scores

    def newton(self, start: ArrayLike, max_iter: int = 100) -> np.ndarray:
        """Run Newton's method, and raise `FitError` if it leaves the valid parameters.

        It need not climb, so the driver cannot run it.

        Parameters
        ----------
        start
            (5,) parameters to begin from.
        max_iter
            The most steps to take.

        Returns
        -------
        ndarray
            The log-likelihood at the start and after each step.
        """
        params = as_shaped(start, "start", (5,))
        trace = [self.e_step(params)[1]]
        for _ in range(max_iter):
            gradient, hessian = self.derivatives(params)
            params = params - np.linalg.solve(hessian, gradient)
            if not (0 < params[0] < 1 and params[3:].min() > 0):
                raise FitError("Newton's method stepped to a negative weight or deviation.")
            trace.append(self.e_step(params)[1])
            if abs(trace[-1] - trace[-2]) < _TOL:
                break
        return np.array(trace)


class Trial(NamedTuple):
    trace: np.ndarray  # empty if the method broke down
    seconds: float
    succeeded: bool  # it reached the optimum next to the truth


def compare(
    x: ArrayLike | None = None, *, starts: int = 60, spread: float = 1.0, seed: int = 0
) -> dict[str, list[Trial]]:
    """Run EM and Newton's method from the same random starts.

    Parameters
    ----------
    x
        (n,) points. By default they are simulated.
    starts
        The number of starts.
    spread
        How far they scatter around the truth, as the standard deviation of a mean's start.
    seed
        Seeds the random numbers.

    Returns
    -------
    dict
        Under "EM" and "Newton", a `Trial` for each start.
    """
    model = TwoGaussians(simulate() if x is None else x)
    best = run_em(model, np.array(TRUTH), tol=_TOL).objective
    noise = spread * np.random.default_rng(seed).normal(size=(starts, 5))
    odds = TRUTH[0] / (1 - TRUTH[0]) * np.exp(noise[:, 0])
    points = np.column_stack(
        [odds / (1 + odds), TRUTH[1:3] + noise[:, 1:3], TRUTH[3:] * np.exp(noise[:, 3:] / 2)]
    )

    def trial(method: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> Trial:
        began = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                trace = method(start)
        except (FitError, np.linalg.LinAlgError):
            return Trial(np.empty(0), time.perf_counter() - began, False)
        return Trial(
            trace, time.perf_counter() - began, bool(abs(trace[-1] - best) < _SAME_OPTIMUM)
        )

    return {
        "EM": [trial(lambda at: run_em(model, at, tol=_TOL).trace, start) for start in points],
        "Newton": [trial(model.newton, start) for start in points],
    }


def plot(x: ArrayLike | None = None, start: float = 0.1) -> Figure:
    """Draw the lower bounds for α, and then EM beside Newton's method on all five parameters.

    Parameters
    ----------
    x, start
        As for `fit`.

    Returns
    -------
    Figure
        A matplotlib figure.
    """
    model = MixingWeight(simulate() if x is None else x)
    result = fit(model.x, start)
    figure, panels = new_figure("The weight of a mixture of two Gaussians", "ab;cd", (12, 8.4))
    density, bounds, speed, failures = panels.values()

    grid = np.linspace(model.x.min() - 0.5, model.x.max() + 0.5, 300)
    density.hist(model.x, bins=40, density=True, color="0.85")
    for alpha, name, style in (start, "start", "--"), (result.params, "fitted", "-"):
        curve = np.exp(_log_joint(grid, (alpha, *TRUTH[1:]))).sum(axis=1)
        density.plot(grid, curve, style, color=color(0), label=f"{name}: α = {alpha:.3f}")
    density.set(xlabel="x", ylabel="density", title="Only α unknown")
    density.legend(frameon=False)
    alphas = np.linspace(0.02, 0.98, 150)
    draw_bounds(bounds, model.log_likelihood, model.surrogate, result.path[:4], alphas)
    bounds.set_xlabel("α")

    spreads = (0.1, 0.25, 0.5, 1.0, 2.0)
    rounds = [compare(model.x, starts=40, spread=spread) for spread in spreads]
    for index, method in enumerate(rounds[0]):
        good = [trial for trials in rounds for trial in trials[method] if trial.succeeded]
        for trial in good:
            draw_shortfall(speed, trial.trace, trial.trace[-1], color=color(index), alpha=0.12)
        if good:
            steps = np.median([len(trial.trace) - 1 for trial in good])
            seconds = np.median([trial.seconds for trial in good])
            label = f"{method}: median {steps:.0f} steps, {seconds * 1000:.1f} ms"
            speed.plot([], color=color(index), label=label)
        failed = [100 * np.mean([not t.succeeded for t in trials[method]]) for trials in rounds]
        places = np.arange(len(spreads)) + 0.4 * index - 0.2
        bars = failures.bar(places, failed, 0.4, color=color(index), label=method)
        failures.bar_label(bars, fmt="%.0f")
    speed.set(
        xlim=(0, 80), ylim=(1e-8, 1e4), title="All five unknown: the runs that reach the optimum"
    )
    speed.legend(frameon=False, loc="upper right")
    failures.set_xticks(range(len(spreads)), map(str, spreads))
    failures.set(
        xlabel="spread of the starts around the truth (40 starts each)",
        ylabel="starts that miss the optimum, %",
        title="All five unknown: how often each method fails",
    )
    failures.legend(frameon=False)
    return figure
