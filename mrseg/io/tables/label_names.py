"""The names of an atlas's labels, from the tables that atlases come with."""

from __future__ import annotations

import os
import re
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress

from mrseg.errors import InputError
from mrseg.io.files import read_whole
from mrseg.io.remarks import Remarks
from mrseg.io.tables.read import read_table
from mrseg.io.tables.text import decode_text

_ENDINGS = ".tsv", ".csv", ".txt", ".nii.txt", "_LUT.txt", "_labels.txt", "_label.txt", ".lut"
# One table serves all of an atlas's grids, as with TemplateFlow's and Schaefer's.
_OF_THE_GRID = re.compile(r"_res-[^_]+|_FSLMNI152|_\dmm")
_COLUMNS = {
    "index": ("id", "label_id", "roi_id", "roi_label", "number", "value", "code"),
    "name": ("label_name", "roi_name", "region_name", "region", "structure"),
}
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?|#[0-9A-Fa-f]{6}")


def table_beside(base: str) -> str | None:
    """Return the table of names beside the image whose path, less its extensions, is `base`."""
    folder, name = os.path.split(base)
    names = name, _OF_THE_GRID.sub("", name)
    paths = (os.path.join(folder, name + ending) for name in names for ending in _ENDINGS)
    return next(filter(os.path.isfile, paths), None)


def read_label_names(path: str, labels: Collection[int]) -> dict[int, str]:
    """Return the names by label, from the first reading of the table that names the most."""
    return max(_readings(path, labels), key=lambda names: sum(i in names for i in labels))


def _readings(path: str, labels: Collection[int]) -> Iterator[dict[int, str]]:
    with suppress(InputError):
        table = read_table(path, required=_COLUMNS)
        yield _numbered([(row["index"], row["name"]) for row in table])
        return
    rows = _rows(path)
    if len(rows) == len(labels) == max(labels) and all(len(row) == 1 for row in rows):
        yield {index: row[0] for index, row in enumerate(rows, 1)}  # a bare list
    rows = [row for row in rows if len(row) > 1]
    numbered = [row for row in rows if _NUMBER.fullmatch(row[0])]
    names = _without_numbers([deque(row[1:]) for row in numbered])
    yield _numbered([(row[0], name) for row, name in zip(numbered, names, strict=True)])
    yield _numbered([(row[-1], row[-2]) for row in rows if len(row) <= 3])  # AAL's codes come last


def _rows(path: str) -> list[list[str]]:
    remarks = Remarks.on_file(path)
    lines = decode_text(read_whole(path, remarks), remarks).splitlines()
    lines = [line for line in map(str.strip, lines) if line and not line.startswith("#")]
    separator = next((s for s in "\t,;" if all(s in line for line in lines)), r"\s")
    cell = re.compile(rf'\s{{0,80}}"([^"]*)"|([^{separator}]+)')
    return [[(quoted or bare).strip() for quoted, bare in cell.findall(line)] for line in lines]


def _without_numbers(rows: list[deque[str]]) -> list[str]:
    """Return each row's words, less the columns of numbers, such as colours, on either side."""
    for end, other_end in (0, -1), (-1, 0):
        while rows and all(len(row) > 1 and _NUMBER.fullmatch(row[end]) for row in rows):
            is_one_name = all(
                len(row) == 2 and row[other_end] == rows[0][other_end] for row in rows
            )
            if is_one_name and len(rows) > 1:
                break  # Region 1, Region 2
            for row in rows:
                del row[end]
    return [" ".join(row) for row in rows]


def _numbered(pairs: list[tuple[str, str]]) -> dict[int, str]:
    return {
        int(float(index)): " ".join(name.split())
        for index, name in pairs
        if re.fullmatch(r"-?\d{1,20}(\.0*)?", index) and name.strip()
    }
