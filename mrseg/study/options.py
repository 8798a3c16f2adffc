"""The options that settle how a study's tables are read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from mrseg.errors import InputError
from mrseg.io.tables.dates import field_order
from mrseg.study.durations import unit_named
from mrseg.study.tables import Column


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """These say which columns give the time, the age and the sex, and how they are written.

    Other Parameters
    ----------------
    time_column, age_column, sex_column
        The heading of the column that gives the visits' times, the age or the sex, where the
        tables leave a doubt. "session" orders the visits by their labels alone.
    date_format
        The order of the fields in dates: "ymd", "dmy" or "mdy".
    age_unit
        "years", "months", "weeks" or "days", for ages whose heading names no unit.
    encoding
        That of the tables, if it is neither Unicode nor Windows-1252.
    """

    time_column: str | None = None
    date_format: str | None = None
    age_column: str | None = None
    age_unit: str | None = None
    sex_column: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.date_format and not field_order(self.date_format):
            raise InputError(f"--date-format takes ymd, dmy or mdy, not {self.date_format!r}.")
        if self.age_unit and not unit_named(self.age_unit):
            raise InputError(
                f"--age-unit takes years, months, weeks or days, not {self.age_unit!r}."
            )

    @property
    def trusts_labels(self) -> bool:
        """Return whether the sessions' labels alone are to give the order of the visits."""
        return (self.time_column or "").lower() == "session"

    def check_columns(self, columns: Iterable[Column]) -> None:
        """Raise InputError if an option names a column that none of the tables has."""
        columns = list(columns)
        time = None if self.trusts_labels else self.time_column
        for topic, name in {"time": time, "age": self.age_column, "sex": self.sex_column}.items():
            if name and not any(column.is_named(name) for column in columns):
                headings = list(dict.fromkeys(repr(column.heading) for column in columns))
                raise InputError(
                    f"--{topic}-column names {name!r}, but no table that was given has values "
                    f"under that heading. Choose among: {', '.join(headings[:30]) or 'none'}."
                )
