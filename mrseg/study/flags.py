"""The records of one person's scans, from flags or keywords instead of a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mrseg.errors import InputError
from mrseg.study.ages import OLDEST
from mrseg.study.durations import YEARS_IN, duration_in
from mrseg.study.facts import Fact, ScanFacts, require_settled
from mrseg.study.options import TableOptions
from mrseg.study.read import Readings, Study, read_study
from mrseg.study.sexes import sex_named
from mrseg.study.tables import Listing, Reading
from mrseg.study.times import header_reading


def read_person(
    images: Sequence[str],
    *,
    years: Sequence[float] | None,
    age: float | str | None,
    sex: str | None,
) -> Study:
    """Return the record of each of one person's scans, which are given in their order.

    `age` is that at the first. Without `years`, the dates in the images' headers give the times.
    """
    scans = range(len(images))
    times = {
        at: Fact(float(time), "--years", unit="years", is_chosen=True)
        for at, time in enumerate(() if years is None else years)
    }
    dated = {at: image for at, image in enumerate(images) if image and len(images) > 1}
    readings = Readings(
        [header_reading(dated), Reading(times)],
        [Reading(dict.fromkeys(scans, _age(age)))] if age is not None else [],
        [Reading(dict.fromkeys(scans, _sex(sex)))] if sex else [],
    )
    listings = [Listing(subject="this person", line=at + 1) for at in scans]
    study = read_study(listings, TableOptions(), readings)
    require_settled(study.scans, ["time"])
    order = [facts.order.value for facts in study.scans if facts.order]
    if order != sorted(order):
        raise InputError(
            "By their own dates, the visits are not in order. Give the earliest first; or, if the "
            "dates are wrong, add --years."
        )
    return replace(study, scans=[_as_given(facts, at, sex) for at, facts in enumerate(study.scans)])


def require_age_and_sex(scans: Sequence[ScanFacts]) -> None:
    """Raise InputError unless every scan has the age and the sex that norms need."""
    if not all(facts.age and facts.sex for facts in scans):
        raise InputError(
            "--norms needs the age at the first visit, the sex and the time between the visits, as "
            "in --age 67 --sex F --years 1.5."
            if len(scans) > 1
            else "--norms needs the person's age in years and sex, as in --age 67 --sex F."
        )


def _as_given(facts: ScanFacts, place: int, sex: str | None) -> ScanFacts:
    """Return a scan's record in its given place, with its age and sex as covariates too."""
    age = facts.age if facts.years or not place else None
    covariates = {"sex": sex} if sex else {}
    if age:
        covariates["age"] = f"{round(age.value, 2):g}"
    order = Fact(place + 1, "the order given")
    return replace(facts, subject="", order=order, age=age, covariates=covariates)


def _age(given: float | str) -> Fact[float]:
    """Return the age that --age gives, or raise InputError if it is none."""
    age = duration_in(str(given).strip())
    unit = (age and age.unit) or "years"
    if not age or not 0 < age.number * YEARS_IN[unit] <= OLDEST:
        raise InputError(f"--age takes the age in years, as in --age 67 --sex F, not {given!r}.")
    return Fact(age.number * YEARS_IN[unit], "--age", unit=unit)


def _sex(given: str) -> Fact[str]:
    """Return the sex that --sex gives, or raise InputError if it is none."""
    if not (sex := sex_named(str(given))):
        raise InputError(f"--sex takes F or M, as in --age 67 --sex F, not {given!r}.")
    return Fact(sex, "--sex")
