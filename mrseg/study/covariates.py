"""The cells of a study's tables that go into the outputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from mrseg.io.tables.read import plain_name
from mrseg.study.ages import is_age_column
from mrseg.study.privacy import identifying_kind, left_out_notices
from mrseg.study.tables import NUMBER, Cells, Column, Listing, spelt_two_ways
from mrseg.study.times import calendars_in


def covariates_of(
    columns: Mapping[Column, Cells], listings: Sequence[Listing]
) -> tuple[list[dict[str, str]], list[str]]:
    """Return each scan's cells by heading, less those that identify people, and any notices.

    Where two tables have one heading, the more specific table's cell stands.
    """
    columns = {column: cells for column, cells in columns.items() if column.is_covariate}
    people = [listing.subject or str(at) for at, listing in enumerate(listings)]
    kinds = {
        column: identifying_kind(column, cells, len({people[at] for at in cells}))
        for column, cells in columns.items()
    }
    kinds |= {column: "dates" for parts in calendars_in(columns) for column in parts.values()}
    notices = left_out_notices({column: kind for column, kind in kinds.items() if kind})
    spelt: dict[str, str] = {}
    headings = {}
    for column in (column for column in columns if not kinds[column]):
        headings[column] = spelt.setdefault(plain_name(column.heading), column.heading)
        words = [cell for cell in columns[column].values() if not NUMBER.fullmatch(cell)]
        if 0 < 3 * len(words) <= len(columns[column]):
            notices.append(
                f"The column {column.heading!r} of {column.table} holds numbers, but also "
                f"{words[0][:40]!r}. Statistics programs will take all of it for text."
            )
        if twins := next(spelt_two_ways(words), None):
            notices.append(
                f"The column {column.heading!r} of {column.table} has both {twins[0][:40]!r} and "
                f"{twins[1][:40]!r}, which statistics programs will take for two groups. If they "
                "are one, spell both alike."
            )
    # A session that lacks the age which the person's others have does not get the baseline's.
    aged = {
        (column, people[at])
        for column in headings
        if is_age_column(column)
        for at in columns[column]
    }
    rows = []
    for person, listing in zip(people, listings, strict=True):
        row: dict[str, str] = {}
        for column, cell in listing.cells.items():
            if column in headings and (
                cell or headings[column] not in row or (column, person) in aged
            ):
                row[headings[column]] = cell
        rows.append(row)
    return rows, notices
