"""The tables of a result, as the bytes of their files."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence

from mrseg.record import (
    CHANGE_CODES,
    CHANGE_COLORS,
    Lesion,
    LesionChange,
    Parcel,
    RegionVolumes,
    Structure,
    TissueClass,
)

CLASS_HEADING = "index\tname\tcolor\tvolume_ml\tvoxels"
PARCEL_HEADING = "index\tname\tcolor\tvolume_ml\tthickness_mm\tarea_mm2\n"
# These three stop where earlier releases' headings ended.
STRUCTURE_HEADING = "index\tname\tcolor\tvolume_ml"
LESION_HEADING = "index\tvolume_ml\tx\ty\tz\tlocation"
LESION_CHANGE_HEADING = "index\tkind\tvolume_ml\tx\ty\tz\tlocation"
CHANGE_LABEL_HEADING = "index\tname\tcolor\tvolume_ml\tcount\n"
REGION_HEADING = "index\tname\tCSF_ml\tGM_ml\tWM_ml"
COHORT_DIGITS = 7  # significant ones, in a cohort's tables
BIDS_LABELS = {"GM": 1, "WM": 2, "CSF": 3, "BONE": 4, "LESION": 7}  # its standard numbers


def class_table(classes: Sequence[TissueClass]) -> bytes:
    """Return the look-up table of the labels. Later channels have mean_2, sd_2 and so on."""
    endings = ["", *(f"_{channel + 1}" for channel in range(1, len(classes[0].mean)))]
    moments = "".join(f"\tmean{ending}\tsd{ending}" for ending in endings)
    rows = (
        [
            *(entry.index, entry.name, entry.color, entry.volume_ml, entry.voxels),
            *(x for pair in zip(entry.mean, entry.sd, strict=True) for x in pair),
            *(entry.name, BIDS_LABELS.get(entry.name.upper(), "n/a")),
        ]
        for entry in classes
    )
    return table_bytes(f"{CLASS_HEADING}{moments}\tabbreviation\tmapping\n", rows)


def structure_table(structures: Sequence[Structure]) -> bytes:
    rows = ([s.index, s.name, s.color, s.volume_ml, s.outside_view] for s in structures)
    return table_bytes(STRUCTURE_HEADING + "\toutside_view\n", rows)


def parcel_table(parcels: Sequence[Parcel]) -> bytes:
    rows = (
        [p.index, p.name, p.color, p.volume_ml, p.thickness_mm or math.nan, p.area_mm2]
        for p in parcels
    )
    return table_bytes(PARCEL_HEADING, rows)


def lesion_table(lesions: Sequence[Lesion]) -> bytes:
    rows = ([each.index, each.volume_ml, *_place(each)] for each in lesions)
    return table_bytes(LESION_HEADING + "\tside\tlobe\n", rows)


def lesion_change_table(changes: Sequence[LesionChange]) -> bytes:
    rows = ([each.index, each.kind, each.volume_ml, *_place(each)] for each in changes)
    return table_bytes(LESION_CHANGE_HEADING + "\tside\tlobe\n", rows)


def _place(lesion: Lesion | LesionChange) -> list[object]:
    """Return the cells that say where a lesion is: x, y, z, location, side and lobe."""
    centre = [round(mm, 2) for mm in lesion.centre]
    return [*centre, lesion.location, lesion.side or None, lesion.lobe or None]


def change_label_table(changes: Sequence[LesionChange]) -> bytes:
    """Return the look-up table of the image of changes, with each kind's total."""
    rows = []
    for kind, code in CHANGE_CODES.items():
        volumes = [each.volume_ml for each in changes if each.kind == kind]
        rows.append([code, kind, CHANGE_COLORS[kind], sum(volumes), len(volumes)])
    return table_bytes(CHANGE_LABEL_HEADING, rows)


def region_table(regions: Sequence[RegionVolumes]) -> bytes:
    heading = "\t".join(["index", "name", *(f"{name}_ml" for name in regions[0].volumes)])
    rows = ([each.index, each.name, *each.volumes.values()] for each in regions)
    return table_bytes(heading + "\n", rows)


def inert(text: str) -> str:
    """Text for one cell of one line, which no spreadsheet takes for a formula."""
    text = re.sub(r"[\x00-\x1f\x85\u2028\u2029]", " ", text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def table_bytes(
    heading: str, rows: Iterable[Sequence[object]], *, missing: str = "n/a", digits: int = 8
) -> bytes:
    """Return a TSV file with this first line, and `missing` for each value that is not known."""
    text = io.StringIO()
    lines = ([_cell(value, missing, digits) for value in row] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    return (heading + text.getvalue()).encode(errors="backslashreplace")


class SignedText(str):
    """This is text from a user's table, which stays a number even if it begins with a sign."""


def _cell(value: object, missing: str, digits: int) -> str:
    """Return any value as the text of one cell, which no spreadsheet runs as a formula."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return missing
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    is_number = isinstance(value, SignedText) and re.fullmatch(r"[+-][\d.,]+([eE][+-]?\d+)?", value)
    return inert(value) if isinstance(value, str) and not is_number else str(value)
