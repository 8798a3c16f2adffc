"""A person as the norms see one, with age and sex read from a table's covariates."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from mrseg.measures.rows import Measure

_AGE_HEADING = r"age(at(scan|mri|visit))?(in)?(y|yrs?|years?)?|(scan|mri)age"
_SEXES = {"F": ("f", "female", "w", "woman"), "M": ("m", "male", "man")}
_OLDEST = 120


@dataclass(frozen=True, kw_only=True)
class Subject:
    """One scan of one person."""

    id: str
    age: float | None  # in years
    sex: str | None  # "F" or "M"
    measures: tuple[Measure, ...]  # with the asymmetries
    protocol: Mapping[str, str] = field(default_factory=dict)  # whatever moves the measures

    @property
    def icv(self) -> float | None:
        return next((each.value for each in self.measures if each.region == "icv"), None)

    @property
    def lacks(self) -> str:
        """What the norms need and the person has not, or ""."""
        needs = {"an age in years": self.age, "a sex of F or M": self.sex}
        return " and ".join(what for what, value in needs.items() if value is None)


def age_of(covariates: Mapping[str, str]) -> float | None:
    """
    >>> [age_of({"Age (years)": text}) for text in ("61,5", "045Y", "89+", "20-25", "732", "n/a")]
    [61.5, 45.0, 89.0, None, None, None]
    """
    text = _cell(covariates, _AGE_HEADING)
    found = re.fullmatch(r"(\d+(?:[.,]\d+)?) ?(?:\+|y|yrs?|years?)?", text)
    age = float(found[1].replace(",", ".")) if found else 0
    return age if 0 < age <= _OLDEST else None


def sex_of(covariates: Mapping[str, str]) -> str | None:
    """Numbers are not read, since 1 is male in one table and female in the next.

    >>> [sex_of({"Gender": text}) for text in ("f", "Male", "1")]
    ['F', 'M', None]
    """
    text = _cell(covariates, "sex") or _cell(covariates, "gender")
    return next((sex for sex, words in _SEXES.items() if text in words), None)


def _cell(covariates: Mapping[str, str], heading: str) -> str:
    """The first that is filled, of the columns with such a heading."""
    for name, text in covariates.items():
        if text.strip() and re.fullmatch(heading, re.sub("[^a-z0-9]", "", name.lower())):
            return text.strip().lower()
    return ""
