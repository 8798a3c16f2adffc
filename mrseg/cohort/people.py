"""Whose each found scan is, and in what order a person's visits are fitted."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from mrseg.cohort.options import RunOptions
from mrseg.cohort.running.ledger import Ledger
from mrseg.cohort.scan import ListedScan
from mrseg.errors import InputError
from mrseg.study.facts import ScanFacts, Topic, doubts_of, require_settled, value_of
from mrseg.study.identity import subject_and_session
from mrseg.study.labels import place_of
from mrseg.study.overview import overview_of
from mrseg.study.participants import KnownScan, Participants
from mrseg.study.read import Readings, read_study
from mrseg.study.tables import Listing, columns_of, spelt_two_ways
from mrseg.study.times import header_reading


@dataclass(frozen=True)
class ReadCohort:
    """This holds a run's scans with their facts, each person's visits in their order."""

    scans: list[ListedScan]
    notices: list[str]
    overview: tuple[str, ...]
    has_facts: bool


def read_cohort(
    scans: Sequence[ListedScan],
    ledger: Ledger,
    participants: Participants,
    options: RunOptions,
    further: Sequence[Listing] = (),
) -> ReadCohort:
    """Return the scans with what their listings, their headers and the participants say of them.

    `further` are listings without a scan. Raises InputError if a fact that the run needs is in
    doubt.
    """
    ids = ledger.ids_of(scans)
    listings = [*_with_subjects(scans, ids), *further]
    options.check_columns([*columns_of(listings), *participants.columns])
    images = {
        at: scan.image for at, scan in enumerate(scans) if options.longitudinal and scan.image
    }
    own = read_study(listings, options, Readings(time=[header_reading(images)]))
    known = [
        KnownScan(*each) for each in zip(ids, (s.image for s in scans), own.scans, strict=False)
    ]
    study, unmatched = ledger.participants().updated(participants).join(known)
    needed: list[Topic] = ["time"] if options.longitudinal else []
    require_settled(study.scans, [*needed, "age", "sex"] if options.norms else needed)
    notices = [*own.notices, *participants.notices]
    if options.dry_run:  # any other run says these with its tables
        notices += [*study.notices, *doubts_of(study.scans, ["time", "age", "sex"])]
        if unmatched:
            notices.append(f"{len(unmatched)} row(s) of participants go with none of these scans.")
    order = list(range(len(scans)))
    if options.longitudinal:
        people = _visits_by_person(scans, ids, study.scans)
        order = [at for visits in people.values() for at in visits]
        notices += dict.fromkeys([*own.time_notices, *study.time_notices])
        notices += _notices_on(people, ids, study.scans)
    read = [
        replace(
            scans[at],
            facts=own.scans[at],
            years=value_of(study.scans[at].years),
            person=study.scans[at].subject if options.longitudinal else "",
        )
        for at in order
    ]
    by_id = {ids[at]: study.scans[at] for at in order if scans[at].image}
    has_facts = options.longitudinal or any(facts.covariates for facts in study.scans)
    overview = overview_of(by_id, longitudinal=options.longitudinal)
    return ReadCohort(read, notices, tuple(overview), has_facts)


def _with_subjects(scans: Sequence[ListedScan], ids: Sequence[str]) -> Iterator[Listing]:
    """Yield each scan's listing, with a subject from its id where the tables give none.

    A person who is listed by name goes by the id of their first row.
    """
    first_ids: dict[str, str] = {}
    for scan, scan_id in zip(scans, ids, strict=True):
        listing = scan.listing
        subject, session = subject_and_session(listing.subject, listing.session, scan_id)
        if listing.private_name and not subject:
            subject = first_ids.setdefault(listing.private_name, scan_id)
        yield replace(listing, subject=subject, session=session, has_scan=bool(scan.image))


def _visits_by_person(
    scans: Sequence[ListedScan], ids: Sequence[str], facts: Sequence[ScanFacts]
) -> dict[str, list[int]]:
    """Return the places of each subject's scans in the list, in the order of their visits."""
    people: dict[str, list[int]] = {}
    for at, scan in enumerate(scans):
        if not facts[at].subject:
            raise InputError(
                f"Nothing says whose scan {scan.image} is. For --longitudinal, give a manifest "
                "with the columns subject, image, and date or age; or use `mrseg longitudinal`."
            )
        people.setdefault(facts[at].subject, []).append(at)
    for visits in people.values():
        # A manifest's rows are in the user's order, but files are in the alphabet's.
        if not scans[visits[0]].listing.line:
            visits.sort(key=lambda at: (place_of(facts[at].session).stage, _natural_key(ids[at])))
        visits.sort(key=lambda at: value_of(facts[at].order) or 0)
    return people


def _notices_on(
    people: dict[str, list[int]], ids: Sequence[str], facts: Sequence[ScanFacts]
) -> Iterator[str]:
    """Yield notices of subjects that are spelt two ways, and of visits without a time."""
    for other, subject in spelt_two_ways(people, lambda name: name.casefold().lstrip("0")):
        yield f"{other} and {subject} count as two people. If they are one, spell both alike."
    followed = [visits for visits in people.values() if len(visits) > 1]
    if untimed := [visits for visits in followed if not any(facts[at].years for at in visits)]:
        yield (
            f"For {len(untimed)} person(s) the time of a visit is not known, so there is change "
            f"but no rate. Check their order, which for one is "
            f"{', '.join(ids[at] for at in untimed[0])}; or give each date or age."
        )
    if people and not followed:
        yield "No subject has two visits here, so there is no change to measure."


def _natural_key(name: str) -> list[str]:
    """Return a key that sorts the numbers in names by their value: ses-2 before ses-10."""
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
