"""What a BIDS data set's participants.tsv, sessions.tsv and scans.tsv say of each scan."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mrseg.errors import InputError
from mrseg.io.images.acquisition import merged_json
from mrseg.io.tables.read import read_table
from mrseg.study.tables import Column, Listing, rows_of

_PREFIXES = {"participant_id": "sub-", "session_id": "ses-", "filename": ""}

Key = dict[str, str]  # the cells by which a row is found, without their prefixes
Rows = dict[tuple[str, ...], dict[Column, str]]


def bids_listings(
    root: Path, scans: Sequence[tuple[Listing, str]], encoding: str | None, notices: list[str]
) -> list[Listing]:
    """Return the listing of each (listing, image) with its cells, and after them the other rows.

    Those are the other participants, so that a job of one judges each column as a run of all does,
    and the sessions without a scan. A table that cannot be used gets a notice, and stops no scan.
    """
    tables = _Tables(root, encoding, notices)
    listings = [replace(each, cells=tables.cells(each, image)) for each, image in scans]
    scanned = {(each.subject, each.session) for each in listings}
    subjects = dict.fromkeys(each.subject for each in listings)
    for subject in subjects:
        for *_, label in tables.read(root / subject / f"{subject}_sessions.tsv")[1]:
            if (subject, f"ses-{label}") not in scanned:
                visit = Listing(subject=subject, session=f"ses-{label}", has_scan=False)
                listings.append(replace(visit, cells=tables.cells(visit, "")))
    _, rows = tables.read(root / "participants.tsv")
    for (label, *_), cells in rows.items():
        if f"sub-{label}" not in subjects:
            listings.append(Listing(subject=f"sub-{label}", cells=cells, has_scan=False))
    if rows and (absent := subjects.keys() - {f"sub-{key[0]}" for key in rows}):
        notices.append(f"{root / 'participants.tsv'} has no row for {', '.join(sorted(absent))}.")
    return listings


class _Tables:
    """This reads each of a data set's tables once, and finds the rows about a scan."""

    def __init__(self, root: Path, encoding: str | None, notices: list[str]) -> None:
        self._root, self._encoding, self._notices = root, encoding, notices
        self._read: dict[Path, tuple[list[str], Rows]] = {}

    def cells(self, scan: Listing, image: str) -> dict[Column, str]:
        """Return the cells of all tables about one scan, those of the most specific table last."""
        subject, session = scan.subject, scan.session
        keys = {"participant_id": subject, "session_id": session, "filename": Path(image).name}
        of_scans = Path(subject, session, "_".join(filter(None, [subject, session, "scans.tsv"])))
        cells: dict[Column, str] = {}
        for path in (
            "participants.tsv",
            "sessions.tsv",
            f"{subject}/{subject}_sessions.tsv",
            of_scans,
        ):
            names, rows = self.read(self._root / path)
            cells |= rows.get(tuple(keys[name].removeprefix(_PREFIXES[name]) for name in names), {})
        return cells

    def read(self, path: Path) -> tuple[list[str], Rows]:
        """Return the names of a table's key columns and its rows by key; none if it is unusable."""
        if path not in self._read:
            self._read[path] = [], {}
            try:
                if os.path.lexists(path):
                    self._read[path] = self._indexed(path)
            except InputError as error:
                self._notices.append(f"A table of the data set is not used: {error}")
        return self._read[path]

    def _indexed(self, path: Path) -> tuple[list[str], Rows]:
        """Read a table, and return the names of its key columns and its rows by key."""
        kind = path.stem.rpartition("_")[2]
        needed = {"participants": "participant_id", "sessions": "session_id"}.get(kind, "filename")
        keys = ["filename"] if kind == "scans" else ["participant_id", "session_id"]
        table = read_table(path, required=[needed], optional=keys, encoding=self._encoding)
        self._notices += table.warnings
        names = [name for name in keys if name in table.columns]
        others = [key for key in table[0].others if kind != "scans" or key == "acqtime"]
        listed = rows_of(table, f"{kind}.tsv", others)
        dictionary = merged_json([self._root / f"{kind}.json", path.with_suffix(".json")])
        described = {column: _described(column, dictionary) for column in listed[0]}
        rows: Rows = {}
        for row, cells in zip(table, listed, strict=True):
            key = tuple(row[name].split("/")[-1].removeprefix(_PREFIXES[name]) for name in names)
            cells = {described[column]: cell for column, cell in cells.items()}
            if rows.setdefault(key, cells) != cells:
                raise InputError(
                    f"{path} has two different rows for {row[needed]}; the second is on line "
                    f"{row.line}. Remove one."
                )
        return names, rows


def _described(column: Column, dictionary: Mapping[str, Any]) -> Column:
    """Return a column with the unit and the levels that the table's JSON dictionary gives it."""
    entries = (
        entry for name, entry in dictionary.items() if name.lower() == column.heading.lower()
    )
    entry = next((each for each in entries if isinstance(each, dict)), {})
    entry = {key.lower().removesuffix("s"): value for key, value in entry.items()}
    levels = entry["level"].items() if isinstance(entry.get("level"), dict) else ()
    meanings = ((code, m.get("Description") if isinstance(m, dict) else m) for code, m in levels)
    return replace(
        column,
        is_covariate=column.table != "scans.tsv",
        unit=str(entry.get("unit") or ""),
        levels=tuple((code, str(meaning)) for code, meaning in meanings),
    )
