"""This module reads a reviewer's file, as the page or a spreadsheet saved it.

page/rating-files.js writes these files and reads them in the same way. The page ends each row with
a signature, by which a row that was changed in a spreadsheet is told from its original:

    <the reviewer's ids, joined by +>:<when it was saved, in ms>:<name's CRC>:<verdict's CRC>
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator, Mapping
from datetime import date, datetime, timedelta, timezone
from pathlib import Path
from typing import NamedTuple

from mrseg.io.tables.dates import hour_of, possible_dates, spreadsheet_date
from mrseg.io.tables.read import plain_name, read_table
from mrseg.qa.review.rows import Rating

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_SECOND, _MINUTE, _HOUR, _DAY = 1000, 60_000, 3_600_000, 86_400_000  # in ms
_ORDERS = "dmy", "mdy"
_SIGNATURE = re.compile(r"([\w+]+):(\d{1,13}):([0-9a-f]+):([0-9a-f]+)", re.ASCII)
_FRACTION = re.compile(r"\d:\d\d:\d\d(\.\d+)")  # of a second
_OFFSET = re.compile(r"\d:\d\d(?::[\d.]+)? ?(?:UTC|GMT)?([+-])(\d\d):?(\d\d)?$")


class RatingLine(NamedTuple):
    """This holds one row of a reviewer's file, with what decides between rows of the same time."""

    scan_id: str  # as it is written
    rating: Rating
    file: Path
    modified_ms: int  # of the file
    is_signed: bool
    is_own: bool  # the file is named for its reviewer; release 3 put everyone's rows in each
    doubt: str  # why its time may have been misread


class _Time(NamedTuple):
    """This is a time as it was written, such as a whole minute, in ms since 1970."""

    start: int
    length: int


def read_ratings(path: Path) -> Iterator[RatingLine]:
    """Yield the rows of a file that give a rating or a note, or that take a rating back."""
    # The rest comes from `others`, whose cells may hold line breaks.
    table = read_table(path, required=["id", "rating"])
    modified = path.stat().st_mtime_ns // 1_000_000
    readings = [_readings(plain(line.others.get("time", ""))) for line in table]
    # A day above 12 in any row shows which of the day and the month comes first.
    orders = [order for order in _ORDERS if all(order in each for each in readings if each)]
    for line, times in zip(table, readings, strict=True):
        result, reviewer, note, written, signature = (
            plain(line.others.get(name, ""), blank="n/a")
            for name in ("result", "reviewer", "note", "time", "signature")
        )
        rating, reviewer = plain(line["rating"].lower(), blank="n/a"), reviewer or path.stem
        if not (rating or note or written):  # a time alone takes a rating back
            continue
        signed = _SIGNATURE.fullmatch(signature)
        if signed and signed[3] != _crc(reviewer):
            signed = None  # a colleague has taken the file as a blank form
        ids = tuple(signed[1].split("+")) if signed else (f"n{_crc(reviewer.lower())}",)
        saved = int(signed[2]) if signed else modified
        is_edited = signed is not None and signed[4] != _crc(f"{rating} {note}")

        choices = [times[order] for order in orders or _ORDERS if order in times]
        time = min(choices, key=lambda each: abs(each.start - saved), default=_Time(saved, 1))
        ms = time.start
        if is_edited or not signed:
            # It counts as made just after the row that it was changed from, whose seconds a
            # spreadsheet may have dropped.
            ms = max(ms + 1, min(ms + time.length, modified))
        doubt = ""
        if written and not choices:
            doubt = f"its time {written!r} was not understood"
        elif len(set(choices)) > 1 and not signed:
            doubt = f"its time {written!r} may begin with the day or with the month"
        entry = Rating(result, reviewer, rating, note, iso_time(ms), ids, saved, is_edited)
        is_own = plain_name(reviewer) in plain_name(path.stem).replace("ratings", "", 1)
        yield RatingLine(plain(line["id"]), entry, path, modified, bool(signed), is_own, doubt)


def plain(cell: str, blank: str = "") -> str:
    """Return a cell on one line, without the apostrophe that kept a spreadsheet from running it."""
    text = re.sub(r"^'(?=\s*[=+\-@])", "", " ".join(cell.split()))
    return "" if text == blank else text


def iso_time(ms: int) -> str:
    """Return a time in ms since 1970 as the page writes it.

    >>> iso_time(86_400_005)
    '1970-01-02T00:00:00.005Z'
    """
    moment = _EPOCH + timedelta(milliseconds=ms)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _readings(text: str) -> Mapping[str, _Time]:
    """Return what a cell's time is if the day comes first, and if the month does.

    A time without an offset is in UTC. An order that gives no valid date is left out.
    """
    days = {order: day for order, day in possible_dates(text).items() if 1970 < day.year < 3000}
    if re.match(r"\d\d?\.", text):  # no country writes the month first with full stops
        days.pop("mdy", None)
    seconds = round((hour_of(text) or 0) * _HOUR / _SECOND)
    if day := spreadsheet_date(text):
        days = dict.fromkeys(_ORDERS, day)
        seconds = round(float("0" + text[5:].replace(",", ".")) * _DAY / _SECOND)
    # A spreadsheet fills in 0 for the parts of a time that it has dropped.
    start = seconds * _SECOND
    length = next(unit for unit in (_DAY, _MINUTE, _SECOND) if start % unit == 0)
    if fraction := _FRACTION.search(text):
        start, length = start + round(float(fraction[1]) * _SECOND), 1
    if offset := _OFFSET.search(text):
        ahead = int(offset[2]) * _HOUR + int(offset[3] or 0) * _MINUTE
        start -= ahead if offset[1] == "+" else -ahead
    return {o: _Time(_midnight(days[o]) + start, length) for o in _ORDERS if o in days}


def _midnight(day: date) -> int:
    """Return the start of a day in UTC, in ms since 1970."""
    return (day - _EPOCH.date()).days * _DAY


def _crc(text: str) -> str:
    """Return the CRC-32 of a text in hexadecimal."""
    return f"{zlib.crc32(text.encode(errors='replace')):x}"
