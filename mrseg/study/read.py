"""From all that is written about a study's scans, to one record for each."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mrseg.errors import InputError
from mrseg.study.ages import CAPPED, age_readings, settle_ages
from mrseg.study.covariates import covariates_of
from mrseg.study.facts import ScanFacts, Topic
from mrseg.study.options import TableOptions
from mrseg.study.sexes import settle_sex, sex_readings
from mrseg.study.tables import Column, Listing, Reading, columns_of
from mrseg.study.times import DATES, time_readings
from mrseg.study.timing import LONGEST_FOLLOW_UP, disagreement, settle_timing, span_of


@dataclass(frozen=True)
class Study:
    """A study holds a record for each scan, in the order given, and what to tell of the reading."""

    scans: Sequence[ScanFacts]
    notices: tuple[str, ...] = ()
    time_notices: tuple[str, ...] = ()  # of interest only where change is measured


class Readings(NamedTuple):
    """These are all the readings of each topic, the most specific source last."""

    time: Sequence[Reading] = ()
    age: Sequence[Reading] = ()
    sex: Sequence[Reading] = ()


def read_study(
    listings: Sequence[Listing], options: TableOptions, others: Readings | None = None
) -> Study:
    """Return each listed scan's facts, from its cells and from `others` such as flags and headers.

    A fact on which sources disagree is left open, with the doubt. Raises InputError only if
    --time-column names a column that gives no time.
    """
    columns, others = columns_of(listings), others or Readings()
    times = [*age_readings(columns, options, for_time=True), *others.time]
    times += time_readings(columns, listings, options)
    _check_chosen_is_read(columns, times, options)
    readings = Readings(
        [] if options.trusts_labels else _without_wrong_dates(times, listings),
        [*age_readings(columns, options), *others.age],
        [*sex_readings(columns, options), *others.sex],
    )
    covariates, notices = covariates_of(columns, listings)
    for reading in (*readings.age, *readings.sex):
        if reading.faults and not reading.is_ambiguous:
            notices.append(f"For {len(reading.faults)} row(s), {min(reading.faults.values())}")
        if capped := [fact for fact in reading.facts.values() if fact.caveat]:
            notices.append(f"{CAPPED} Such ages in {capped[0].source} give no time between visits.")
    study = settle(listings, readings)
    scans = [replace(f, covariates=cells) for f, cells in zip(study.scans, covariates, strict=True)]
    return replace(study, scans=scans, notices=tuple(notices))


def settle(listings: Sequence[Listing], readings: Readings) -> Study:
    """Return each scan's record without covariates, by comparing each person's readings."""
    scans = [ScanFacts(listing.subject, listing.session) for listing in listings]
    notices: list[str] = []
    for everything in _people(listings):
        scanned = [at for at in everything if listings[at].has_scan]
        # A session without a scan may still be the first visit, at which the age was noted.
        for rows in dict.fromkeys([tuple(everything), tuple(scanned)]):
            visits = [listings[at] for at in rows]
            times, ages, sexes = ([each.of_scans(rows) for each in topic] for topic in readings)
            if (timing := settle_timing(visits, times)).years:
                break
        age_at, age_doubt = settle_ages(visits, ages, timing)
        sex, sex_doubt = settle_sex(sexes)
        doubts: dict[Topic, str] = {"time": timing.doubt, "age": age_doubt, "sex": sex_doubt}
        notices += timing.notices
        for place, at in enumerate(rows):
            facts = replace(
                scans[at],
                order=timing.order[place] if timing.order else None,
                years=timing.years[place] if timing.years else None,
                age=age_at.get(place),
                sex=sex,
            )
            scans[at] = facts.with_doubts(doubts)
    return Study(scans, time_notices=tuple(dict.fromkeys(notices)))


def _check_chosen_is_read(
    columns: Iterable[Column], times: Sequence[Reading], options: TableOptions
) -> None:
    """Raise InputError if --time-column gives no time, so that no other source takes its place."""
    column = next((each for each in columns if each.is_named(options.time_column)), None)
    if not column or options.trusts_labels or any(t.facts and t.example.is_chosen for t in times):
        return
    faults = (fault for each in times for fault in each.faults.values() if str(column) in fault)
    advice = f"{column} has no dates and no unit. Head it as in '{column.heading} (days)'."
    raise InputError(f"--time-column gives no time: {next(faults, advice)}")


def _people(listings: Sequence[Listing]) -> list[list[int]]:
    """Return the places of each scanned person's listings. One without a subject stands alone."""
    people: dict[object, list[int]] = {}
    for at, listing in enumerate(listings):
        people.setdefault(listing.subject or at, []).append(at)
    return [rows for rows in people.values() if any(listings[at].has_scan for at in rows)]


def _without_wrong_dates(readings: Sequence[Reading], listings: Sequence[Listing]) -> list[Reading]:
    """Return the readings, less those of a table's dates that the other facts rule out.

    Dates are ruled out if they contradict any person's ages, times or headers, and the same table
    has another column of dates, or another way to read them, that contradicts none.
    """
    of_dates = [r for r in readings if r.facts and r.example.unit == DATES and r.example.column]
    evidence = [each for each in readings if each not in of_dates]
    people = [rows for rows in _people(listings) if len(rows) > 1]

    def is_contradicted(dates: Reading) -> bool:
        """Return whether these dates give anyone too long a time, or another than the evidence."""
        for rows in people:
            own, others = dates.of_scans(rows), (each.of_scans(rows) for each in evidence)
            if span_of(own) > LONGEST_FOLLOW_UP or any(
                other.varies and disagreement(own, other, share=0) for other in others
            ):
                return True
        return False

    wrong = list(filter(is_contradicted, of_dates)) if len(of_dates) > 1 else []
    right = [each for each in of_dates if each not in wrong]
    return [
        each
        for each in readings
        if each not in wrong
        or not any(
            other.facts.keys() >= each.facts.keys()
            and other.example.is_chosen >= each.example.is_chosen
            for other in right
        )
    ]
