"""The sheets of an Excel or OpenDocument workbook, as tab-separated text."""

from __future__ import annotations

import io
import json
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

from mrseg.io.files import check_expansion
from mrseg.io.remarks import Remarks
from mrseg.io.tables.text import SAVE_AS_CSV

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PATIENCE_S = 120


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _XLS))


def sheets_as_text(raw: bytes, remarks: Remarks) -> dict[str, str]:
    """Return the visible sheets as text, by name. Line n of the text is row n of the sheet."""
    archive = None
    with suppress(Exception):  # the reader will say what is wrong
        archive = zipfile.ZipFile(io.BytesIO(raw))
    if archive:
        check_expansion(archive, remarks, SAVE_AS_CSV)
    command = [sys.executable, str(Path(__file__).with_name("workbook_process.py"))]
    try:
        done = subprocess.run(command, input=raw, capture_output=True, timeout=_PATIENCE_S)
    except (OSError, subprocess.TimeoutExpired):
        raise remarks.refusal(f"is a workbook that could not be read. {SAVE_AS_CSV}") from None
    found = {} if done.returncode else json.loads(done.stdout.splitlines()[-1])
    if not found or "limit exceeded" in found.get("damage", ""):
        raise remarks.refusal(
            "is damaged, or has a sheet that is too large to read, as one stray cell far from the "
            "table makes it (Ctrl+End leads there). Copy the table to a new file."
        )
    if "damage" in found:
        raise remarks.refusal(
            f"is damaged, has a password, or is not a workbook ({found['damage']}). {SAVE_AS_CSV}"
        )
    for predicate in found["warnings"]:
        remarks.warn("other", predicate)
    return dict(found["sheets"])
