"""Lengths of time, such as ages, in whichever unit they are written."""

from __future__ import annotations

import re
from typing import NamedTuple

from mrseg.study.tables import NUMBER, words_of

DAYS_A_YEAR = 365.25
YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / DAYS_A_YEAR, "days": 1 / DAYS_A_YEAR}
_SPELLINGS = {
    "years": "y|yrs?|years?|jahren?|jahr|ans?|anos|anni|jaar",
    "months": "m|mos?|mon|mths?|months?|monaten?|monat|mois|meses|mesi|maanden",
    "weeks": "w|wks?|weeks?|wochen?|semaines|semanas|settimane|weken",
    "days": "d|days?|tagen?|tag|jours|dias|giorni|dagen",
}
ANY_UNIT = "|".join(_SPELLINGS.values())
_DURATION = re.compile(rf"(?P<over>>=?|≥)? ?(?P<number>{NUMBER.pattern}) ?(?P<plus>\+)? ?(\w*)")


class Duration(NamedTuple):
    """A duration is a number as it was written, with any unit that its cell names."""

    number: float
    unit: str
    is_lower_bound: bool  # as in 89+ or >89


def unit_named(word: str) -> str:
    """Return "years", "months", "weeks" or "days" for any spelling of one, and else ""."""
    plain = words_of(word)
    return next((unit for unit, names in _SPELLINGS.items() if re.fullmatch(names, plain)), "")


def duration_in(cell: str) -> Duration | None:
    """Return the length of time that a cell holds, or None if it holds anything else.

    >>> duration_in("61,5"), duration_in("018M").unit, duration_in(">89")[2], duration_in("20-25")
    (Duration(number=61.5, unit='', is_lower_bound=False), 'months', True, None)
    """
    found = _DURATION.fullmatch(cell[:40])
    if not found or (found[4] and not unit_named(found[4])):
        return None
    number = float(found["number"].replace(",", "."))
    return Duration(number, unit_named(found[4]), bool(found["over"] or found["plus"]))


def rounding_of(number: float, unit: str) -> float:
    """Return how far rounding may have moved a duration, in years: one unit, or a tenth of it."""
    return YEARS_IN[unit] * (1 if number.is_integer() else 0.1)
