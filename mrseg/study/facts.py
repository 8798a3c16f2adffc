"""The record of one scan, which change, norms, tables and pages take without parsing anything."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeVar

from mrseg.errors import InputError

Value = TypeVar("Value")
Topic = Literal["time", "age", "sex"]


@dataclass(frozen=True)
class Fact(Generic[Value]):
    """A fact is a value with the source that gave it. Times and ages are always in years."""

    value: Value
    source: str  # in words, such as "the column 'age' of sessions.tsv" or "--age"
    column: str = ""  # the heading by which a flag can choose that source
    unit: str = ""  # in which the source gave it, such as "months" or "dates"
    tolerance: float = 0  # in years: how far rounding may have moved it
    is_chosen: bool = False  # a flag named its source, which then overrules the others
    caveat: str = ""  # why the true value may be larger


@dataclass(frozen=True)
class ScanFacts:
    """This is all that the study says of one scan. It holds no name, address or date."""

    subject: str = ""
    session: str = ""
    order: Fact[int] | None = None  # among the subject's visits; equal for scans of one sitting
    years: Fact[float] | None = None  # since the subject's first visit
    age: Fact[float] | None = None  # at this scan
    sex: Fact[str] | None = None  # "F" or "M"
    covariates: Mapping[str, str] = field(default_factory=dict)  # by heading; "" where missing
    doubts: Mapping[Topic, str] = field(default_factory=dict)  # why a fact was not settled

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> ScanFacts:
        """Return the record that was stored as nested dictionaries of its fields."""
        names = "order", "years", "age", "sex"
        return cls(**{**stored, **{name: stored[name] and Fact(**stored[name]) for name in names}})

    def about(self, topic: Topic) -> Fact | None:
        """Return the fact on this topic, or None if it is not known."""
        return self.years if topic == "time" else getattr(self, topic)

    def with_doubts(self, doubts: Mapping[Topic, str]) -> ScanFacts:
        """Return the record with those of these doubts that are not "", and without their facts."""
        doubts = {topic: why for topic, why in doubts.items() if why}
        fields = {"time": ("order", "years"), "age": ("age",), "sex": ("sex",)}
        unknown: dict[str, Any] = {name: None for topic in doubts for name in fields[topic]}
        return replace(self, doubts=doubts, **unknown)


def value_of(fact: Fact[Value] | None) -> Value | None:
    """Return a fact's value, or None if the fact is not known."""
    return fact.value if fact else None


def doubts_of(scans: Sequence[ScanFacts], topics: Iterable[Topic]) -> list[str]:
    """Return a message for each of these topics that is in doubt, with its first example."""
    messages = []
    for topic in topics:
        if doubts := {scan.subject: scan.doubts[topic] for scan in scans if topic in scan.doubts}:
            subject, doubt = next(iter(doubts.items()))
            whose = f" of {subject}" if subject else ""
            others = f", and of {len(doubts) - 1} more," if len(doubts) > 1 else ""
            what = "time between the visits" if topic == "time" else topic
            messages.append(f"The {what}{whose}{others} is in doubt: {doubt}")
    return messages


def require_settled(scans: Sequence[ScanFacts], topics: Iterable[Topic]) -> None:
    """Raise InputError if any scan's fact on one of these topics is in doubt."""
    if messages := doubts_of(scans, topics):
        raise InputError("\n".join(messages))
