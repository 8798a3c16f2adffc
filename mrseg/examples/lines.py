"""Points from K lines with Gaussian noise, where no one says which point came from which.

>>> fit(*simulate(slopes=(-1.0, 2.0))).params.slopes.round(1)
array([-1.,  2.])
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrseg.em import Fit, posterior, run_restarts
from mrseg.em.checks import as_vector, check_count
from mrseg.errors import InputError
from mrseg.examples.drawing import blend, color, new_figure, steps_to_draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["LineMixture", "Lines", "fit", "plot", "simulate"]


class Lines(NamedTuple):
    slopes: np.ndarray  # (K,)
    intercepts: np.ndarray  # (K,)
    weights: np.ndarray  # (K,)
    noise_variance: float  # one for all, so that no line can collapse onto two points

    def take(self, order: np.ndarray) -> Lines:
        """Put the lines into another order.

        Parameters
        ----------
        order
            (K,) indices of lines.

        Returns
        -------
        Lines
            The same lines, in that order.
        """
        slopes, intercepts, weights, noise_variance = self
        return Lines(slopes[order], intercepts[order], weights[order], noise_variance)


class LineMixture:
    """This is the EM model of points that lie, with Gaussian noise, on one of K lines.

    Parameters
    ----------
    x, y
        (n,) coordinates of the points.
    intercepts
        False makes every line pass through the origin.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, intercepts: bool = False) -> None:
        self.x, self.y, self.has_intercepts = as_vector(x, "x"), as_vector(y, "y"), intercepts
        if len(self.x) != len(self.y):
            raise InputError(f"x has {len(self.x)} values and y has {len(self.y)}. Give pairs.")
        if not (np.ptp(self.x) if intercepts else self.x.any()):
            raise InputError("x does not vary, so no slope can be found.")
        self.scale = float(self.y.var() or self.y[0] ** 2 or 1.0)

    def e_step(self, lines: Lines) -> tuple[np.ndarray, float]:
        """Compute how probable each line is for each point.

        Parameters
        ----------
        lines
            The current parameters.

        Returns
        -------
        responsibilities
            ndarray: (n, K) posteriors.
        float
            The log-likelihood, in nats.
        """
        errors = self._squared_errors(lines.slopes, lines.intercepts) / lines.noise_variance
        peaks = np.log(
            np.maximum(lines.weights, 1e-300) / np.sqrt(2 * np.pi * lines.noise_variance)
        )
        return posterior(peaks - errors / 2)

    def m_step(self, responsibilities: np.ndarray, lines: Lines) -> Lines:
        """Fit each line to the points, weighted by its responsibilities.

        Parameters
        ----------
        responsibilities
            (n, K), from the E-step.
        lines
            The current parameters, which are not needed.

        Returns
        -------
        Lines
            The new lines, with their weights and the noise's variance.
        """
        slopes, intercepts = self.least_squares(responsibilities)
        variance = (responsibilities * self._squared_errors(slopes, intercepts)).sum() / len(self.x)
        floor = 1e-12 * self.scale  # points that lie exactly on their lines would reach 0
        return Lines(slopes, intercepts, responsibilities.mean(axis=0), max(float(variance), floor))

    def is_valid(self, lines: Lines) -> bool:
        """Say whether parameters that acceleration proposes make sense.

        Parameters
        ----------
        lines
            The proposed parameters.

        Returns
        -------
        bool
            True if the variance is positive and no weight is negative.
        """
        return lines.noise_variance > 0 and lines.weights.min() >= 0

    def least_squares(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit a line by weighted least squares for each column of weights.

        Parameters
        ----------
        weights
            (n, K) weights of the points.

        Returns
        -------
        slopes, intercepts
            ndarray: (K,) each.
        """
        normalised = (weights + 1e-200) / (weights + 1e-200).sum(axis=0)
        pivot_x, pivot_y = np.array([self.x, self.y]) @ normalised * self.has_intercepts
        dx, dy = self.x[:, None] - pivot_x, self.y[:, None] - pivot_y
        slopes = (normalised * dx * dy).sum(axis=0) / (normalised * dx**2).sum(axis=0)
        return slopes, pivot_y - slopes * pivot_x

    def start_at(self, slopes: np.ndarray, intercepts: np.ndarray) -> Lines:
        """Complete given lines to parameters that EM can begin from.

        Parameters
        ----------
        slopes, intercepts
            (K,) each.

        Returns
        -------
        Lines
            With equal weights, and the variance of each point about its nearest line.
        """
        variance = self._squared_errors(slopes, intercepts).min(axis=1).mean()
        weights = np.full(len(slopes), 1 / len(slopes))
        return Lines(slopes, intercepts, weights, max(float(variance), 1e-6 * self.scale))

    def random_start(self, k: int, rng: np.random.Generator) -> Lines:
        """Draw lines that each pass through two of the points, or through one and the origin.

        Parameters
        ----------
        k
            The number of lines.
        rng
            Chooses the points.

        Returns
        -------
        Lines
            Parameters that EM can begin from.
        """
        chosen = np.zeros((len(self.x), k))
        for column in chosen.T:
            column[rng.choice(len(self.x), 1 + self.has_intercepts, replace=False)] = 1
        return self.start_at(*self.least_squares(chosen))

    def _squared_errors(self, slopes: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        return (self.y[:, None] - self.x[:, None] * slopes - intercepts) ** 2


def fit(
    x: ArrayLike,
    y: ArrayLike,
    k: int | None = None,
    *,
    intercepts: bool = False,
    start: ArrayLike | None = None,
    n_starts: int = 20,
    seed: int = 0,
    **options: Any,
) -> Fit[Lines]:
    """Fit a mixture of lines to points by EM.

    Parameters
    ----------
    x, y
        (n,) coordinates of the points.
    k
        The number of lines. By default it is that of `start`, or else 2.
    intercepts
        False makes every line pass through the origin.
    start
        (k,) slopes to begin from. Without it, the best of the random starts is returned.
    n_starts
        The number of random starts.
    seed
        Seeds the random numbers.
    **options
        Passed to `run_em`.

    Returns
    -------
    Fit
        Its `params` are the `Lines`, in order of rising slope.
    """
    model = LineMixture(x, y, intercepts)
    slopes = None if start is None else as_vector(start, "start")
    if k is None:
        k = 2 if slopes is None else len(slopes)
    check_count("k", k, 1)
    if len(model.x) < k * (1 + intercepts):
        raise InputError(f"{len(model.x)} points are too few for {k} lines.")
    if slopes is None:
        rng = np.random.default_rng(seed)
        starts = [model.random_start(k, rng) for _ in range(n_starts)]
    elif len(slopes) == k:
        starts = [model.start_at(slopes, (model.y.mean() - slopes * model.x.mean()) * intercepts)]
    else:
        raise InputError(f"start has {len(slopes)} slopes, but k is {k}.")
    result = run_restarts(model, starts, **options)
    order = np.argsort(result.params.slopes)
    return replace(
        result,
        params=result.params.take(order),
        path=[lines.take(order) for lines in result.path],
        expectations=result.expectations[:, order],
    )


def simulate(
    n: int = 300,
    *,
    slopes: Sequence[float] = (-0.5, 1.5),
    intercepts: Sequence[float] | None = None,
    noise: float = 0.5,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw points from equally likely lines, with x between −3 and 3.

    Parameters
    ----------
    n
        The number of points.
    slopes, intercepts
        One for each line. By default the intercepts are 0.
    noise
        The standard deviation of y about its line.
    seed
        Seeds the random numbers.

    Returns
    -------
    x, y
        ndarray: (n,) each.
    """
    rng = np.random.default_rng(seed)
    x, line = rng.uniform(-3, 3, n), rng.integers(len(slopes), size=n)
    offsets = 0 if intercepts is None else np.take(intercepts, line)
    return x, np.take(slopes, line) * x + offsets + rng.normal(scale=noise, size=n)


def plot(x: ArrayLike | None = None, y: ArrayLike | None = None, **options: Any) -> Figure:
    """Draw the lines and the points' responsibilities at several steps of EM.

    Parameters
    ----------
    x, y
        (n,) coordinates of the points. By default, simulated cases are drawn.
    **options
        Passed to `fit`.

    Returns
    -------
    Figure
        A matplotlib figure.
    """
    cases: list[tuple[Any, Any, dict[str, Any], str]] = [(x, y, options, "y")]
    if x is None and y is None:
        three = simulate(slopes=(-1, 0.2, 1.5), intercepts=(2, -3, 0))
        cases = [
            (*simulate(), {"start": (3.0, 6.0)}, "true slopes −0.5, 1.5\nthrough the origin"),
            (
                *three,
                {"start": (-2, 0, 2), "intercepts": True},
                "true slopes −1, 0.2, 1.5\nwith intercepts",
            ),
        ]
    layout = ";".join(["abcde", "fghij"][: len(cases)])
    title = "A mixture of lines: points are coloured by responsibility"
    figure, panels = new_figure(title, layout, (14, 0.4 + 3.2 * len(cases)))
    for (xs, ys, settings, label), row in zip(cases, layout.split(";"), strict=True):
        model, result = LineMixture(xs, ys), fit(xs, ys, **{**settings, **options})
        ends, margin = np.array([model.x.min(), model.x.max()]), 0.1 * np.sqrt(model.scale)
        for name, step in zip(row, steps_to_draw(result.n_iter, len(row)), strict=True):
            axes, lines = panels[name], result.path[step]
            axes.scatter(model.x, model.y, s=9, c=blend(model.e_step(lines)[0]), linewidths=0)
            for k, (slope, intercept) in enumerate(
                zip(lines.slopes, lines.intercepts, strict=True)
            ):
                axes.plot(ends, slope * ends + intercept, color=color(k))
            slopes = ", ".join(f"{slope:.2f}" for slope in lines.slopes)
            axes.set(xlabel="x", ylim=(model.y.min() - margin, model.y.max() + margin))
            axes.set_title(f"step {step}: slopes {slopes}", fontsize="medium")
        panels[row[0]].set_ylabel(label)
    return figure
