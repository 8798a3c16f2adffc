"""The sheets of an Excel or OpenDocument workbook, as tab-separated text."""

from __future__ import annotations

import csv
import datetime
import io
import re
import zipfile
from typing import Any

from mrseg.io.remarks import Remarks
from mrseg.io.tables.text import SAVE_AS_CSV

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# calamine gives these cells of an .xlsx as empty, and numbers without their format.
_FORMULA_WITHOUT_VALUE = re.compile(
    rb'<c (?![^>]*t="str")[^>]*?r="(\w+)"[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)
_ERROR_VALUE = re.compile(rb'<c [^>]*?r="(\w+)"[^>]*t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>(?!#N/A)')
_PADDING_FORMAT = re.compile(rb'formatCode="(?:&quot;[^"]*?&quot;0|(?:\\[^"])+0|[^".E]*00)')


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _XLS))


def sheets_as_text(raw: bytes, remarks: Remarks) -> dict[str, str]:
    """The visible sheets by name. Line n of the text is row n of the sheet."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {
            sheet.name: _text(book.get_sheet_by_name(sheet.name))
            for sheet in book.sheets_metadata
            if (sheet.typ, sheet.visible) == (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
        }
        if raw.startswith(_ZIP):
            _warn_of_unseen_values(zipfile.ZipFile(io.BytesIO(raw)), remarks)
    except (CalamineError, OSError, zipfile.BadZipFile) as error:
        raise remarks.refusal(
            f"is damaged, has a password, or is not a workbook ({error}). {SAVE_AS_CSV}"
        ) from error
    return sheets


def _text(sheet: Any) -> str:
    rows = [list(map(_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:  # a merged cell belongs to each of its rows
            row[left : left + 1] = rows[top][left : left + 1]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.15g}"  # all the digits that a spreadsheet keeps
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, (datetime.date, datetime.time)):
        return value.isoformat()
    return " ".join(str(value).splitlines())


def _warn_of_unseen_values(archive: zipfile.ZipFile, remarks: Remarks) -> None:
    for name in archive.namelist():
        if name == "xl/styles.xml" and _PADDING_FORMAT.search(archive.read(name)):
            remarks.warn(
                "other",
                "has a number format that may show 7 as 007, but such a cell is read as 7. If ids "
                f"have that format, store them as text, or: {SAVE_AS_CSV}",
            )
        elif re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            xml = archive.read(name)
            if cell := _FORMULA_WITHOUT_VALUE.search(xml) or _ERROR_VALUE.search(xml):
                remarks.warn(
                    "other",
                    f"has a formula without a value in cell {cell[1].decode()}, which is read as "
                    "empty. Open the file in a spreadsheet, mend any error, and save it.",
                )
