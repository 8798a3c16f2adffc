"""The order and the times of one person's visits, from all readings that tell of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any

from mrseg.study.facts import Fact
from mrseg.study.labels import places_of
from mrseg.study.tables import Listing, Reading
from mrseg.study.times import DATES

# Few studies follow anyone for longer, while a dummy date or an age in months soon gives more.
LONGEST_FOLLOW_UP = 20.0  # years
_HARMLESS_SHARE = 0.05  # of an interval: a visit's date and its scan's often lie days apart
_LABELS = "the sessions' labels"


@dataclass(frozen=True)
class Timing:
    """A timing holds each visit's place and time, where they are known, and what to tell of it."""

    order: Sequence[Fact[int]] = ()
    years: Sequence[Fact[float]] = ()
    doubt: str = ""
    notices: tuple[str, ...] = ()


def settle_timing(visits: Sequence[Listing], readings: Sequence[Reading]) -> Timing:
    """Return a person's timing from the most exact reading, or a doubt if others contradict it."""
    if len(visits) < 2:
        return Timing()
    notices = []
    # An age that is the same at all visits is the one at the baseline, and measures no time.
    clocks = [each for each in readings if len(each.facts) > 1]
    clocks = [c for c in clocks if c.varies or c.example.unit == DATES or not c.example.column]
    if any(clock.varies for clock in clocks):  # anonymisers give all scans one date
        for clock in [each for each in clocks if not (each.varies or each.example.is_chosen)]:
            clocks.remove(clock)
            notices.append(f"Some visits have one date in {clock.example.source}: it is not used.")
    complete = [clock for clock in reversed(clocks) if len(clock.facts) == len(visits)]
    best = min(complete, key=_inexactness, default=None)
    faults = [fault for reading in readings for fault in reading.faults.values()]
    if faults and not best:
        return Timing(doubt=faults[0])
    order = _order_of(visits, best)
    doubts = [*_doubts_about_time(best, clocks), *_doubts_about_order(visits, order, best, clocks)]
    notices += [f"Not used for some visits: {fault}" for fault in faults[:1]]
    for doubt, can_be_overruled in doubts:
        if not (can_be_overruled and best and best.example.is_chosen):
            return Timing(doubt=doubt)
        notices.append(f"For {visits[0].subject or 'this person'}, {doubt.partition('. ')[0]}.")
    if not best or any(fact.caveat for fact in best.facts.values()):
        return Timing(order, notices=tuple(notices))
    first = min(fact.value for fact in best.facts.values())
    years = [replace(fact, value=round(fact.value - first, 6)) for fact in best.facts.values()]
    if not best.is_settled:
        notices += _notices_on(best, visits, order)
    return Timing(order, years, notices=tuple(notices))


def disagreement(one: Reading, other: Reading, share: float = _HARMLESS_SHARE) -> str:
    """Return in words how two readings differ on the time between two visits, or "" if they agree.

    They may differ by their rounding, and by this `share` of the time.
    """
    shared = sorted(one.facts.keys() & other.facts.keys(), key=lambda at: one.facts[at].value)
    for start, end in [*pairwise(shared), (shared[0], shared[-1])] if shared else []:
        first, second = (each.facts[end].value - each.facts[start].value for each in (one, other))
        is_exact = not any(each.facts[at].caveat for each in (one, other) for at in (start, end))
        allowed = max(one.tolerance, other.tolerance) + share * max(first, abs(second)) + 1e-9
        if first * second < 0 or (is_exact and abs(first - second) > allowed):
            return (
                f"{one.example.source} puts {first:.2f} years between two visits, but "
                f"{other.example.source} puts {second:.2f}"
            )
    return ""


def span_of(reading: Reading) -> float:
    """Return the years from the first to the last visit of a reading."""
    values = [fact.value for fact in reading.facts.values()]
    return max(values, default=0) - min(values, default=0)


def _inexactness(clock: Reading) -> tuple[bool, bool, float]:
    """Return a key that sorts the chosen reading first, and then the more exact ones."""
    is_capped = any(fact.caveat for fact in clock.facts.values())
    return not clock.example.is_chosen, is_capped, clock.tolerance


def _order_of(visits: Sequence[Listing], best: Reading | None) -> list[Fact[int]]:
    """Return each visit's rank by its date, time of day and label, or nothing if none tells."""
    count, places = len(visits), places_of([visit.label for visit in visits])
    times = [fact.value for fact in best.facts.values()] if best else [0] * count
    hours = list(best.hours.values()) if best and len(best.hours) == count else [0] * count
    # An anonymiser leaves the time of day in the headers, though it gives all scans one date.
    if best and not (best.varies or best.example.column or best.is_settled):
        hours = [0] * count if places or visits[0].line else hours
    keys: list[Any] = list(zip(times, hours, places or times, strict=True))
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys)), 1)}
    source = best.example.source if best and len({key[:2] for key in keys}) > 1 else _LABELS
    return [Fact(ranks[key], source) for key in keys] if len(ranks) > 1 else []


def _doubts_about_time(
    best: Reading | None, clocks: Sequence[Reading]
) -> Iterator[tuple[str, bool]]:
    """Yield each reason to doubt the times, and whether a chosen column would settle it."""
    for one, other in combinations(clocks, 2):
        source = one.example.source
        if source == other.example.source and not one.is_settled and one.facts != other.facts:
            if not (best and best.example.is_chosen and not one.example.is_chosen):
                advice = "Add --date-format ymd, dmy or mdy, or write dates as YYYY-MM-DD."
                yield f"{source} may have the year, the day or the month first. {advice}", False
        elif best in (None, one, other) and (how := disagreement(one, other)):
            yield f"{how}. Correct the wrong one, or {_how_to_choose(one, other)}", True
    if not best or best.is_settled or best.example.is_chosen:
        return
    others = (each for each in clocks if each.example.source != best.example.source)
    is_confirmed = any(span_of(each) > span_of(best) / 2 for each in others)
    if span_of(best) > LONGEST_FOLLOW_UP and not is_confirmed:
        gap = f"{best.example.source} puts {span_of(best):.0f} years between two visits"
        advice = f"Correct it, or {_how_to_choose(best)}"
        yield f"{gap}, as a dummy date or a wrong unit would. {advice}", True


def _doubts_about_order(
    visits: Sequence[Listing],
    order: Sequence[Fact[int]],
    best: Reading | None,
    clocks: Sequence[Reading],
) -> Iterator[tuple[str, bool]]:
    """Yield each source that puts the visits in another order, and whether a flag settles that."""
    if best is None:
        ranks = [fact.value for fact in order] or [visit.line for visit in visits]
        for clock in clocks:
            known = [(ranks[at] or at, fact.value) for at, fact in clock.facts.items()]
            if _is_out_of_order(known):
                yield (
                    (
                        f"{clock.example.source} lacks a visit, and gives the others another order "
                        "than they are listed or labelled in. Give the time of every visit."
                    ),
                    False,
                )
        return
    places = places_of([visit.label for visit in visits]) or []
    # Numbered sessions need not follow time, but they outweigh the hours of a dummy date.
    is_binding = any(place.is_named for place in places) or not best.varies
    if is_binding and not best.is_settled and _labels_contradict(visits, order):
        labels = ", ".join(dict.fromkeys(visit.session for visit in visits))
        yield (
            (
                f"{best.example.source} and {_LABELS} ({labels}) give the visits different orders. "
                "Correct the wrong one, or add --time-column session to go by the labels, or "
                f"{_how_to_choose(best)}"
            ),
            True,
        )


def _notices_on(
    best: Reading, visits: Sequence[Listing], order: Sequence[Fact[int]]
) -> Iterator[str]:
    """Yield what users should know of the reading that gave a person's times."""
    source = best.example.source
    if best.tolerance >= 1:
        yield (
            f"The time between visits comes from {source}, in whole years, so it may be off by up "
            "to a year. For better rates give the dates, or ages with decimals."
        )
    if span_of(best) > LONGEST_FOLLOW_UP:
        yield f"By {source}, a person was followed for {span_of(best):.0f} years. Check the unit."
    if not best.varies and len({visit.session for visit in visits}) > 1:
        yield f"By {source}, all of some people's visits fall on one day, so there is no rate."
    if _labels_contradict(visits, order):
        yield f"Some people's visits are ordered by {source}, against {_LABELS}."


def _labels_contradict(visits: Sequence[Listing], order: Sequence[Fact[int]]) -> bool:
    """Return whether the sessions' labels tell another order than this one."""
    places = places_of([visit.label for visit in visits]) or []
    return _is_out_of_order(list(zip(places, (fact.value for fact in order), strict=False)))


def _is_out_of_order(pairs: Sequence[tuple[Any, Any]]) -> bool:
    """Return whether the second values of the pairs ever fall while the first ones rise."""
    return any(after[1] < before[1] for before, after in pairwise(sorted(pairs)))


def _how_to_choose(*clocks: Reading) -> str:
    """Return the end of a message that names the flags by which one of these can be trusted."""
    facts = [clock.example for clock in clocks]
    flags = [f"--time-column {fact.column!r}" for fact in facts if fact.column]
    advice = f"add {' or '.join(dict.fromkeys(flags))}" if flags else "give the times yourself"
    is_age = any(fact.unit == "years" for fact in facts)
    unit = " If ages are not in years, add --age-unit." if is_age else ""
    return f"{advice} to say which time is right.{unit}"
