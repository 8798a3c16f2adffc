"""The records of scans as release 3 stored them, with ages and sexes as text among covariates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mrseg.study.facts import Fact, ScanFacts
from mrseg.study.options import TableOptions
from mrseg.study.read import Readings, read_study
from mrseg.study.tables import Column, Listing, Reading

_SOURCE = "an earlier run's table"


def from_release_3(stored: Iterable[Mapping[str, Any]]) -> Sequence[ScanFacts]:
    """Return the record of each stored subject, session, years and covariates."""
    rows = list(stored)
    listings = [
        Listing(
            subject=row.get("subject", ""),
            session=row.get("session", ""),
            cells={Column(name, _SOURCE): cell for name, cell in row.get("covariates", {}).items()},
        )
        for row in rows
    ]
    known = {at: row["years"] for at, row in enumerate(rows) if row.get("years") is not None}
    times = {at: Fact(years, _SOURCE, is_chosen=True) for at, years in known.items()}
    return read_study(listings, TableOptions(), Readings([Reading(times, is_settled=True)])).scans
