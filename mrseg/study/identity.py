"""Which scan, person and visit each row of a table is."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from mrseg.errors import InputError
from mrseg.io.results.names import entities_of
from mrseg.io.tables.dates import holds_date
from mrseg.io.tables.read import Table
from mrseg.study.options import TableOptions
from mrseg.study.privacy import left_out_notices, names_people
from mrseg.study.read import read_study
from mrseg.study.tables import Column, Listing, columns_of, rows_of
from mrseg.study.times import calendars_in, is_date_column

ID_COLUMNS = {
    "id": ("scan id",),
    "participant id": (
        *("subject id", "participant", "subject", "case"),
        *("patient id", "ptid", "sub", "sub id", "subj", "subj id", "case id", "pat id", "pid"),
        *("src subject id", "rid", "eid", "pseudonym"),
    ),
    "person": ("patient", "name"),  # may be a real name, so it comes last
    "session": (
        *("session id", "ses", "ses id", "visit", "visit id", "visit code", "viscode"),
        *("time point", "wave", "event name"),
    ),
    "run": ("run id",),
}
_OTHER_ID = re.compile(r"(?i:.*[\W_\d](id|code|no|nr|number)|code|subject)\W*|.*(ID|[a-z]Id)")


def identify(
    table: Table, path: str, others: Sequence[str], options: TableOptions, *, longitudinal: bool
) -> tuple[list[str], list[Listing], list[str]]:
    """Return each row's id, its listing, and any notices. `others` are the columns left over.

    An id is "" if no column gives one. People's names give neither ids nor subjects.
    """
    code_column, name_column = _person_column(table, path)
    id_column = "id" if "id" in table.columns else code_column
    required = {id_column: "id"} | ({code_column: "subject"} if longitudinal else {})
    for column, what in required.items():
        if column and "" in (cells := _cells(table, column)):
            line = table[cells.index("")].line
            raise InputError(f"{path} has no {what} on line {line}. Add one.")

    keys = [key for key in ("person", "run") if key in table.columns] + list(others)
    rows = rows_of(table, path, [key for key in keys if key not in (code_column, name_column)])
    # Names join a person's visits only where no code does. Beside ids, a column of surnames may
    # repeat for different people, so it joins none.
    by_name = name_column and not code_column and (name_column == "participant id" or not id_column)
    subjects = _cells(table, "" if by_name else code_column or id_column)
    names = _cells(table, name_column if by_name else "")
    listings = [
        Listing(subject=subject, session=session, cells=cells, line=row.line, private_name=name)
        for subject, session, cells, row, name in zip(
            subjects, _cells(table, "session"), rows, table, names, strict=True
        )
    ]
    if any(holds_date(each.session) for each in listings):  # which no output may hold
        dates = Column("session date", os.path.basename(path), is_covariate=False)
        listings = [
            replace(each, session="", is_counted=True, cells={dates: each.session, **each.cells})
            for each in listings
        ]
    ids, listings = _with_distinct_ids(table, id_column, listings, options, longitudinal)
    notices = []
    if name_column:
        remedy = " The scans go by their files' names: for others, add a column id."
        of_names = Column(table.headings[name_column], os.path.basename(path))
        (notice,) = left_out_notices({of_names: "names"})
        notices.append(notice if id_column else notice + remedy)
    return ids, listings, notices


def _with_distinct_ids(
    table: Table, id_column: str, listings: list[Listing], options: TableOptions, longitudinal: bool
) -> tuple[list[str], list[Listing]]:
    """Return each row's id, and the listings with visit-1, visit-2 for sessions that need it.

    Repeated ids take the session, then the run, and then the visit's number, until they differ.
    Sessions that were dates come marked as counted, and always get that number.
    """
    ids, sessions = _cells(table, id_column), _cells(table, "session")
    are_dates = listings[0].is_counted
    repeats = bool(id_column) and len(set(ids)) < len(ids)
    counted = _counted_visits(listings, options) if repeats or are_dates else sessions
    labels = counted if are_dates else sessions
    if repeats:
        ids = _told_apart(ids, labels if longitudinal else sessions)
        ids = _told_apart(ids, _cells(table, "run"))
        if len(set(ids)) < len(ids) and (
            longitudinal or (id_column != "id" and _is_dated(listings))
        ):
            ids = _told_apart(ids, counted)
            labels = [label or count for label, count in zip(labels, counted, strict=True)]
    return ids, [
        replace(each, session=label, is_counted=label != each.session)
        for each, label in zip(listings, labels, strict=True)
    ]


def subject_and_session(subject: str, session: str, name: str) -> tuple[str, str]:
    """Return the subject and session, from a name such as sub-1_ses-a if no table gives them."""
    entities = entities_of(name)
    if subject not in ("", name) or "sub" not in entities:
        return subject, session
    return f"sub-{entities['sub']}", session or (
        f"ses-{entities['ses']}" if "ses" in entities else ""
    )


def _person_column(table: Table, path: str) -> tuple[str, str]:
    """Return the key of the column with people's codes, and of one with their names; "" if none."""
    listed = [key for key in ("participant id", "person") if key in table.columns]
    named = [k for k in listed if names_people(Column(table.headings[k], path), _cells(table, k))]
    coded = [key for key in listed if key not in named]
    private = next(iter(named), "")
    if not listed or coded[:1] == ["participant id"]:
        return next(iter(coded), ""), private
    if "id" in table.columns:  # then no output needs what may be real names
        has_digits = coded and all(re.search(r"\d", name) for name in _cells(table, "person"))
        return "person" if has_digits else "", private
    people = len(set(_cells(table, listed[0])))
    for other in table[0].others:
        # One for each person, which a site's or a scanner's id is not.
        if _OTHER_ID.fullmatch(table.headings[other]) and len(set(_cells(table, other))) >= people:
            return other, private
    return next(iter(coded), ""), private


def _cells(table: Table, column: str) -> list[str]:
    """Return the cells of the column with this key, or empty ones if the table lacks it."""
    cells = (row.get(column) or row.others.get(column, "") for row in table)
    return [unicodedata.normalize("NFC", cell) for cell in cells]


def _is_dated(listings: Sequence[Listing]) -> bool:
    """Return whether the table has dates, which make repeated subjects into visits."""
    columns = columns_of(listings)
    return bool(calendars_in(columns)) or any(is_date_column(*each) for each in columns.items())


def _told_apart(ids: list[str], endings: list[str]) -> list[str]:
    """Return the ids with these endings joined to them, unless they all differ already."""
    if len(set(ids)) == len(ids):
        return ids
    return ["_".join(filter(None, pair)) for pair in zip(ids, endings, strict=True)]


def _counted_visits(listings: Sequence[Listing], options: TableOptions) -> list[str]:
    """Return visit-1, visit-2 and so on for each person's rows: by time, or else as listed."""
    people = [each.subject or each.private_name or f"line {each.line}" for each in listings]
    grouped = [replace(each, subject=key) for each, key in zip(listings, people, strict=True)]
    ranks = [
        facts.order.value if facts.order else 0 for facts in read_study(grouped, options).scans
    ]
    labels, seen = [""] * len(people), Counter[str]()
    for at in sorted(range(len(people)), key=ranks.__getitem__):
        seen[people[at]] += 1
        labels[at] = f"visit-{seen[people[at]]}"
    return labels
