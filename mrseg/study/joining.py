"""The scans' own records, joined with what a table of participants says of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mrseg.study.facts import ScanFacts, Topic
from mrseg.study.read import Readings, Study, settle
from mrseg.study.tables import Listing, Reading


def joined(scans: Sequence[ScanFacts], additions: Sequence[ScanFacts]) -> Study:
    """Return the scans' records, completed and checked by one more record for each."""
    times, ages, sexes = (
        [_reading_of(scans, topic), _reading_of(additions, topic)]
        for topic in ("time", "age", "sex")
    )
    # The scans' own ages were held against their own times when both were read.
    for reading in ages if times[1].facts else ages[1:]:
        times.append(
            Reading({at: replace(age, is_chosen=False) for at, age in reading.facts.items()})
        )
    pairs = list(zip(scans, additions, strict=True))
    listings = [
        Listing(subject=own.subject, session=own.session or more.session) for own, more in pairs
    ]
    study = settle(listings, Readings(times, ages, sexes))
    records = [_completed(facts, *pair) for facts, pair in zip(study.scans, pairs, strict=True)]
    differing = {
        heading: own.subject
        for own, more in pairs
        for heading, cell in more.covariates.items()
        if cell and own.covariates.get(heading) not in (None, "", cell)
    }
    notices = tuple(
        f"The table of participants has another {heading!r} than the scans' own table, as for "
        f"{subject}. The outputs have the participants' value."
        for heading, subject in differing.items()
    )
    return replace(study, scans=records, notices=notices)


def merged_covariates(earlier: ScanFacts, later: ScanFacts) -> dict[str, str]:
    """Return the covariates of both records. The later one's cell stands, unless it is blank."""
    headings = {**earlier.covariates, **later.covariates}
    return {
        name: later.covariates.get(name) or earlier.covariates.get(name, "") for name in headings
    }


def _reading_of(records: Sequence[ScanFacts], topic: Topic) -> Reading:
    """Return the records' facts on a topic as one reading. Their order parts visits of one day."""
    return Reading(
        {at: fact for at, record in enumerate(records) if (fact := record.about(topic))},
        hours={at: record.order.value for at, record in enumerate(records) if record.order},
        is_settled=True,
    )


def _completed(settled: ScanFacts, own: ScanFacts, more: ScanFacts) -> ScanFacts:
    """Return a settled record with both sources' covariates, and those doubts that still hold."""
    doubts = {
        topic: why
        for topic, why in {**own.doubts, **more.doubts}.items()
        if not ((fact := settled.about(topic)) and fact.is_chosen)
    }
    order = settled.order if settled.years else own.order or settled.order
    if order and own.session and not (own.order or more.order or settled.years):
        order = replace(order, source="the order of the rows")  # which numbered these sessions
    record = replace(settled, order=order, covariates=merged_covariates(own, more))
    return record.with_doubts({**doubts, **settled.doubts})
