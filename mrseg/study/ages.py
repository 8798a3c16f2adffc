"""Each scan's age in years, from columns in any unit."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from mrseg.study.durations import ANY_UNIT, YEARS_IN, duration_in, rounding_of, unit_named
from mrseg.study.facts import Fact
from mrseg.study.options import TableOptions
from mrseg.study.tables import Cells, Column, Listing, Reading
from mrseg.study.times import OF_A_VISIT, has_plain_remark
from mrseg.study.timing import Timing, disagreement

OLDEST = 120  # years
BIDS_CAP = 89  # years
CAPPED = "BIDS caps ages at 89, so an age of 89 may stand for any higher one."
_OF_FIRST_VISIT = "The age is that at the first visit, as the time since then is not known."
_BEFORE_SCAN = 0.05  # years: an age is often noted some days before the scan

_HEADING = re.compile(
    rf"({OF_A_VISIT}|pt|patient|subject|participant)?(age|alter|edad|leeftijd)"
    rf"((at|bei)?{OF_A_VISIT}+)?((in)?(?P<unit>{ANY_UNIT}))?"
)
_NO_AGE = re.compile(r"-.*|0(\.0*)?|9{3,}(\.0*)?")  # the usual codes for a missing one


def is_age_column(column: Column) -> bool:
    """Return whether a column's heading says that it holds the age at the scan."""
    return _HEADING.fullmatch(column.name) is not None


def age_readings(
    columns: Mapping[Column, Cells], options: TableOptions, *, for_time: bool = False
) -> Iterator[Reading]:
    """Yield a reading for each column of ages: of the age, or `for_time`, of the visits' times."""
    for column, cells in columns.items():
        is_named = column.is_named(options.age_column)
        if is_named or (is_age_column(column) and not options.age_column):
            is_chosen = column.is_named(options.time_column) or (is_named and not for_time)
            if is_named or is_chosen or has_plain_remark(column):
                yield _reading(column, _with_units(column, columns), options, is_chosen)
            elif not for_time:
                fault = (
                    f"{column} is not read as the age at the scan. If it is that, add "
                    f"--age-column {column.heading!r}, and --age-unit unless it is in years."
                )
                yield Reading({}, dict.fromkeys(cells, fault))


def settle_ages(
    visits: Sequence[Listing], readings: Sequence[Reading], timing: Timing
) -> tuple[dict[int, Fact[float]], str]:
    """Return one person's age at each visit where it is known, or none and the reason to doubt it.

    An age that is the same at all visits is taken for that at the first.
    """
    doubts = [fault for each in readings if each.is_ambiguous for fault in each.faults.values()]
    known = [each for each in readings if each.facts]
    if chosen := [each for each in known if each.example.is_chosen]:
        known, doubts = chosen[-1:], []
    # A source gives either each visit's own age, or a single age for the person.
    by_visit = [each for each in known if each.varies or len(each.facts) < max(len(visits), 2)]
    single = [each.example for each in known if each not in by_visit]
    for reading in () if chosen else by_visit:
        doubts += _doubts_from_time(reading, timing)
    ages = [_completed(each.facts, timing) for each in sorted(by_visit, key=lambda r: r.tolerance)]
    # A single age may be that at any visit. One that is no visit's is held against the first.
    single = [fact for fact in single if not any(_is_among(fact, each) for each in ages)]
    first = min(range(len(timing.order)), key=lambda at: timing.order[at].value, default=0)
    ages += [_completed({first: fact}, timing) for fact in single]
    for one, other in combinations(ages, 2):
        for a, b in ((one[at], other[at]) for at in one.keys() & other.keys()):
            if not _is_among(a, {0: b}):
                flags = dict.fromkeys(f"--age-column {fact.column!r}" for fact in (a, b))
                doubts.append(
                    f"{a.source} gives {a.value:.1f} years, but {b.source} gives {b.value:.1f}. "
                    f"Correct the wrong one, or add {' or '.join(flags)}, or --age-unit."
                )
    if doubts:
        return {}, doubts[0]
    settled = {at: fact for each in reversed(ages) for at, fact in each.items()}
    if single and not by_visit and not timing.years:  # it is all that later visits have
        firsts = [visits[first]] if timing.order else visits
        for at, visit in enumerate(visits):
            may_be_later = any(visit.session != each.session for each in firsts)
            settled[at] = replace(single[0], caveat=_OF_FIRST_VISIT) if may_be_later else single[0]
    return settled, ""


def _doubts_from_time(ages: Reading, timing: Timing) -> Iterator[str]:
    """Yield a doubt if the ages disagree with the visits' times, as those in another unit would."""
    if ages.example.source in timing.doubt:
        yield timing.doubt
    elif how := disagreement(ages, Reading(dict(enumerate(timing.years)))):
        column = ages.example.column
        yield f"{how}. Correct it, or add --age-unit, or --age-column {column!r} to insist."


def _with_units(ages: Column, columns: Mapping[Column, Cells]) -> Cells:
    """Return a column's ages, each with any unit that a column such as age_unit gives beside it."""
    names = f"{ages.name}unit", f"{ages.name}units"
    units = next((columns[c] for c in columns if c.table == ages.table and c.name in names), {})
    return {
        scan: f"{cell} {units[scan]}" if scan in units and not _NO_AGE.fullmatch(cell) else cell
        for scan, cell in columns[ages].items()
    }


def _reading(column: Column, cells: Cells, options: TableOptions, is_chosen: bool) -> Reading:
    """Return a column's ages in years, or faults for all of them if their unit is in doubt."""
    named = _HEADING.fullmatch(column.name)
    remark = column.words.split()[1:]
    headed = unit_named((named and named["unit"]) or "") or next(
        filter(None, map(unit_named, remark)), ""
    )
    stated = unit_named(options.age_unit or column.unit)
    unit = headed or stated or "years"
    facts, faults, ages = {}, {}, {scan: duration_in(cell) for scan, cell in cells.items()}
    is_mixed = not (headed or stated) and any(a.unit not in ("", unit) for a in ages.values() if a)
    for scan, cell in cells.items():
        if not (age := ages[scan]):
            faults[scan] = f"{column} has a cell that is no age. Correct it, or leave it empty."
        elif is_mixed and not age.unit and not _NO_AGE.fullmatch(cell):
            faults[scan] = f"{column} has a bare number among ages with units. Add --age-unit."
        elif not _NO_AGE.fullmatch(cell) or (age.number == 0 and unit != "years"):
            own, caveat = age.unit or unit, CAPPED if age.is_lower_bound else ""
            tolerance = rounding_of(age.number, own) + _BEFORE_SCAN
            years = age.number * YEARS_IN[own]
            facts[scan] = Fact(
                years, str(column), column.heading, own, tolerance, is_chosen, caveat
            )
    oldest = max((fact.value for fact in facts.values() if not fact.caveat), default=0)
    if column.unit and not options.age_unit and stated != unit:
        cause = f"is in {unit} by its heading, but its JSON file says {column.unit!r}"
    elif oldest > OLDEST:
        cause = f"has an age of {oldest:g} years"
    else:
        if oldest == BIDS_CAP and not column.is_named(options.time_column):
            facts |= {at: replace(f, caveat=CAPPED) for at, f in facts.items() if f.value == oldest}
        return Reading(facts, faults)
    fault = f"{column} {cause}. Correct it, or add --age-unit months, weeks, days or years."
    return Reading({}, dict.fromkeys(cells, fault), is_ambiguous=True)


def _completed(ages: Mapping[int, Fact[float]], timing: Timing) -> dict[int, Fact[float]]:
    """Return these ages, with those of the other visits that follow from the time between them."""
    anchor, age = next(iter(ages.items()))
    return {
        at: replace(age, value=age.value + time.value - timing.years[anchor].value)
        for at, time in enumerate(timing.years)
    } | dict(ages)


def _is_among(age: Fact[float], ages: Mapping[int, Fact[float]]) -> bool:
    """Return whether an age equals one of these, but for rounding and for the cap at 89."""
    return any(
        abs(age.value - other.value) <= max(age.tolerance, other.tolerance)
        or bool(min(age, other, key=lambda fact: fact.value).caveat)
        for other in ages.values()
    )
