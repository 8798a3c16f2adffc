"""A study's tables as columns of tidy cells, before anything is made of them."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mrseg.io.tables.read import Table, plain_name
from mrseg.io.tables.text import without_accents
from mrseg.study.facts import Fact

NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d{1,3})?")
# "none" and "-" are answers. What begins with # is a spreadsheet's error.
_MISSING = re.compile(r"(?i)na|#?n/a|nan|null|#(div/0|value|ref|num|null)!|#name\?")

Cells = Mapping[int, str]  # the filled cells of one column, by the scan's place in the study


@dataclass(frozen=True)
class Column:
    """A column of one of the study's tables, with what its BIDS dictionary says of it."""

    heading: str
    table: str  # the file's name
    unit: str = ""
    levels: tuple[tuple[str, str], ...] = ()  # each code, and its meaning
    is_covariate: bool = True  # false for one that is read only for the time that it tells

    def __str__(self) -> str:
        return f"the column {self.heading!r} of {self.table}"

    @cached_property
    def words(self) -> str:
        """Return the heading's words in lower case, without accents, digits or punctuation."""
        return words_of(self.heading)

    @cached_property
    def name(self) -> str:
        """Return the heading's letters as one word, without any remark in brackets."""
        return plain_name(without_accents(re.split(r"[(\[]", self.heading)[0]))

    @cached_property
    def remark(self) -> str:
        """Return what the heading says from its first bracket on, or "" if it has none."""
        return "".join(re.split(r"[(\[]", self.heading, maxsplit=1)[1:])

    def is_named(self, name: str | None) -> bool:
        """Return whether a user's `name` means this column, whatever its case and punctuation."""
        return bool(name) and plain_name(name or "") in (plain_name(self.heading), self.name)


@dataclass(frozen=True, kw_only=True)
class Listing:
    """A listing holds what the tables have written about one scan, as text."""

    subject: str = ""
    session: str = ""
    cells: Mapping[Column, str] = field(default_factory=dict)  # the most specific table's last
    line: int = 0  # in its manifest, where the user chose the order of the rows; else 0
    has_scan: bool = True  # false for a row that only tells of the other visits or people
    is_counted: bool = False  # mrseg numbered its session, so that label tells nothing new
    private_name: str = field(default="", repr=False)  # joins a person's visits; never stored

    @property
    def label(self) -> str:
        """Return the session's label, if the study itself gave it one."""
        return "" if self.is_counted else self.session


@dataclass(frozen=True)
class Reading:
    """A reading is one way to read one source: a fact for each scan of which it tells."""

    facts: Mapping[int, Fact]
    faults: Mapping[int, str] = field(default_factory=dict)  # why a scan's cell gave none
    is_ambiguous: bool = False  # the faults are of the whole column, and a flag can mend them
    hours: Mapping[int, float] = field(default_factory=dict)  # the time of day, beside a date
    is_settled: bool = False  # its facts have passed every check before

    @property
    def example(self) -> Fact:
        """Return one of its facts, to tell their source and unit by."""
        return next(iter(self.facts.values()))

    @property
    def tolerance(self) -> float:
        """Return the least tolerance of its facts, as one age with decimals shows all are exact."""
        return min(fact.tolerance for fact in self.facts.values())

    @property
    def varies(self) -> bool:
        """Return whether its scans differ in their values."""
        return len({fact.value for fact in self.facts.values()}) > 1

    def of_scans(self, scans: Sequence[int]) -> Reading:
        """Return the part about these scans, numbered from 0 in the order given."""
        facts, faults, hours = (
            {place: known[scan] for place, scan in enumerate(scans) if scan in known}
            for known in (self.facts, self.faults, self.hours)
        )
        return Reading(facts, faults, self.is_ambiguous, hours, self.is_settled)  # type: ignore[arg-type]


def words_of(text: str) -> str:
    """Return a text's words in lower case, without accents, digits or punctuation.

    >>> words_of("PatientBirthDate"), words_of("Prénom_2")
    ('patient birth date', 'prenom')
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return re.sub(r"[\W\d_]+", " ", without_accents(spaced)).strip()


def spelt_two_ways(
    words: Iterable[str], plain: Callable[[str], str] = str.casefold
) -> Iterator[tuple[str, str]]:
    """Yield the first spelling of a word with each later one that differs, but has its plain form.

    >>> list(spelt_two_ways(["control", "patient", "Control", "control"]))
    [('control', 'Control')]
    """
    first: dict[str, str] = {}
    for word in words:
        if (other := first.setdefault(plain(word), word)) != word:
            yield other, word


def rows_of(table: Table, path: str, keys: Iterable[str]) -> list[dict[Column, str]]:
    """Return each row's tidy cells in the columns with these keys, less the empty columns."""
    rows: list[dict[Column, str]] = [{} for _ in table]
    for key in keys:
        # A repeated or empty heading has its column's number in its key.
        heading = key if "(column " in key else table.headings[key]
        column = Column(" ".join(heading.split()), os.path.basename(path))
        cells = [_tidied(row[key] if key in row else row.others[key]) for row in table]
        if any(cells):
            for row, cell in zip(rows, _with_decimal_points(cells), strict=True):
                row[column] = cell
    return rows


def columns_of(listings: Sequence[Listing]) -> dict[Column, Cells]:
    """Return the filled cells of each column that any of the listings has."""
    columns: dict[Column, dict[int, str]] = {}
    for scan, listing in enumerate(listings):
        for column, cell in listing.cells.items():
            filled = columns.setdefault(column, {})
            if cell:
                filled[scan] = cell
    return dict(columns)


def _tidied(cell: str) -> str:
    """Return a cell with plain digits and single spaces, or "" if it marks a missing value."""
    if NUMBER.fullmatch(number := unicodedata.normalize("NFKC", cell).replace("\u2212", "-")):
        return number
    return "" if _MISSING.fullmatch(cell) else unicodedata.normalize("NFC", " ".join(cell.split()))


def _with_decimal_points(cells: list[str]) -> list[str]:
    """Return a column of numbers with points for its commas, unless all may mark thousands."""
    texts = set(cells) - {""}
    has_decimal_comma = any(re.search(r"^-?0,|,(?!\d{3}$)", text) for text in texts)
    if has_decimal_comma and all(map(NUMBER.fullmatch, texts)):
        return [cell.replace(",", ".") for cell in cells]
    return cells
