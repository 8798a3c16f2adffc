"""scikit-learn's estimator protocol, without importing scikit-learn."""

from __future__ import annotations

import inspect
import sys
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mrseg.em.checks import as_samples
from mrseg.errors import InputError

E = TypeVar("E", bound="Estimator")


class ConvergenceWarning(UserWarning):
    """A fit ran out of iterations, or ended with a component collapsed."""


class NotFittedError(InputError, AttributeError):
    """An estimator was used before `fit`."""


def like_sklearns(ours: type) -> Any:
    """`ours`, made catchable as scikit-learn's class of that name too if the user has it loaded."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), ours.__name__, None)
    return ours if theirs is None else _both(ours, theirs)


@cache
def _both(ours: type, theirs: type) -> type:
    members = {"__module__": ours.__module__, "__reduce__": lambda self: (ours, self.args)}
    return type(ours.__name__, (ours, theirs), members)


class Estimator:
    """Its parameters are those of `__init__`, stored unchanged and checked in `fit`."""

    n_features_in_: int
    feature_names_in_: np.ndarray

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self: E, **params: Any) -> E:
        known = self.get_params()
        if unknown := sorted(params.keys() - known.keys()):
            raise InputError(
                f"Invalid parameter {unknown[0]!r} for {type(self).__name__}. "
                f"Choose from {', '.join(known)}."
            )
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        declared = inspect.signature(type(self)).parameters
        changed = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(declared[name].default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags  # only scikit-learn itself calls this

        return Tags(estimator_type="density_estimator", target_tags=TargetTags(required=False))

    def _remember_features(self, X: ArrayLike, count: int) -> None:
        self.n_features_in_ = count
        vars(self).pop("feature_names_in_", None)
        if (names := _column_names(X)) is not None:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _with_same_features(self, X: ArrayLike, count: int) -> np.ndarray:
        samples = as_samples(X)
        if samples.shape[1] != count:
            raise InputError(
                f"X has {samples.shape[1]} features, but {type(self).__name__} is expecting "
                f"{count} features as input."
            )
        names, fitted = _column_names(X), list(getattr(self, "feature_names_in_", ()))
        if names and fitted and names != fitted:
            raise InputError(
                f"The feature names should match those that were passed during fit: {fitted}, "
                f"not {names}."
            )
        return samples


def _column_names(X: ArrayLike) -> list[str] | None:
    names = list(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None
