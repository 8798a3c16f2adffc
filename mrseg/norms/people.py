"""A person as the norms see one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from mrseg.measures.rows import Measure


@dataclass(frozen=True, kw_only=True)
class Subject:
    """A subject is one person at one scan."""

    id: str
    age: float | None  # in years
    sex: str | None  # "F" or "M"
    measures: tuple[Measure, ...]  # with the asymmetries
    protocol: Mapping[str, str] = field(default_factory=dict)  # whatever moves the measures
    age_caveat: str = ""  # why the true age may be higher

    @property
    def icv(self) -> float | None:
        return next((each.value for each in self.measures if each.region == "icv"), None)

    @property
    def lacks(self) -> str:
        """Return in words what the norms need and the person has not, or "" if nothing."""
        needs = {"an age in years": self.age, "a sex of F or M": self.sex}
        return " and ".join(what for what, value in needs.items() if value is None)
