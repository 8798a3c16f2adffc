"""A test of the two promises that MM rests on: the surrogate touches, and it bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mrseg.em.trees import flatten, unflatten
from mrseg.errors import FitError, InputError

_DISTANCES = np.geomspace(1e-4, 1, 9)  # short ones catch a wrong slope, long ones a wrong curve
_DIRECTIONS = 12


class SurrogateError(FitError):
    """A surrogate does not touch its objective, or crosses it."""


def check_surrogate(
    objective: Callable[[Any], Any],
    surrogate: Callable[[Any, Any], Any],
    anchor: Any,
    points: Iterable[Any] | None = None,
    *,
    minimize: bool = False,
    slack: float = 1e-9,
) -> None:
    """Raise `SurrogateError` unless a surrogate touches and bounds its objective, as MM needs.

    Parameters
    ----------
    objective
        Takes the parameters, and gives the number to optimise.
    surrogate
        Takes the parameters and the anchor. It must equal the objective at `anchor`, and lie at or
        below it at all `points`.
    anchor
        The parameters at which the two touch.
    points
        By default seeded random points, near and far; those where the objective is undefined are
        passed over. Give your own if the parameters are constrained, as weights that sum to 1 are.
    minimize
        True if the surrogate must lie above the objective.
    slack
        The relative error that is put down to rounding.

    Returns
    -------
    None
        The surrogate passed.

    Examples
    --------
    >>> check_surrogate(abs, lambda x, a: (x * x + a * a) / (2 * abs(a)), 3.0, minimize=True)
    """
    value, bound = float(objective(anchor)), float(surrogate(anchor, anchor))
    if not math.isfinite(value):
        raise InputError(f"The objective is {value} at the anchor. Choose a valid anchor.")
    if not abs(value - bound) <= slack * max(1.0, abs(value)):
        raise SurrogateError(
            f"The surrogate does not touch the objective: at the anchor it is {bound:.12g}, and "
            f"the objective is {value:.12g}. Keep the terms that are constant in the parameters."
        )
    sign, tested = -1 if minimize else 1, 0
    for point in _points_around(anchor) if points is None else points:
        with np.errstate(all="ignore"):
            try:
                value = float(objective(point))
            except (ArithmeticError, ValueError):
                continue
            if not math.isfinite(value):
                continue
            bound = float(surrogate(point, anchor))
        tested += 1
        if not sign * (bound - value) <= slack * max(1.0, abs(value)):
            raise SurrogateError(
                f"The surrogate does not bound the objective: at {point!r} it is {bound:.12g}, "
                f"and must be {'at least' if minimize else 'at most'} {value:.12g}."
            )
    if not tested:
        raise InputError("There was no valid point to test the bound at. Give some as `points`.")


def _points_around(anchor: Any) -> Iterator[Any]:
    if isinstance(anchor, int | np.integer | np.ndarray):
        anchor = anchor + 0.0
    centre = flatten(anchor)
    if not centre.size:
        return
    reach = 3 * np.where(centre == 0, np.abs(centre).max() or 1.0, np.abs(centre))
    rng = np.random.default_rng(0)
    for distance in _DISTANCES:
        for offset in distance * reach * rng.normal(size=(_DIRECTIONS, centre.size)):
            yield unflatten(centre + offset, anchor)
            yield unflatten(centre - offset, anchor)
