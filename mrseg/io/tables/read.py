"""The one reader of CSV and TSV files, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping

from mrseg.errors import InputError
from mrseg.io.files import read_whole
from mrseg.io.remarks import Remarks
from mrseg.io.tables.text import (
    SAVE_AS_CSV,
    WESTERN,
    decode_unicode,
    legacy_readings,
    looks_western,
)

__all__ = ["Row", "Table", "read_table"]

Columns = Mapping[str, Iterable[str]] | Iterable[str]

_SEPARATORS = "\t,;|"
_HEADER_WITHIN = 50  # rows that are not blank
_PADDING = " \t\r\n\xa0\u2007\u202f\u3000\u200b\ufeff\x1a"


class Row(dict[str, str]):
    """The stripped cells of every column that was asked for; "" where empty or absent."""

    __slots__ = ("line", "others")
    line: int  # in the file, from 1
    others: dict[str, str]  # the cells of the remaining columns, by `plain_name` of their heading


class Table(list[Row]):
    """The rows below the header. Show its `warnings` to the user."""

    columns: tuple[str, ...] = ()  # those asked for that the file has
    warnings: tuple[str, ...] = ()


def read_table(
    path: str | os.PathLike[str],
    *,
    required: Columns,
    optional: Columns = (),
    confirm: Callable[[Row], bool] | None = None,
) -> Table:
    """Read a table with a header, whatever its separator and encoding.

    `required` and `optional` map each column's name to other headings that mean the same, the
    best first. Case, spaces and punctuation in headings do not matter. A required column must
    exist, but its cells may be empty: that is for the caller to judge.

    A legacy code page cannot be told from the bytes. `confirm` settles it by saying whether a row
    reads rightly (its files exist, say). Failing that, text that looks Western is read as such,
    with a warning, and other text is refused.
    """
    path = os.fspath(path)
    remarks = Remarks.on_file(path)
    needed = _headings(required)
    wanted = needed | _headings(optional)
    raw = read_whole(path, remarks)

    def parse(text: str) -> Table:
        return _parse(text, wanted, list(needed), remarks)

    text = decode_unicode(raw, remarks)
    table = parse(text) if text is not None else _parse_legacy(raw, parse, confirm, remarks)
    table.warnings = tuple(remarks.warnings)
    return table


def plain_name(heading: str) -> str:
    """A heading without what people vary.

    >>> plain_name(" Participant_ID ")
    'participantid'
    """
    return re.sub(r"[\W_]+", "", heading.casefold())


def _headings(columns: Columns) -> dict[str, list[str]]:
    aliases = columns if isinstance(columns, Mapping) else dict.fromkeys(columns, ())
    return {name: [plain_name(each) for each in (name, *aliases[name])] for name in aliases}


def _parse_legacy(
    raw: bytes,
    parse: Callable[[str], Table],
    confirm: Callable[[Row], bool] | None,
    remarks: Remarks,
) -> Table:
    def foreign_cells(table: Table) -> list[tuple[int, str]]:
        return [(row.line, cell) for row in table for cell in row.values() if not cell.isascii()]

    readings = legacy_readings(raw)
    code_page, text = next(readings)  # Mac Roman decodes anything
    table = parse(text)
    if not foreign_cells(table):
        return table
    if confirm is not None:
        tables = [(code_page, table), *((page, parse(other)) for page, other in readings)]
        scores = [sum(map(confirm, candidate)) for _, candidate in tables]
        if max(scores) > min(scores):
            code_page, table = tables[scores.index(max(scores))]
            remarks.warn(
                "other", f"is not in UTF-8. It was read as {code_page}, under which it fits best."
            )
            return table

    cells = foreign_cells(table)
    doubtful = [(line, cell) for line, cell in cells if not looks_western(cell)]
    line, cell = (doubtful or cells)[0]
    if doubtful or code_page != WESTERN:
        raise remarks.refusal(
            f"is in a legacy encoding that cannot be told for sure: line {line} may or may not "
            f"say {cell!r}. {SAVE_AS_CSV}"
        )
    remarks.warn(
        "other",
        f"is not in UTF-8. It was read as Windows-1252, in which line {line} says {cell!r}. "
        'If that is wrong, save it as "CSV UTF-8".',
    )
    return table


def _parse(text: str, wanted: dict[str, list[str]], needed: list[str], remarks: Remarks) -> Table:
    if not text.strip(_PADDING):
        raise remarks.refusal(f"is empty. It needs a header with {_listed(needed)}, then rows.")
    try:
        separator, header_line, header = _find_header(text, wanted, needed, remarks)
        records = _records(text, separator, remarks)
        below = (record for record in records if record[0] > header_line)
        table = _rows(below, header, wanted, remarks)
    except csv.Error as error:
        raise remarks.refusal(
            f"cannot be read as a table ({error}). Look for a quotation mark that is not closed."
        ) from error
    if not table:
        raise remarks.refusal(f"has a header on line {header_line}, but no rows. Add some.")
    return table


def _records(
    text: str, separator: str, remarks: Remarks | None = None
) -> Iterator[tuple[int, list[str]]]:
    """The stripped cells of each row that is not blank, with the line that it begins on.

    With `remarks`, a stray quotation mark that would swallow the next rows is refused.
    """
    lines = io.StringIO(text, newline=None).readlines()
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    for cells in reader:
        if remarks and reader.line_num > line:
            try:
                list(csv.reader(lines[line - 1 : reader.line_num], reader.dialect, strict=True))
            except csv.Error:
                raise _runs_on(line, remarks) from None
        stripped = [cell.strip(_PADDING) for cell in cells]
        if any(stripped):
            yield line, stripped
        line = reader.line_num + 1


def _runs_on(line: int, remarks: Remarks) -> InputError:
    return remarks.refusal(
        f"has a cell that runs on from line {line} to the next. Look for a quotation mark that is "
        "not closed."
    )


def _find_header(
    text: str, wanted: dict[str, list[str]], needed: list[str], remarks: Remarks
) -> tuple[str, int, list[str]]:
    """The separator and the row that give the most known headings; the first such row."""
    declared = re.match(r'\ufeff?"?sep=([^\w\r\n"])', text, re.IGNORECASE)
    top = text[:100_000]
    candidates = []
    for separator in declared[1] if declared else _SEPARATORS:
        for line, cells in itertools.islice(_records(top, separator), _HEADER_WITHIN):
            headings = {plain_name(cell) for cell in cells}
            found = [name for name, aliases in wanted.items() if headings.intersection(aliases)]
            missing = [name for name in needed if name not in found]
            rank = (len(missing), -len(found), line, -len(cells))
            candidates.append((rank, separator, line, cells, missing))
    if not candidates:
        raise remarks.refusal(f"has no header. It needs one with {_listed(needed)}.")
    _, separator, line, cells, missing = min(candidates, key=lambda candidate: candidate[0])
    if missing:
        seen = ", ".join(repr(cell[:40]) for cell in cells[:8])
        raise remarks.refusal(
            f"has no header with {_listed(missing)}: line {line} has {seen}. Name the columns in a "
            "row above the data, separated by commas, tabs or semicolons."
        )
    return separator, line, cells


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
    records: Iterable[tuple[int, list[str]]],
    header: list[str],
    wanted: dict[str, list[str]],
    remarks: Remarks,
) -> Table:
    headings = [plain_name(cell) for cell in header]
    positions = _positions(headings, wanted, remarks)
    rest = [(name, at) for at, name in enumerate(headings) if name and at not in positions.values()]
    blank = dict.fromkeys(wanted, "")
    width = len(header)

    table = Table()
    table.columns = tuple(positions)
    for line, cells in records:
        is_comment = cells[0].startswith(("#", "```")) and not any(cells[1:])
        if is_comment or cells == header:  # files joined end to end repeat their header
            continue
        if any(cells[width:]):
            raise remarks.refusal(
                f"has {len(cells)} cells on line {line}, but its header has {width}. Put quotation "
                "marks around a cell that holds the separator."
            )
        if len(cells) == 1 < width and width - 1 in map(cells[0].count, _SEPARATORS):
            raise remarks.refusal(
                f"has all of line {line} in one cell. Use the header's separator in every row."
            )
        cells += [""] * (width - len(cells))
        row = Row(blank)
        for name, at in positions.items():
            if "\n" in cells[at]:
                raise _runs_on(line, remarks)
            row[name] = _unwrapped(cells[at])
        row.line = line
        row.others = {name: cells[at] for name, at in rest}
        table.append(row)
    return table


def _unwrapped(cell: str) -> str:
    """Undo ="007", by which people stop a spreadsheet from dropping leading zeros."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _listed(names: list[str]) -> str:
    return ("the columns " if len(names) > 1 else "the column ") + " and ".join(map(repr, names))
