"""The one reader of CSV and TSV files and workbooks, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import itertools
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from mrseg.io.files import read_whole
from mrseg.io.remarks import Remarks
from mrseg.io.results.names import has_image_extension
from mrseg.io.tables.records import PADDING, TextRow, is_comment, records, runs_on
from mrseg.io.tables.text import decode_text, detect_encoding
from mrseg.io.tables.workbook import is_workbook, sheets_as_text

__all__ = ["Row", "Table", "is_table_file", "read_table"]

Columns = Mapping[str, Iterable[str]] | Iterable[str]

_SEPARATORS = "\t,;|"
_HEADER_WITHIN = 50  # rows that are not blank
_HEADER_CHARACTERS = 1 << 22  # 250 for each of a spreadsheet's 16,384 columns
_NO_SEPARATOR = "\x1f"


class Row(dict[str, str]):
    """A row holds the stripped cell of each column that was asked for, or "" for none."""

    __slots__ = ("line", "others")
    line: int  # in the file, from 1
    others: dict[str, str]  # the cells of the remaining columns, by `plain_name` of their heading


class Table(list[Row]):
    """A table lists the rows below the header. Show its `warnings` to the user."""

    columns: tuple[str, ...] = ()  # those asked for that the file has
    headings: Mapping[str, str] = {}  # as written, for `columns` and for the rows' `others`
    above: tuple[Row, ...] = ()  # the lines before the header: titles, unless it was sorted down
    warnings: tuple[str, ...] = ()
    encoding: str = ""  # as `codecs.lookup` names it, such as utf-8 or cp1252; "" for a workbook


class _Layout(NamedTuple):
    wanted: dict[str, list[str]]  # each column's headings, the best first
    needed: list[str]
    is_item: Callable[[str], bool] | None


class _Header(NamedTuple):
    separator: str
    line: int  # 0 for a bare list
    cells: list[str]
    missing: list[str]


def read_table(
    path: str | os.PathLike[str],
    *,
    required: Columns,
    optional: Columns = (),
    is_item: Callable[[str], bool] | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a table with a header, whatever its separator and encoding.

    `required` and `optional` map each column's name to other headings that mean the same, the
    best first. Case, spaces and punctuation in headings do not matter. A required column must
    exist, but its cells may be empty: that is for the caller to judge. A file without a header
    is a bare list of the one required column, if `is_item` accepts its first line.

    Without an `encoding`, text is read as Unicode, or else as Windows-1252 with a warning.
    """
    path = os.fspath(path)
    remarks = Remarks.on_file(path)
    needed = _headings(required)
    layout = _Layout(needed | _headings(optional), list(needed), is_item)
    raw = read_whole(path, remarks)
    if is_workbook(raw):
        table = _parse_workbook(raw, layout, remarks)
    else:
        encoding = encoding or detect_encoding(raw, remarks)
        table = _parse(decode_text(raw, remarks, encoding), _SEPARATORS, layout, remarks)
        table.encoding = codecs.lookup(encoding).name
    table.warnings = tuple(remarks.warnings)
    return table


def is_table_file(path: Path) -> bool:
    """Return whether a file is named as a table, and is not hidden or a spreadsheet's lock."""
    return bool(re.fullmatch(r"(?i)[^.~].*\.(tsv|csv|txt|xlsx?|ods)", path.name)) and path.is_file()


def plain_name(heading: str) -> str:
    """Return a heading in lower case, without its spaces and punctuation.

    >>> plain_name(" Participant_ID ")
    'participantid'
    """
    return re.sub(r"[\W_]+", "", heading.casefold())


def _headings(columns: Columns) -> dict[str, list[str]]:
    aliases = columns if isinstance(columns, Mapping) else dict.fromkeys(columns, ())
    return {name: [plain_name(each) for each in (name, *aliases[name])] for name in aliases}


def _parse_workbook(raw: bytes, layout: _Layout, remarks: Remarks) -> Table:
    """Return the table on the one sheet that has the header."""
    sheets = {name: text for name, text in sheets_as_text(raw, remarks).items() if text.strip()}
    fitting = [name for name, text in sheets.items() if not _header(text, "\t", layout).missing]
    if len(fitting) > 1:
        raise remarks.refusal(
            f"has such a table on several sheets ({', '.join(map(repr, fitting))}). Hide all but "
            "one, or save that one as a file of its own."
        )
    name = next(iter(fitting or sheets), "")
    if unread := [other for other, text in sheets.items() if other != name and _has_rows(text)]:
        remarks.warn(
            "other",
            f"was read from its sheet {name!r} alone, since there is no header with "
            f"{_listed(layout.needed)} on {', '.join(map(repr, unread))}. Move any rows that "
            "belong to the table onto that sheet, and hide the others.",
        )
    return _parse(sheets.get(name, ""), "\t", layout, remarks)


def _has_rows(sheet: str) -> bool:
    """Return whether a sheet holds more than a title."""
    return "\n" in sheet.strip() or any(map(has_image_extension, sheet.split()))


def _parse(text: str, separators: str, layout: _Layout, remarks: Remarks) -> Table:
    if not text.strip(PADDING):
        raise remarks.refusal(
            f"is empty. It needs a header with {_listed(layout.needed)}, then rows."
        )
    header = _header(text, separators, layout)
    lines = records(text, header.separator, remarks)
    if header.missing:
        cells = header.cells or next((record.cells for record in lines), [])
        seen = ", ".join(repr(cell[:40]) for cell in cells[:8]) or "nothing"
        raise remarks.refusal(
            f"has no header with {_listed(header.missing)}: line {header.line} has {seen}. "
            "Name the columns in a row above the data, separated by commas, tabs or semicolons."
        )
    table = _rows(lines, header, layout.wanted, remarks)
    if not table:
        raise remarks.refusal(f"has a header on line {header.line}, but no rows. Add some.")
    return table


def _header(text: str, separators: str, layout: _Layout) -> _Header:
    """Return the first row with the most known headings, under the separator that gives most."""
    declared = re.match(r'\ufeff?"?sep=([^\w\r\n"])', text, re.IGNORECASE)
    top = text[:_HEADER_CHARACTERS]
    candidates = []
    for separator in declared[1] if declared else separators:
        for line, cells, marked in itertools.islice(records(top, separator), _HEADER_WITHIN):
            headings = set(map(plain_name, cells))
            found = [name for name, aliases in layout.wanted.items() if headings & set(aliases)]
            missing = [name for name in layout.needed if name not in found]
            is_data = any(map(has_image_extension, cells))  # such as a.nii,T1w,patient
            rank = (is_data, len(missing), -len(found), marked, line, -len(cells))
            header = _Header(separator, line, cells, layout.needed if is_data else missing)
            candidates.append((rank, header))
    if not candidates:
        return _Header(separators[0], 1, [], layout.needed)
    best = min(candidates, key=lambda candidate: candidate[0])[1]
    if best.missing and layout.is_item:
        for separator in _NO_SEPARATOR + separators:
            first = next((row.cells for row in records(top, separator) if not row.marked), [""])
            if not any(first[1:]) and layout.is_item(first[0]):
                return _Header(separator, 0, layout.needed, [])
    return best


def _positions(
    headings: list[str], wanted: dict[str, list[str]], remarks: Remarks
) -> dict[str, int]:
    positions: dict[str, int] = {}
    for name, aliases in wanted.items():
        alias = next((alias for alias in aliases if alias in headings), None)
        if alias is None:
            continue
        if headings.count(alias) > 1:
            raise remarks.refusal(f"has two columns named {alias!r}. Rename or remove one.")
        positions[name] = headings.index(alias)
    return positions


def _rows(
    lines: Iterable[TextRow], header: _Header, wanted: dict[str, list[str]], remarks: Remarks
) -> Table:
    headings = [plain_name(cell) for cell in header.cells]
    positions = _positions(headings, wanted, remarks)
    rest: dict[str, int] = {}
    for at, name in enumerate(headings):
        if at not in positions.values():
            rest[name if name and name not in rest else f"{name} (column {at + 1})".strip()] = at
    width = len(headings)

    def row_of(line: int, cells: list[str]) -> Row:
        cells = [*map(_unwrapped, cells), *[""] * (width - len(cells))]
        row = Row(dict.fromkeys(wanted, "") | {name: cells[at] for name, at in positions.items()})
        row.line = line
        row.others = {name: cells[at] for name, at in rest.items()}
        return row

    table = Table()
    table.columns = tuple(positions)
    table.headings = {name: header.cells[at] for name, at in (rest | positions).items()}
    for record in lines:
        line, cells, marked = record
        if line < header.line and not marked:
            table.above += (row_of(line, cells),)
        if line <= header.line:
            continue
        row = row_of(line, cells)
        if header.line and all(
            row[name] and plain_name(row[name]) in headings for name in positions
        ):
            # Files that are joined end to end repeat their header.
            if list(filter(None, map(plain_name, cells))) == list(filter(None, headings)):
                continue
            raise remarks.refusal(
                f"has a second header on line {line}, which differs from that on line "
                f"{header.line}. Give all rows the same columns in the same order."
            )
        if is_comment(record, remarks):
            continue
        _check_cells(record, width, remarks)
        if any("\n" in cell for cell in row.values()):
            raise runs_on(line, remarks)
        table.append(row)
    return table


def _check_cells(record: TextRow, width: int, remarks: Remarks) -> None:
    line, cells, _ = record
    if any(cells[width:]):
        raise remarks.refusal(
            f"has {len(cells)} cells on line {line}, but its header has {width}. Put quotation "
            "marks around a cell that holds the separator."
        )
    if len(cells) == 1 < width and width - 1 in map(cells[0].count, _SEPARATORS):
        raise remarks.refusal(
            f"has all of line {line} in one cell. Use the header's separator in every row."
        )


def _unwrapped(cell: str) -> str:
    """Undo ="007", by which people stop a spreadsheet from dropping leading zeros."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _listed(names: list[str]) -> str:
    return ("the columns " if len(names) > 1 else "the column ") + " and ".join(map(repr, names))
