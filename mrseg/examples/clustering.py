"""Gaussian clusters in the plane: EM in a dozen lines, with every step kept to look at.

For real work use `mrseg.em.GaussianMixture`, which is the same model made fast and robust.

>>> fit(simulate(separation=8.0)).params.weights.round(2)
array([0.33, 0.33, 0.33])
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrseg.em import Fit, Gaussian, GaussianMixture, fit_gaussian, posterior, run_em
from mrseg.em.checks import as_samples, as_shaped
from mrseg.errors import InputError
from mrseg.examples.drawing import blend, color, draw_shortfall, new_figure, steps_to_draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["ClusterModel", "Clusters", "fit", "plot", "simulate"]

_CORNERS = np.array([[-0.5, -0.29], [0.0, 0.58], [0.5, -0.29]])  # a triangle with sides of 1
_SHAPES = np.array([[[1.1, 0.5], [0, 0.6]], [[1.2, 0], [0, 0.6]], [[0.6, 0], [-0.4, 1.1]]])


class Clusters(NamedTuple):
    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    covariances: np.ndarray  # (K, d, d)


class ClusterModel:
    """This is the EM model of Gaussian clusters with full covariances.

    Parameters
    ----------
    X
        (n, d) points.
    """

    def __init__(self, X: ArrayLike) -> None:
        self.X = as_samples(X)

    def e_step(self, clusters: Clusters) -> tuple[np.ndarray, float]:
        """Compute how probable each cluster is for each point.

        Parameters
        ----------
        clusters
            The current parameters.

        Returns
        -------
        responsibilities
            ndarray: (n, K) posteriors.
        float
            The log-likelihood, in nats.
        """
        gaussians = map(Gaussian, clusters.means, clusters.covariances)
        log_densities = np.column_stack([gaussian.log_density(self.X) for gaussian in gaussians])
        return posterior(np.log(clusters.weights) + log_densities)

    def m_step(self, responsibilities: np.ndarray, clusters: Clusters) -> Clusters:
        """Fit each cluster to the points, weighted by its responsibilities.

        Parameters
        ----------
        responsibilities
            (n, K), from the E-step.
        clusters
            The current parameters, which are not needed.

        Returns
        -------
        Clusters
            The new weights, means and covariances.
        """
        gaussians = [fit_gaussian(self.X, weights) for weights in responsibilities.T]
        means, covariances = map(np.array, zip(*gaussians, strict=True))
        return Clusters(responsibilities.mean(axis=0), means, covariances)


def fit(
    X: ArrayLike, k: int = 3, *, start: ArrayLike | None = None, **options: Any
) -> Fit[Clusters]:
    """Fit Gaussian clusters to points by EM.

    Parameters
    ----------
    X
        (n, d) points.
    k
        The number of clusters.
    start
        (k, d) means to begin from. By default k-means finds them.
    **options
        Passed to `run_em`.

    Returns
    -------
    Fit
        Its `params` are the `Clusters`.
    """
    model = ClusterModel(X)
    if start is None:
        unfitted = GaussianMixture(k, max_iter=0).fit(model.X)
        first = Clusters(unfitted.weights_, unfitted.means_, unfitted.covariances_)
    else:
        means = as_shaped(start, "start", (k, model.X.shape[1]))
        covariance = fit_gaussian(model.X).covariance / k
        first = Clusters(np.full(k, 1 / k), means, np.array([covariance] * k))
    return run_em(model, first, **{"max_iter": 5000, **options})


def simulate(n: int = 600, *, separation: float = 5.0, seed: int = 0) -> np.ndarray:
    """Draw points from three equal clusters in the plane, each about 1 wide.

    Parameters
    ----------
    n
        The number of points.
    separation
        The distance between the clusters' centres.
    seed
        Seeds the random numbers.

    Returns
    -------
    ndarray
        (n, 2) points.
    """
    cluster = np.arange(n) % 3
    noise = np.random.default_rng(seed).normal(size=(n, 2))
    return separation * _CORNERS[cluster] + np.einsum("nij,nj->ni", _SHAPES[cluster], noise)


def plot(X: ArrayLike | None = None, k: int = 3, *, start: ArrayLike | None = None) -> Figure:
    """Draw EM's steps, and below them the cost of overlap and what SQUAREM saves.

    The lower panels are always of simulated clusters.

    Parameters
    ----------
    X
        (n, 2) points. By default they are simulated.
    k, start
        As for `fit`.

    Returns
    -------
    Figure
        A matplotlib figure.
    """
    if X is None and start is None and k == 3:
        start = [[-3, 2], [1, 4], [0, 0]]  # a poor start, which leaves EM something to do
    model = ClusterModel(simulate() if X is None else X)
    if model.X.shape[1] != 2:
        raise InputError(f"Only points in the plane can be drawn, not {model.X.shape[1]} features.")
    result = fit(model.X, k, start=start)
    title = "EM for Gaussian clusters: ellipses at 2 SD, points coloured by responsibility"
    figure, panels = new_figure(title, "abcd;eeff", (13, 7.6))
    for name, step in zip("abcd", steps_to_draw(result.n_iter, 4), strict=True):
        _draw_clusters(panels[name], model, result.path[step])
        panels[name].set_title(f"step {step}")

    separations = (6.0, 4.0, 3.0, 2.0, 1.5)
    plain, fast = (
        [fit(simulate(separation=apart), accelerate=accelerate) for apart in separations]
        for accelerate in (False, True)
    )
    for index, (apart, run) in enumerate(zip(separations, plain, strict=True)):
        label = f"centres {apart:g} apart"
        draw_shortfall(panels["e"], run.trace, run.objective, color=color(index), label=label)
    panels["e"].set(ylim=(1e-7, None), title="Plain EM slows down as simulated clusters overlap")
    for offset, runs, label, shade in (
        (-0.2, plain, "plain", "0.6"),
        (0.2, fast, "SQUAREM", color(0)),
    ):
        costs = [run.n_evaluations for run in runs]
        bars = panels["f"].bar(np.arange(len(runs)) + offset, costs, 0.4, color=shade, label=label)
        panels["f"].bar_label(bars)
    panels["f"].set_xticks(range(len(separations)), [f"{apart:g}" for apart in separations])
    panels["f"].set(
        xlabel="distance between centres",
        ylabel="E-steps to converge",
        title="What acceleration gains",
    )
    for name in "ef":
        panels[name].legend(frameon=False)
    return figure


def _draw_clusters(axes: Axes, model: ClusterModel, clusters: Clusters) -> None:
    axes.scatter(
        model.X[:, 0], model.X[:, 1], s=7, c=blend(model.e_step(clusters)[0]), linewidths=0
    )
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim(), aspect="equal")
    angles = np.linspace(0, 2 * np.pi, 100)
    circle = 2 * np.array([np.cos(angles), np.sin(angles)])
    for k, (mean, covariance) in enumerate(zip(clusters.means, clusters.covariances, strict=True)):
        axes.plot(*(mean[:, None] + np.linalg.cholesky(covariance) @ circle), color=color(k))
        axes.plot(*mean, "P", color=color(k), markeredgecolor="white", markersize=10)
