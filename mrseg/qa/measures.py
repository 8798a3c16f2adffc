"""Quality measures of one scan, defined as MRIQC defines them wherever a brain alone allows it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrseg.record import LESION, TISSUES

__all__ = ["DESCRIPTIONS", "channel_measures", "quality_measures"]

DESCRIPTIONS: dict[str, str] = {
    "cjv": (
        "Coefficient of joint variation: the sum of the spreads (scaled median absolute "
        "deviations) of GM and WM over the distance between their medians. Lower is better; "
        "noise and motion raise it."
    ),
    "cnr": (
        "Contrast-to-noise ratio: the distance between the medians of GM and WM over the root of "
        "the sum of their variances. Higher is better. Unlike MRIQC's, it has no term for air."
    ),
    **{
        f"snr_{name.lower()}": (
            f"Signal-to-noise ratio of {name}: its median over its standard deviation. "
            "Higher is better."
        )
        for name in TISSUES
    },
    "snr_total": "The classes' mean signal-to-noise ratio, lesions aside. Higher is better.",
    "bias_range": (
        "The 95th minus the 5th percentile of the bias field in the brain, over its median "
        "(MRIQC's inu_range). 0 is a scan without shading."
    ),
    "uncertainty": (
        "The share of labels that the model itself expects to be wrong: the mean of 1 minus the "
        "largest posterior probability. Lower is better."
    ),
}
DEFECTS = "surface_defects"  # only with surfaces, and so not among those that every result has
ABOUT_DEFECTS = (
    "The handles and tunnels in the white matter of both hemispheres that were mended to close the "
    "surfaces, as FreeSurfer's Euler number counts them. Lower is better. Noise raises it."
)
LABELS = {
    DEFECTS: "surface defects",
    "cjv": "CJV",
    "cnr": "CNR",
    "snr_total": "SNR",
    **{f"snr_{name.lower()}": f"SNR of {name}" for name in TISSUES},
    "bias_range": "bias range",
    "uncertainty": "uncertainty",
}
HEADLINE = ("cjv", "cnr", "snr_total", "bias_range", "uncertainty")  # where there is room for few

_SAMPLE = 100_000  # gives every measure to about 1%
MAD_TO_SD = 1.4826  # for a Gaussian


class _Summary(NamedTuple):
    median: float
    sd: float
    mad: float


def quality_measures(
    *,
    names: Sequence[str],
    intensities: NDArray[Any],
    fractions: NDArray[Any],
    posteriors: NDArray[Any],
    bias: NDArray[Any] | None,
) -> dict[str, float | None]:
    """Every measure in DESCRIPTIONS, with None for those that do not apply.

    `intensities` (n,) are the masked voxels of the first channel after bias correction,
    `fractions` and `posteriors` are (K, n), and `bias` is (n,).
    """
    measures: dict[str, float | None] = dict.fromkeys(DESCRIPTIONS)
    sample = slice(None, None, max(1, len(intensities) // _SAMPLE))
    classes = _summaries(names, intensities[sample], np.asarray(fractions)[:, sample])
    if not classes:
        return measures

    if "GM" in classes and "WM" in classes:
        gm, wm = classes["GM"], classes["WM"]
        measures["cjv"] = _cjv(gm, wm)
        measures["cnr"] = _ratio(abs(wm.median - gm.median), math.hypot(gm.sd, wm.sd))

    # Intensities that were centred, as by z-scoring, have lost the zero that an SNR needs.
    if all(summary.median >= 0 for summary in classes.values()):
        snr = {name: _ratio(summary.median, summary.sd) for name, summary in classes.items()}
        measures.update({f"snr_{name.lower()}": snr.get(name) for name in TISSUES})
        known = [value for value in snr.values() if value is not None]
        measures["snr_total"] = _ratio(sum(known), len(known))

    if bias is not None:
        low, middle, high = np.percentile(bias[sample], (5, 50, 95))
        measures["bias_range"] = _ratio(high - low, middle)
    confidence = np.max([row[sample] for row in posteriors], axis=0).mean(dtype=np.float64)
    measures["uncertainty"] = max(0.0, 1.0 - float(confidence))
    return measures


def channel_measures(
    *,
    names: Sequence[str],
    intensities: NDArray[Any],
    fractions: NDArray[Any],
    ghosting: Sequence[float | None],
) -> dict[str, float | None]:
    """Return each channel's ghosting and, if there are several, each one's CJVs."""
    measures = {key_of("ghosting", channel): ratio for channel, ratio in enumerate(ghosting)}
    sample = slice(None, None, max(1, intensities.shape[1] // _SAMPLE))
    for channel, values in enumerate(intensities if len(intensities) > 1 else ()):
        classes = _summaries(names, values[sample], fractions[:, sample])
        if "GM" in classes and "WM" in classes:
            every = filter(None, (_cjv(*pair) for pair in combinations(classes.values(), 2)))
            measures[key_of("cjv", channel)] = _cjv(classes["GM"], classes["WM"])
            measures[key_of("least_cjv", channel)] = min(every, default=None)
    return measures


def key_of(measure: str, channel: int) -> str:
    """Return a quality measure's name for one of the channels.

    >>> key_of("cjv", 0), key_of("cjv", 1)
    ('cjv', 'cjv_channel2')
    """
    return f"{measure}_channel{channel + 1}" if channel else measure


def _summaries(
    names: Sequence[str], intensities: NDArray[Any], fractions: NDArray[Any]
) -> dict[str, _Summary]:
    values = intensities.astype(np.float64)
    order = _rising_without_spikes(values)
    return {
        name.upper(): summary
        for name, weights in zip(names, fractions, strict=True)
        if len(order)
        and name != LESION  # or the mean SNR would tell patients from controls
        and (summary := _summarise(values[order], weights[order].astype(np.float64)))
    }


def _cjv(first: _Summary, second: _Summary) -> float | None:
    return _ratio(first.mad + second.mad, abs(first.median - second.median))


def _rising_without_spikes(values: NDArray[Any]) -> NDArray[Any]:
    """Return the indices that sort the values, without those that alone would set an SD."""
    order = np.argsort(values)[: np.isfinite(values).sum()]
    if not len(order):
        return order
    rising = values[order]
    tail = len(order) // 200
    low, high = rising[tail], rising[-1 - tail]
    reach = 2 * (high - low)
    return order[(rising >= low - reach) & (rising <= high + reach)]


def _summarise(rising: NDArray[Any], weights: NDArray[Any]) -> _Summary | None:
    cumulative = np.cumsum(weights)
    total = cumulative[-1]
    if not total >= 2:
        return None
    median = rising[np.searchsorted(cumulative, total / 2)]
    offsets = rising - median
    mean = np.sum(weights * offsets) / total
    variance = np.sum(weights * (offsets - mean) ** 2) / (total - 1)
    mad = np.median(np.abs(offsets[weights > weights.max() / 2]))
    return _Summary(float(median), math.sqrt(variance), MAD_TO_SD * float(mad))


def _ratio(above: float, below: float) -> float | None:
    return float(above / below) if below > 0 else None
