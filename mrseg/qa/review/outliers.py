"""Finds the scans that stand apart from their cohort, and says how."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrseg.qa.measures import DEFECTS, LABELS, MAD_TO_SD
from mrseg.qa.review.rows import ReportRow
from mrseg.qa.text import amount, number

LIMIT = 3.5  # robust standard deviations from the median
FEWEST = 3  # of two scans that differ, neither is the odd one
_HALF_TRUSTED = 6  # in so few scans, the odd ones widen the spread enough to hide in it


class Departure(NamedTuple):
    """One way in which a scan differs from the rest."""

    column: str  # "total", "icv", "fluid", or a kind such as "volume:" and a name
    score: float  # in robust standard deviations
    reason: str


class Distribution(NamedTuple):
    """One quantity in scans that are alike, just as it was judged. Rows go by their position."""

    label: str
    unit: str
    values: dict[int, float]
    departures: dict[int, Departure]
    group: str = ""  # what these scans have in common


@dataclass(frozen=True)
class _Rule:
    """How a measure is judged.

    The spread of a few scans, or of near-identical ones, can be close to nothing, which would make
    an outlier of any difference. So it is never taken as less than `least_spread`, which is
    somewhat less than healthy adults show on one scanner.
    """

    least_spread: float
    bad_side: int = 0  # 1: only high values are suspect, -1: only low ones
    relative: bool = True  # judged by ratios, with `least_spread` a share of the median


_RULES = {
    "total": _Rule(0.07),
    "icv": _Rule(0.07),
    "volume": _Rule(2, relative=False),
    "fluid": _Rule(3, relative=False),
    "cortex": _Rule(0.05),
}
_QUALITY = {
    "cjv": _Rule(0.07, 1),
    "cnr": _Rule(0.07, -1),
    "snr_total": _Rule(0.08, -1),
    "snr_wm": _Rule(0.10, -1),
    "bias_range": _Rule(0.04, 1, relative=False),
    "uncertainty": _Rule(0.012, 1, relative=False),
    DEFECTS: _Rule(0.25, 1),
}


def compare_brains(rows: Sequence[ReportRow]) -> Iterator[Distribution]:
    """Yield each whole-brain measure's distribution and outliers, among scans made alike."""
    peers: dict[tuple[str, str, str, str, tuple[str, ...]], dict[int, float]] = defaultdict(dict)
    for position, row in enumerate(rows):
        for column, label, unit, value in _measures(row):
            # Shares depend on the contrast and the model too; the size of a head does not.
            kind = ("", ()) if column in ("total", "icv") else (group_of(row), (*row.volumes,))
            peers[(column, label, unit, *kind)][position] = value

    for (column, label, unit, group, _), members in peers.items():
        values = np.array(list(members.values()))
        median, departures = float(np.median(values)), {}
        for (position, value), score in zip(members.items(), _scores(values, column), strict=True):
            if score > LIMIT and len(members) >= FEWEST:
                show = amount if unit == "mL" else number
                reason = (
                    f"{'High' if value > median else 'Low'} {label}: "
                    f"{f'{show(value)} {unit}'.strip()} (cohort median {show(median)})."
                )
                departures[position] = Departure(column, float(score), reason)
        yield Distribution(label, unit, members, departures, group)


def departures_by_row(comparisons: Iterable[Distribution]) -> dict[int, list[Departure]]:
    """Return each row's departures from the cohort, the largest first."""
    found = defaultdict(list)
    pairs = (pair for comparison in comparisons for pair in comparison.departures.items())
    for position, departure in sorted(pairs, key=lambda pair: -pair[1].score):
        found[position].append(departure)
    return found


def group_of(row: ReportRow) -> str:
    return f"{row.contrast}, model {row.model_version}"


def robust_spread(values: np.ndarray, least: float) -> float:
    """Return a standard deviation of at least `least`, and nearer to that for few values."""
    measured = MAD_TO_SD * float(np.median(np.abs(values - np.median(values))))
    trust = len(values) / (len(values) + _HALF_TRUSTED)
    return least + trust * max(0.0, measured - least)


def _measures(row: ReportRow) -> Iterator[tuple[str, str, str, float]]:
    """Yield the column, label, unit and value of each of a row's whole-brain measures."""
    total = sum(row.volumes.values())
    if 0 < total < math.inf:
        for name, volume in row.volumes.items():
            yield f"volume:{name}", f"share of {name}", "%", 100 * volume / total
        yield "total", "total volume", "mL", total
    if row.icv_ml:
        yield "icv", "ICV", "mL", row.icv_ml
        if row.intracranial_csf_ml is not None:
            yield "fluid", "fluid in the ICV", "%", 100 * row.intracranial_csf_ml / row.icv_ml
    for each in row.cortical:
        if not each.side and math.isfinite(each.value):
            yield f"cortex:{each.column}", f"{each.region} {each.measure}", each.unit, each.value
    for key in _QUALITY:
        value = row.quality.get(key)
        if value is not None and math.isfinite(value):
            yield f"quality:{key}", LABELS[key], "", value


def _scores(values: np.ndarray, column: str) -> np.ndarray:
    kind, _, name = column.partition(":")
    rule = _QUALITY[name] if kind == "quality" else _RULES[kind]
    if rule.relative:
        values = np.log(np.maximum(values, 1e-12))
    offsets = values - np.median(values)
    spread = robust_spread(values, rule.least_spread)
    return (rule.bad_side * offsets if rule.bad_side else np.abs(offsets)) / spread
