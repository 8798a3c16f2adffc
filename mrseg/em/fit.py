"""What a run of the driver returns, and what it raises when a model is wrong."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from mrseg.errors import FitError

P = TypeVar("P")
Reason = Literal["converged", "max_iter", "callback", "running"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit(Generic[P]):
    """A run of EM or MM, finished or (in a callback) under way."""

    params: P
    reason: Reason
    n_iter: int
    n_evaluations: int  # E-steps or objectives computed: the cost, with or without acceleration
    trace: np.ndarray = field(repr=False)  # the objective at the start and after each step
    path: list[P] = field(repr=False)  # the parameters likewise; empty with keep_path=False
    expectations: Any = field(repr=False)  # the E-step's at `params`; None for MM

    @property
    def converged(self) -> bool:
        return self.reason == "converged"

    @property
    def objective(self) -> float:
        return float(self.trace[-1])


class MonotonicityError(FitError):
    """A step made the objective worse, which a correct EM or MM step cannot do.

    `fit` is the run up to and including that step.
    """

    def __init__(self, message: str, fit: Fit[Any] | None = None) -> None:
        super().__init__(message)
        self.fit = fit
