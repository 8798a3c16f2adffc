"""Finds the scans that stand apart from their cohort, and says how."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mrseg.qa.measures import LABELS, MAD_TO_SD
from mrseg.qa.report.rows import ReportRow
from mrseg.qa.text import amount, number

LIMIT = 3.5  # robust standard deviations from the median
FEWEST = 3  # of two scans that differ, neither is the odd one
_HALF_TRUSTED = 6  # in so few scans, the odd ones widen the spread enough to hide in it


@dataclass(frozen=True)
class Departure:
    """One way in which a scan differs from the rest."""

    column: str  # "total", "icv", "fluid", or "volume:", "structure:" or "quality:" and a name
    score: float  # in robust standard deviations
    reason: str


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


_TOTAL = _Rule(0.07)
_SHARE = _Rule(0.02, relative=False)
_RULES = {"total": _TOTAL, "icv": _TOTAL, "volume": _SHARE, "fluid": _Rule(0.03, relative=False)}
_QUALITY = {
    "cjv": _Rule(0.07, 1),
    "cnr": _Rule(0.07, -1),
    "snr_total": _Rule(0.08, -1),
    "snr_wm": _Rule(0.10, -1),
    "bias_range": _Rule(0.04, 1, relative=False),
    "uncertainty": _Rule(0.012, 1, relative=False),
}


def find_outliers(rows: Sequence[ReportRow]) -> list[list[Departure]]:
    """Each row's departures, the largest first. Like is compared only with like."""
    peers: dict[tuple[object, ...], list[tuple[int, float]]] = defaultdict(list)
    for position, row in enumerate(rows):
        for column, value in _measures(row):
            # Shares depend on the contrast and the model too; the size of a head does not.
            is_size = column in ("total", "icv")
            kind = () if is_size else (row.contrast, row.model_version, *row.volumes)
            peers[(column, *kind)].append((position, value))

    found: list[list[Departure]] = [[] for _ in rows]
    for (key, *_), members in peers.items():
        if len(members) < FEWEST:
            continue
        column = str(key)
        values = np.array([value for _, value in members])
        median = float(np.median(values))
        for (position, value), score in zip(members, _scores(values, _rule(column)), strict=True):
            if score > LIMIT:
                reason = _reason(column, value, median)
                found[position].append(Departure(column, float(score), reason))
    return [sorted(departures, key=lambda entry: -entry.score) for departures in found]


def _measures(row: ReportRow) -> Iterator[tuple[str, float]]:
    total = sum(row.volumes.values())
    if 0 < total < math.inf:
        yield "total", total
        for name, volume in row.volumes.items():
            yield f"volume:{name}", volume / total
    if row.icv_ml:
        yield "icv", row.icv_ml
        if row.intracranial_csf_ml is not None:
            yield "fluid", row.intracranial_csf_ml / row.icv_ml
    for key in _QUALITY:
        value = row.quality.get(key)
        if value is not None and math.isfinite(value):
            yield f"quality:{key}", value


def _rule(column: str) -> _Rule:
    kind, _, name = column.partition(":")
    return _QUALITY[name] if kind == "quality" else _RULES[kind]


def _scores(values: np.ndarray, rule: _Rule) -> np.ndarray:
    if rule.relative:
        values = np.log(np.maximum(values, 1e-12))
    offsets = values - np.median(values)
    spread = robust_spread(values, rule.least_spread)
    return (rule.bad_side * offsets if rule.bad_side else np.abs(offsets)) / spread


def robust_spread(values: np.ndarray, least: float) -> float:
    """A standard deviation of at least `least`, and the nearer to that the fewer the values."""
    measured = MAD_TO_SD * float(np.median(np.abs(values - np.median(values))))
    trust = len(values) / (len(values) + _HALF_TRUSTED)
    return least + trust * max(0.0, measured - least)


def _reason(column: str, value: float, median: float) -> str:
    kind, _, name = column.partition(":")
    side = "High" if value > median else "Low"
    if kind in ("total", "icv"):
        what = "total" if kind == "total" else "intracranial"
        return f"{side} {what} volume: {amount(value)} mL (cohort median {amount(median)})."
    if kind in ("volume", "fluid"):
        what = name or "fluid in the skull"
        return f"{side} share of {what}: {value:.1%} (cohort median {median:.1%})."
    return f"{side} {LABELS[name]}: {number(value)} (cohort median {number(median)})."
