"""What the examples' figures share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def new_figure(title: str, layout: str, size: tuple[float, float]) -> tuple[Figure, dict[str, Any]]:
    """`layout` has a letter for each panel, and a semicolon between rows."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=120, layout="constrained")
    figure.suptitle(title, fontweight="bold")
    panels = figure.subplot_mosaic(layout)
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def blend(responsibilities: np.ndarray) -> np.ndarray:
    """A colour for each point: those of the components, mixed by its responsibilities."""
    from matplotlib.colors import to_rgb

    palette = [to_rgb(color(k)) for k in range(responsibilities.shape[1])]
    return np.clip(responsibilities @ palette, 0, 1)


def steps_to_draw(n_iter: int, count: int) -> list[int]:
    """The start, then ever sparser steps up to the last, since EM moves most at first."""
    steps = np.geomspace(1, max(n_iter, 1), count - 1).round().astype(int)
    return [0, *np.minimum(np.maximum(steps, np.arange(1, count)), n_iter).tolist()]


def draw_bounds(
    axes: Axes,
    objective: Callable[[float], float],
    surrogate: Callable[[float, float], float],
    path: Sequence[float],
    grid: np.ndarray,
) -> None:
    """An objective of one parameter, the lower bound at each step, and the climb up each."""
    from matplotlib import colormaps

    curve = np.array([objective(value) for value in grid])
    axes.plot(grid, curve, color="black", linewidth=2.2, label="log-likelihood")
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(path) - 1))
    for step, (here, there, shade) in enumerate(zip(path, path[1:], shades, strict=False)):
        bound = [surrogate(value, here) for value in grid]
        axes.plot(grid, bound, color=shade, linewidth=1.2, label=f"bound {step + 1}, at {here:.3g}")
        axes.plot(here, objective(here), "o", color=shade, zorder=3)
        axes.plot([there, there], [surrogate(there, here), objective(there)], ":", color=shade)
        axes.plot(there, surrogate(there, here), "^", color=shade, markersize=5)
    climb = curve.max() - objective(path[0])
    if climb > 0:
        axes.set_ylim(curve.max() - 1.4 * climb, curve.max() + 0.1 * climb)
    axes.set(
        ylabel="log-likelihood", title="Each bound touches (●), and its top (▲) is the next step"
    )
    axes.legend(frameon=False, fontsize="small")


def draw_shortfall(axes: Axes, trace: np.ndarray, best: float, **style: Any) -> None:
    """How far below the best objective each step lies, on a log scale."""
    axes.semilogy(np.maximum(best - trace, 1e-10), **style)
    axes.set(xlabel="step", ylabel="log-likelihood still to gain")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
