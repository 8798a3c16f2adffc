"""Which scans are one person's visits, and in what order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date

from mrseg.cohort.finding.times import DAYS_A_YEAR
from mrseg.cohort.scan import ListedScan
from mrseg.errors import InputError
from mrseg.io.images.acquisition import bids_metadata
from mrseg.io.images.read import acquisition_time
from mrseg.io.results.names import stem_of

_BEFORE_OTHERS = re.compile(r"(?i)(ses-)?(sc(reen\w*)?|bl|base\w*|pre\w*|before|init\w*|first)")


def by_person(scans: Sequence[ListedScan], notices: list[str]) -> list[ListedScan]:
    """Each scan with its person, and each person's in order of time."""
    people: dict[str, list[ListedScan]] = {}
    for scan in scans:
        subject = scan.metadata.or_from_name(scan.id or stem_of(scan.image)).subject
        if not subject:
            raise InputError(
                f"Nothing says whose scan {scan.image} is. For --longitudinal, give a manifest "
                "with the columns subject, image, and date or age; or use `mrseg longitudinal`."
            )
        people.setdefault(subject, []).append(replace(scan, person=subject))
    spellings: dict[str, str] = {}
    for subject in people:
        if (other := spellings.setdefault(subject.casefold().lstrip("0"), subject)) != subject:
            notices.append(
                f"{other} and {subject} count as two people. If they are one, spell both alike."
            )
    ordered, untimed = [], []
    for listed in people.values():
        visits = with_times(listed) if len(listed) > 1 else listed
        if all(scan.metadata.years is not None for scan in visits):
            ordered += sorted(visits, key=lambda scan: scan.metadata.years or 0)
            continue
        # A manifest's rows are in the user's order, but files are in the alphabet's.
        if visits[0].place or not visits[0].id:
            visits = sorted(visits, key=_by_label)
        ordered += visits
        untimed += [visits] * (len(visits) > 1)
    if untimed:
        order = ", ".join(scan.id or stem_of(scan.image) for scan in untimed[0])
        notices.append(
            f"For {len(untimed)} person(s) the time of a visit is not known, so there is change "
            f"but no rate. Check their order, which for one is {order}; or give each date or age."
        )
    if len(people) == len(scans):
        notices.append("No subject has two visits here, so there is no change to measure.")
    return ordered


def with_times(visits: Sequence[ListedScan]) -> list[ListedScan]:
    """Where no table gives one person's times, the scans themselves may."""
    if all(scan.metadata.years is not None for scan in visits):
        return list(visits)
    days = [day.toordinal() for scan in visits if (day := _day_of(scan.image))]
    if len(days) < len(visits) or len(set(days)) == 1:  # anonymisers give all scans one date
        return list(visits)
    years = [round((day - min(days)) / DAYS_A_YEAR, 6) for day in days]
    return [
        replace(scan, metadata=replace(scan.metadata, years=time))
        for scan, time in zip(visits, years, strict=True)
    ]


def _day_of(image: str) -> date | None:
    with suppress(InputError, KeyError, TypeError, ValueError):
        converted = bids_metadata(image)
        return acquisition_time(image) or date.fromisoformat(converted["AcquisitionDateTime"][:10])
    return None


def _by_label(scan: ListedScan) -> tuple[bool, list[str]]:
    """ses-pre comes before ses-post, and ses-2 before ses-10."""
    name = scan.id or stem_of(scan.image)
    is_first = _BEFORE_OTHERS.fullmatch(scan.metadata.or_from_name(name).session)
    return not is_first, [
        part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", name)
    ]
