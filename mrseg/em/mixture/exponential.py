"""exp from a table and a parabola. Without AVX-512, numpy's takes one float64 at a time."""

from __future__ import annotations

from functools import cache

import numpy as np

LOWEST, HIGHEST = -80, 320
# Between two whole numbers. The relative error is then below (1/2048)³ / 6 = 2e-11, of either sign.
_STEPS = 1024
# Adding this rounds to a step, and leaves the number of steps in the float's last bits.
_ROUNDER = np.float64(1.5 * 2**52 / _STEPS)
_FIRST_STEP = _ROUNDER.view(np.int64) + LOWEST * _STEPS


def exponential(x: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """exp(x) into `out`, but not finite from HIGHEST up, and about exp(LOWEST) below LOWEST.

    Below −1e12 it is not to be trusted. `scratch` has the shape (2, *x.shape).
    """
    rounded = np.add(x, _ROUNDER, out=scratch[0])
    series = np.subtract(rounded, _ROUNDER + 1, out=scratch[1])
    np.subtract(x, series, out=series)  # 1 + r, for the remainder r; and 2 exp(r) ≈ (1 + r)² + 1
    series *= series
    series += 1.0
    steps = rounded.view(np.int64)
    steps -= _FIRST_STEP
    _halves().take(steps, mode="clip", out=out)
    out *= series
    return out


def plain_exponential(x: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """numpy's, kept from underflow, where it is slow."""
    return np.exp(np.maximum(x, LOWEST, out=scratch[0]), out=out)


@cache
def _halves() -> np.ndarray:
    table = np.exp(np.arange(LOWEST * _STEPS, HIGHEST * _STEPS + 1) / _STEPS) / 2
    table[-1] = np.inf
    return table
