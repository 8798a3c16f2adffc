"""Dates and times of day, in the ways that people and spreadsheets write them."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, timedelta

from mrseg.io.tables.text import without_accents

FIELD_ORDERS = "ymd", "dmy", "mdy"
_SPREADSHEET_EPOCH = date(1899, 12, 30)
_CENTURY_PIVOT = 69  # two-digit years below it are 20xx, as POSIX has it

# How each month's name begins in English, German, French, Spanish, Italian, Portuguese, Dutch and
# the Scandinavian languages. Finnish "marraskuu" is November.
_MONTHS = (
    *("jan|gen|ene", "feb|fev", "mar(?!r)|maer|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei|maj"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov"),
    "dec|dez|dic|des",
)
_MONTH = rf"(?P<m>(?:{'|'.join(_MONTHS)})[a-z]{{0,7}})\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|er|\.)?"
_GAP = r"(?: of | de |[-/, ]{0,2})"
_YEAR = r"(?P<y>\d\d(?:\d\d)?)"
_FORMS = [
    re.compile(rf"(?<!\d)(?<!\d\.){form}(?!\.?\d)")
    for form in (
        r"(?P<y>\d{4})([-/._年] ?)(?P<m>\d\d?)(?:\2|月)(?P<d>\d\d?)",
        r"^(?P<y>\d{4})(?P<m>[01]\d)(?P<d>[0-3]\d)(?=$|[t_ ])",
        rf"(?P<y>\d{{4}}){_GAP}{_MONTH}{_GAP}{_DAY}",
        r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<third>\d\d(?:\d\d)?)",
        rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",
        rf"\b{_MONTH} {_DAY},? (?P<y>\d{{4}})",
    )
]
_TIME_OF_DAY = re.compile(r"(?i)(?<![\d:+-])(\d\d?):(\d\d)(?::(\d\d))?[.\d]* ?([ap](?=\.?m))?")


def possible_dates(text: str, stated: str = "") -> dict[str, date]:
    """Return the date in a text under each order of year, month and day that gives a valid one.

    Spreadsheets write 14-Mar-23 with the day first, so it is read so unless "ymd" is `stated`.

    >>> {order: str(day) for order, day in possible_dates("23-03-14").items()}
    {'ymd': '2023-03-14', 'dmy': '2014-03-23'}
    >>> set(possible_dates("14. März 2023").values())
    {datetime.date(2023, 3, 14)}
    """
    plain = without_accents(text.casefold())
    if not (found := next(filter(None, (form.search(plain) for form in _FORMS)), None)):
        return {}
    parts = found.groupdict()
    if "first" not in parts:
        if stated == "ymd" and len(parts["y"]) == 2:
            parts["y"], parts["d"] = parts["d"], parts["y"]
        day = date_of(parts["y"], parts["m"], parts["d"])
        return dict.fromkeys(FIELD_ORDERS, day) if day else {}
    fields, dates = found.group("first", "second", "third"), {}
    for order in FIELD_ORDERS:
        year, month, number = (fields[order.index(letter)] for letter in "ymd")
        is_padded = order != "ymd" or len(year) == len(month) == len(number) == 2
        if is_padded and (day := date_of(year, month, number)):
            dates[order] = day
    return dates


def date_of(year: str, month: str, day: str) -> date | None:
    """Return the date with these fields, or None if there is none. The month may be a name."""
    name = without_accents(month.casefold())
    named = (number for number, start in enumerate(_MONTHS, 1) if re.match(start, name))
    with suppress(ValueError, OverflowError):
        century = 0 if len(year) > 2 else 2000 if int(year) < _CENTURY_PIVOT else 1900
        return date(
            century + int(float(year)), next(named, 0) or int(float(month)), int(float(day))
        )
    return None


def spreadsheet_date(cell: str) -> date | None:
    """Return the date for a count of days, as a spreadsheet stores one without its format."""
    if re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", cell):
        return _SPREADSHEET_EPOCH + timedelta(int(cell[:5]))
    return None


def holds_date(text: str) -> bool:
    """Return whether a text has a date of the last or the coming centuries anywhere in it.

    >>> [holds_date(text) for text in ("again on 4 May 2023", "5/4/23", "1.5", "7.3.2", "1-2-3")]
    [True, True, False, False, False]
    """
    return any(1700 <= day.year < 2200 for day in possible_dates(text).values())


def is_month_of_year(text: str) -> bool:
    """Return whether a whole text is a month with its year.

    >>> [is_month_of_year(text) for text in ("März 2020", "03/2020", "2020-03", "2020", "3.2020")]
    [True, True, True, False, False]
    """
    year, month = r"(19|20)\d\d", r"(0?[1-9]|1[0-2])"
    forms = rf"({_MONTH}[-/ ]?|{month}[-/]){year}|{year}[-/]{month}"
    return re.fullmatch(forms, without_accents(text.casefold())) is not None


def hour_of(text: str) -> float | None:
    """Return the time of day in a text, in hours since midnight, or None if it has none.

    >>> hour_of("1920-03-01T09:30:00+01:00"), hour_of("3/1/20 4:15 PM"), hour_of("1920-03-01")
    (9.5, 16.25, None)
    """
    if not (found := _TIME_OF_DAY.search(text)):
        return None
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    if found[4]:
        hour = hour % 12 + (12 if found[4].lower() == "p" else 0)
    return hour + minute / 60 + second / 3600


def field_order(pattern: str) -> str:
    """Return the order of year, month and day that a pattern spells out, or "" if it is none.

    >>> list(map(field_order, ["dd/mm/yyyy", "%m-%d-%Y %H:%M", "TT.MM.JJ", "JJ/MM/AA", "a"]))
    ['dmy', 'mdy', 'dmy', 'dmy', '']
    """
    letters = re.sub(r"[\W_]|h.*", "", pattern.lower())
    # J is the day in French, beside A for the year, and the year in German and Dutch.
    english = letters.translate(str.maketrans("atgj", "yddd" if "a" in letters else "yddy"))
    order = "".join(dict.fromkeys(english))
    return order if order in FIELD_ORDERS else ""
