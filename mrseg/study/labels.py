"""The order in time that the labels of sessions tell, such as BL, 6mo and 1yr."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from mrseg.study.durations import YEARS_IN, unit_named

# The words for the stages of a study, in order. A label without any is one of the third stage.
_STAGES = (
    r"sc|scr|screen\w*",
    r"bl|base\w*|pre\w*|before|init\w*|first|test",
    r"post\w*|after",
    r"fu|follow\w*",
    r"end|final|last",
)
_MIDDLE = 2


class LabelPlace(NamedTuple):
    """A label's place sorts among those of other labels, as far as their series are the same."""

    stage: int
    series: str  # "time" for 6mo or 1yr; else the label's words, such as "v" for V1
    numbers: tuple[float, ...]

    @property
    def is_named(self) -> bool:
        """Return whether the label names a stage or a time, and does not merely count visits."""
        return self.stage != _MIDDLE or self.series == "time"


def place_of(label: str) -> LabelPlace:
    """Return where a session's label stands in the course of a study.

    >>> sorted(["1yr", "ses-6mo", "M18", "BL", "screening"], key=place_of)
    ['screening', 'BL', 'ses-6mo', '1yr', 'M18']
    """
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label.removeprefix("ses-")).casefold()
    words = re.findall(r"[^\W\d_]+", text)
    numbers = tuple(map(float, re.findall(r"(?:^-)?\d+(?:\.\d+)?", text)))
    if len(numbers) == 2 and numbers[0] <= 12 and 1900 <= numbers[1] < 2100:  # such as 11/2020
        numbers = numbers[::-1]
    stages = (at for at, names in enumerate(_STAGES) for word in words if re.fullmatch(names, word))
    stage, units = next(stages, _MIDDLE), list(filter(None, map(unit_named, words)))
    if not units or len(units) != len(numbers):
        return LabelPlace(stage, " ".join(words), numbers)
    years = sum(number * YEARS_IN[unit] for number, unit in zip(numbers, units, strict=True))
    if stage < _MIDDLE:  # such as pre2wk, which counts back
        return LabelPlace(stage, "time", (-years,))
    return LabelPlace(_MIDDLE if years >= 0 else 0, "time", (years,))


def places_of(labels: Sequence[str]) -> list[LabelPlace] | None:
    """Return the places of one person's sessions, or None if their labels tell no order."""
    places = [place_of(label) for label in labels]
    stages, series = {place.stage for place in places}, {place[:2] for place in places}
    if all(labels) and len(stages) == len(series) and len(set(places)) == len(set(labels)) > 1:
        return places
    return None
