"""From the text of a table to its cells, line by line."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from mrseg.errors import InputError
from mrseg.io.remarks import Remarks

PADDING = " \t\r\n\xa0\u2007\u202f\u3000\u200b\u200e\u202a\u202c\ufeff\x1a"
_MARKED = re.compile(r"[\s\ufeff]*(#(?!N/A\b)|```)")


class TextRow(NamedTuple):
    """A text row holds the cells of one row that is not blank."""

    line: int  # where it begins
    cells: list[str]  # stripped
    marked: bool  # it begins with # or ```, outside quotation marks


def records(text: str, separator: str, remarks: Remarks | None = None) -> Iterator[TextRow]:
    """Yield the rows of a table's text that are not blank.

    With `remarks`, an overlong cell, or a stray quotation mark that would swallow the next rows,
    is refused. Without, the rows end before an overlong cell, as a wrong separator makes them.
    """
    lines = io.StringIO(text, newline=None).readlines()
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if remarks and reader.line_num > line:
                list(csv.reader(lines[line - 1 : reader.line_num], reader.dialect, strict=True))
            stripped = [cell.strip(PADDING) for cell in cells]
            if any(stripped):
                yield TextRow(line, stripped, _MARKED.match(lines[line - 1]) is not None)
            line = reader.line_num + 1
    except csv.Error:
        if remarks and reader.line_num > line:
            raise runs_on(line, remarks) from None
        if remarks:
            raise remarks.refusal(
                f"has a cell of over {csv.field_size_limit():,} characters on line {line}. "
                "Shorten it, or remove its column."
            ) from None


def is_comment(record: TextRow, remarks: Remarks) -> bool:
    """Return whether a row is a comment. Refuse one such as #2,b.nii, which may have the id #2."""
    line, cells, marked = record
    filled = list(filter(None, cells))
    if len(filled) == 1 and filled[0].startswith(("# ", "```")):  # even if a spreadsheet quoted it
        return True
    if marked and len(filled) > 1 and re.match(r"#[^#\s]", filled[0]):
        raise remarks.refusal(
            f"has {filled[0]!r} at the start of line {line}, which may be a comment or data. To "
            "leave the line out, put a space after the #. To use it, put quotation marks around "
            "the cell, or another column first."
        )
    return marked


def runs_on(line: int, remarks: Remarks) -> InputError:
    return remarks.refusal(
        f"has a cell that runs on from line {line} to the next. Look for a quotation mark that is "
        "not closed."
    )
