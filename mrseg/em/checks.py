"""Entry checks for arrays. Some phrases are the ones that scikit-learn's tools look for."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrseg.errors import InputError


def as_floats(values: Any, name: str) -> np.ndarray:
    """A finite float64 array, not copied if it is one already."""
    if hasattr(values, "toarray"):
        raise InputError(f"{name} is sparse, and dense data is required. Use {name}.toarray().")
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Remove them or fill them in.")
    try:
        array = np.asarray(values)
        if array.dtype.kind != "c":
            array = array.astype(np.float64, copy=False)
    except ValueError as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} must be real.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity. Remove those values or fill them in.")
    return array


def as_shaped(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = as_floats(values, name)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {array.shape}.")
    return array


def as_samples(X: ArrayLike) -> np.ndarray:
    """Shape (n, d), with at least one of each."""
    samples = as_floats(X, "X")
    if samples.ndim != 2:
        raise InputError(
            f"X must have a row for each sample, but its shape is {samples.shape}. Reshape your "
            "data with X.reshape(-1, 1) if it is one feature, or X.reshape(1, -1) if one sample."
        )
    if samples.size == 0:
        lacking = "feature" if len(samples) else "sample"
        raise InputError(
            f"X has 0 {lacking}(s) (shape={samples.shape}) while a minimum of 1 is required."
        )
    return samples


def as_weights(sample_weight: ArrayLike | None, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = as_floats(sample_weight, "sample_weight")
    weights = as_shaped(weights if weights.ndim else np.full(n, weights), "sample_weight", (n,))
    if weights.min() < 0:
        raise InputError("sample_weight has negative values. Weights count repeats of a row.")
    if not weights.any():
        raise InputError("Every sample_weight is zero. At least one must be positive.")
    return weights


def check_positive_definite(matrices: np.ndarray, name: str) -> None:
    """`matrices` has the shape (..., d, d). The test is the same in any unit."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    if (diagonal > 0).all():
        root = np.sqrt(diagonal)
        unitless = matrices / root[..., :, None] / root[..., None, :]
        symmetric = np.allclose(unitless, unitless.swapaxes(-1, -2), atol=1e-6)
        if symmetric and np.linalg.eigvalsh(unitless).min() > 0:
            return
    raise InputError(f"{name} must be symmetric and positive-definite.")


def as_vector(values: ArrayLike, name: str) -> np.ndarray:
    """Shape (n,), from one number, a vector, or a single row or column."""
    array = np.atleast_1d(np.squeeze(as_floats(values, name)))
    if array.ndim != 1 or not array.size:
        raise InputError(
            f"{name} must be one or more numbers in a row, not of shape {array.shape}."
        )
    return array


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
