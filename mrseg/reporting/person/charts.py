"""A measure on its curves over age, as coordinates for an SVG."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrseg.measures.rows import Measure
from mrseg.norms.model import Norm
from mrseg.norms.people import Subject
from mrseg.norms.regression import Array
from mrseg.reporting.figures.sheet import round_numbers

_LEFT, _RIGHT, _TOP, _BOTTOM = 26, 174, 5, 80  # in page.html's view box


class Chart(NamedTuple):
    """A chart holds the SVG coordinates of a measure's centile bands, visits and ticks."""

    outer: str  # the points of the band from the 5th to the 95th centile
    inner: str  # from the 25th to the 75th
    median: str
    extrapolated: list[str]  # the 5th, 50th and 95th centiles, from the controls' ages to a visit's
    visits: list[tuple[float, float]]
    ages: list[tuple[float, str]]  # each tick's place and text
    values: list[tuple[float, str]]


def chart_of(norm: Norm, measure: Measure, visits: Sequence[Subject]) -> Chart:
    """Return the chart of a person's visits over the controls' centile curves for one measure.

    The curves are for the last visit's head size. The bands end where the controls' ages do.
    """
    points = np.array(
        [(v.age, m.value) for v in visits for m in v.measures if m.key == measure.key and v.age]
    )
    youngest, oldest = norm.ages
    ages = np.linspace(youngest - 0.5 * (youngest == oldest), oldest, 40)
    curves = {centile: norm.curve(visits[-1], ages, centile) for centile in (5, 25, 50, 75, 95)}
    ends = (min(youngest, points[:, 0].min()), youngest), (oldest, max(oldest, points[:, 0].max()))
    further = [np.linspace(start, stop, 10) for start, stop in ends if start < stop]
    beyond = [(at, norm.curve(visits[-1], at, each)) for at in further for each in (5, 50, 95)]
    across = _span(np.r_[ages, points[:, 0]], 0.02)
    up = _span(np.concatenate([curves[5], curves[95], points[:, 1], *(v for _, v in beyond)]), 0.06)

    def x(age: Array | float) -> Any:
        """Return the horizontal coordinate of an age in years."""
        return np.interp(age, across, (_LEFT, _RIGHT)).round(1)

    def y(value: Array | float) -> Any:
        """Return the vertical coordinate of a value of the measure."""
        return np.interp(value, up, (_BOTTOM, _TOP)).round(1)

    def line(at: Array, values: Array) -> str:
        """Return a curve through these ages and values as SVG points."""
        return " ".join(f"{a},{b}" for a, b in zip(x(at), y(values), strict=True))

    def band(low: int, high: int) -> str:
        """Return the outline of the band between two centiles as SVG points."""
        return f"{line(ages, curves[low])} {line(ages[::-1], curves[high][::-1])}"

    return Chart(
        outer=band(5, 95),
        inner=band(25, 75),
        median=line(ages, curves[50]),
        extrapolated=[line(*curve) for curve in beyond],
        visits=[(float(x(age)), float(y(value))) for age, value in points],
        ages=[(float(x(age)), f"{age:g}") for age in round_numbers(*across)],
        values=[(float(y(value)), f"{value:g}") for value in round_numbers(*up)],
    )


def _span(values: Array, margin: float) -> tuple[float, float]:
    """Return the range of the values, widened at each end by the share `margin` of its length."""
    room = margin * np.ptp(values)
    return float(values.min() - room), float(values.max() + room)
