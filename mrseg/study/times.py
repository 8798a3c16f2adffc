"""The readings of when each scan was made: from dates, calendar columns, or time since baseline."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date

from mrseg.errors import InputError
from mrseg.io.images.acquisition import bids_metadata
from mrseg.io.images.read import acquisition_time
from mrseg.io.tables import dates
from mrseg.study.durations import (
    ANY_UNIT,
    DAYS_A_YEAR,
    YEARS_IN,
    duration_in,
    rounding_of,
    unit_named,
)
from mrseg.study.facts import Fact
from mrseg.study.options import TableOptions
from mrseg.study.tables import Cells, Column, Listing, Reading, words_of

DATES = "dates"  # the unit of a fact that was read from the calendar
_VISIT_WINDOW = 0.25  # in years: "month 6" often names a visit that was only planned for then

_OF_A_SCAN = "scan|mri?|acq|acquisition|series|imaging"
OF_A_VISIT = f"(?:{_OF_A_SCAN}|visit|exam|study|session|untersuchungs?)"
_DATE_HEADING = re.compile(
    rf"{OF_A_VISIT}*(?:date|datum|datetime|fecha)(?:(?:of|du)?{OF_A_VISIT}+)?(?P<form>[ymd]*)"
    rf"|{OF_A_VISIT}time"
)
_CLOCK_HEADING = re.compile(rf"{OF_A_VISIT}?(time|timeofday|uhrzeit|zeit)")
_CALENDAR_HEADING = re.compile(rf"(?P<of>{OF_A_VISIT}?)(?P<unit>{ANY_UNIT})(of{OF_A_VISIT})?")
_ELAPSED_HEADING = re.compile(
    rf"(?P<lead>time|followup|elapsed)?(in)?(?P<unit>{ANY_UNIT})?"
    r"(?P<origin>(since|from|after)?(baseline|bl|first\w*))?"
)
_PLAIN_WORD = re.compile(f"{ANY_UNIT}|{OF_A_VISIT}|in|en|at|bei|of|the|time|old|decimal|iso|utc")
_LAST_OF_CALENDAR = {"month": 12, "week": 53, "day": 31}

Columns = Mapping[Column, Cells]


def is_date_column(column: Column, cells: Cells) -> bool:
    """Return whether a column is headed as the visits' dates, and holds more than times of day."""
    return bool(_DATE_HEADING.fullmatch(column.name)) and not _is_time_of_day(cells)


def has_plain_remark(column: Column) -> bool:
    """Return whether any remark in a heading's brackets gives only a unit, a format or the visit.

    One such as "Age (at onset)" or "Date (blood draw)" says that the column is of something else.
    """
    is_format = bool(dates.field_order(column.remark))
    return is_format or all(map(_PLAIN_WORD.fullmatch, words_of(column.remark).split()))


def calendars_in(columns: Columns) -> list[dict[str, Column]]:
    """Return each set of columns that together spell a date, by "years", "months" and "days"."""
    groups: dict[tuple[str, str], dict[str, Column]] = {}
    for column, cells in columns.items():
        if cells and (named := _CALENDAR_HEADING.fullmatch(column.name)):
            unit = unit_named(named["unit"])
            is_plural = named["unit"].endswith("s") and named["unit"] != "mois"
            if _are_calendar_years(cells) if unit == "years" else not is_plural:
                groups.setdefault((column.table, named["of"]), {})[unit] = column
    return [
        parts
        for parts in groups.values()
        if "months" in parts
        and all(dates.date_of("2000", m, "1") for m in columns[parts["months"]].values())
        and parts.keys() & {"years", "days"}
    ]


def time_readings(
    columns: Columns, listings: Sequence[Listing], options: TableOptions
) -> Iterator[Reading]:
    """Yield every reading of the scans' times that the columns allow, but for the ages."""
    calendars = calendars_in(columns)
    for parts in calendars:
        if "years" in parts:
            yield _calendar_reading(parts, columns, options)
    in_calendars = {column for parts in calendars for column in parts.values()}
    # Among equally exact readings the last is taken, which is to be the scan's own date.
    for column in sorted(columns, key=lambda each: bool(re.search(_OF_A_SCAN, each.name))):
        cells, is_chosen = columns[column], column.is_named(options.time_column)
        if column in in_calendars:
            continue
        if is_date_column(column, cells) and not (is_chosen or has_plain_remark(column)):
            fault = (
                f"{column} may hold other dates than the scans'. If they are those, add "
                f"--time-column {column.heading!r}; if not, give it another heading."
            )
            yield Reading({}, dict.fromkeys(cells, fault))
        elif is_date_column(column, cells) or (
            is_chosen and any(map(dates.holds_date, cells.values()))
        ):
            yield from _date_readings(column, columns, listings, options)
        elif unit_named(column.name) == "years" and _are_calendar_years(cells):
            yield _calendar_reading({"years": column}, columns, options)
        elif unit := _elapsed_unit(column, cells, is_chosen):
            yield _elapsed_reading(column, cells, unit, is_chosen)


def header_reading(images: Mapping[int, str]) -> Reading:
    """Return the dates that these scans' DICOM headers, or the JSON files beside them, give."""
    facts, hours = {}, {}
    for scan, image in images.items():
        with suppress(InputError):  # the scan fails in its turn
            stamp = str(acquisition_time(image) or bids_metadata(image).get("AcquisitionDateTime"))
            if day := dates.possible_dates(stamp).get("ymd"):
                facts[scan] = Fact(
                    _in_years(day), "the scans' headers", "", DATES, YEARS_IN["days"]
                )
                hours[scan] = dates.hour_of(stamp) or 0
    return Reading(facts, hours={scan: hour for scan, hour in hours.items() if hour})


def _date_readings(
    column: Column, columns: Columns, listings: Sequence[Listing], options: TableOptions
) -> Iterator[Reading]:
    """Yield a reading of a column of dates for each order of day, month and year that fits best."""
    cells = columns[column]
    remark = re.split(r"(?i)[(\[]|date|datum", column.heading)[-1]
    stated = dates.field_order(options.date_format or remark)
    possible = {scan: _dates_in_cell(cell, stated) for scan, cell in cells.items()}
    orders = [stated] if stated else list(dates.FIELD_ORDERS)
    counts = {order: sum(order in each for each in possible.values()) for order in orders}
    fitting = [order for order in orders if counts[order] == max(counts.values())]
    if (
        "dmy" in fitting
        and "mdy" in fitting
        and not any(re.search("[-/]", c) for c in cells.values())
    ):
        fitting.remove("mdy")  # no country that writes dots puts the month first
    # A cell that only another order explains shows that the column mixes them.
    mixed = [each for each in possible.values() if not each.keys() & fitting]
    fitting += [order for order in orders if any(order in each for each in mixed)]
    clocks = [
        others
        for other, others in columns.items()
        if other.table == column.table
        and _CLOCK_HEADING.fullmatch(other.name)
        and _is_time_of_day(others)
    ]
    written = clocks[0] if clocks else cells
    hours = {scan: hour for scan, cell in written.items() if (hour := dates.hour_of(cell))}
    fact = Fact(0.0, str(column), column.heading, DATES, 0, column.is_named(options.time_column))
    by_dates = {tuple(each.get(order) for each in possible.values()): order for order in fitting}
    for order in by_dates.values():  # orders that give the same dates are one reading
        facts, faults = {}, {}
        for scan, found in possible.items():
            if order in found:
                facts[scan] = replace(fact, value=_in_years(found[order]))
            else:  # the cell is not quoted, as no output may hold a date
                place = f" on line {listings[scan].line}" if listings[scan].line else ""
                faults[scan] = (
                    f"{column} has a cell{place} that is no date, or unlike its others. Write "
                    "dates as YYYY-MM-DD, or give their order with --date-format."
                )
        yield Reading(facts, faults, hours=hours)


def _calendar_reading(
    parts: Mapping[str, Column], columns: Columns, options: TableOptions
) -> Reading:
    """Return the dates that a column of years gives, with those of months and days beside it."""
    years, finest = (
        parts["years"],
        next(unit for unit in ("days", "months", "years") if unit in parts),
    )
    source = f"the column(s) {', '.join(repr(c.heading) for c in parts.values())} of {years.table}"
    is_chosen = any(column.is_named(options.time_column) for column in parts.values())
    unit, tolerance = (DATES, 0.0) if finest == "days" else (finest, YEARS_IN[finest])
    facts = {}
    for scan, year in columns[years].items():
        month, day = (
            columns[parts[u]].get(scan, "") if u in parts else "1" for u in ("months", "days")
        )
        if found := dates.date_of(year, month, day):
            value = found.year if finest == "years" else _in_years(found)
            facts[scan] = Fact(value, source, years.heading, unit, tolerance, is_chosen)
    fault = f"{source} give no date for one of the visits. Complete or correct them."
    return Reading(facts, dict.fromkeys(columns[years].keys() - facts.keys(), fault))


def _elapsed_unit(column: Column, cells: Cells, is_chosen: bool) -> str:
    """Return the unit of a column of times since the baseline, or "" if it is no such column."""
    named = _ELAPSED_HEADING.fullmatch(column.words.replace(" ", ""))
    in_cells = (each.unit for each in map(duration_in, cells.values()) if each)
    if is_chosen:
        return next(
            filter(None, [*map(unit_named, [*column.words.split(), column.unit]), *in_cells]), ""
        )
    # A single letter, as in a column y of coordinates, is no unit by itself.
    if not named or not (named["lead"] or named["origin"] or len(named["unit"] or "") > 2):
        return ""
    return unit_named(named["unit"] or column.unit) or next(in_cells, "")


def _elapsed_reading(column: Column, cells: Cells, unit: str, is_chosen: bool) -> Reading:
    """Return a column's times since the baseline, or only faults if it may be part of a date."""
    facts, faults, numbers = {}, {}, []
    for scan, cell in cells.items():
        may_be_thousands = unit == "days" and re.fullmatch(r"[1-9][.,]\d{3}", cell)
        if may_be_thousands or not (duration := duration_in(cell)):
            faults[scan] = f"{column} has a cell that is no plain number of {unit}. Correct it."
            continue
        own = duration.unit or unit
        tolerance = max(rounding_of(duration.number, own), YEARS_IN["days"])
        if duration.number.is_integer() and own != "days":
            tolerance = max(tolerance, _VISIT_WINDOW)
        years = duration.number * YEARS_IN[own]
        facts[scan] = Fact(years, str(column), column.heading, own, tolerance, is_chosen)
        numbers.append(duration.number)
    calendar = range(1, _LAST_OF_CALENDAR.get(column.name, 0) + 1)
    if not is_chosen and numbers and all(number in calendar for number in numbers):
        fault = (
            f"{column} may be part of a date, or the time since the baseline. If it is that time, "
            f"add --time-column {column.name}; if not, give the whole dates."
        )
        return Reading({}, dict.fromkeys(cells, fault))
    return Reading(facts, faults)


def _dates_in_cell(cell: str, stated: str) -> dict[str, date]:
    """Return the date in a cell of a column of dates, under each order of its fields."""
    if counted := dates.spreadsheet_date(cell):
        return dict.fromkeys(dates.FIELD_ORDERS, counted)
    return dates.possible_dates(cell, stated)


def _are_calendar_years(cells: Cells) -> bool:
    """Return whether all the cells are years of four digits."""
    return all(re.fullmatch(r"[12]\d{3}(\.0*)?", cell) for cell in cells.values())


def _is_time_of_day(cells: Cells) -> bool:
    """Return whether all the cells are times of day without a date."""
    return all(re.match(r"\d\d?:\d\d", cell) for cell in cells.values())


def _in_years(day: date) -> float:
    """Return a date as years since the calendar began."""
    return day.toordinal() / DAYS_A_YEAR
