"""A cohort's manifest: a table with an id, an image and its companions in each row."""

from __future__ import annotations

import os
import re
import unicodedata
from dataclasses import replace

from mrseg.cohort.manifest_ids import ID_COLUMNS, ids_of
from mrseg.cohort.scan import Scan
from mrseg.errors import InputError
from mrseg.io.images.dicom import address
from mrseg.io.results.names import has_image_extension
from mrseg.io.tables.read import Row, read_table
from mrseg.record import TISSUES
from mrseg.settings import Inputs

MANIFEST_EXTENSIONS = (".csv", ".tsv", ".tab", ".txt", ".lst", ".xls", ".xlsx", ".xlsm", ".ods")


def _with_endings(*words: str) -> tuple[str, ...]:
    endings = "", "path", "file", "file path", "file name", "image", "folder", "dir"
    return tuple(f"{word} {ending}" for word in words for ending in endings)


_REQUIRED = {
    "image": (
        *("image path", "image file", "images", "path", "file path", "file", "file name"),
        *_with_endings("t1w", "t1", "image", "img", "nifti", "nii", "dicom"),
        *("paths", "files", "full path", "scan path", "scan file", "scan", "scans"),
        *_with_endings("mri", "anat", "input", "t2w", "t2", "flair", "pdw"),
    )
}
_OPTIONAL = {
    "mask": ("brain mask", "mask path", "mask file", "masks", *_with_endings("mask", "brain mask")),
    "exclude": ("exclude mask", "lesion mask", *_with_endings("exclude", "lesion mask")),
}
_CHANNEL = re.compile(r"channels?(\d*)")
_PRIOR = re.compile(r"prior([a-z0-9]+)")
_NOTHING = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")


def read_manifest(path: str, shared: Inputs, notices: list[str]) -> list[Scan]:
    """Its scans, in order. What a row gives takes the place of what is in `shared`."""
    folder = os.path.dirname(path)

    def is_path(line: str) -> bool:
        is_one_name = has_image_extension(line) and not re.search(r"[,;|\t]", line)
        return is_one_name or (line != "" and os.path.exists(_locate(line, folder)))

    table = read_table(
        path,
        required=_REQUIRED,
        optional=_OPTIONAL | ID_COLUMNS,
        confirm=lambda row: os.path.exists(_locate(row["image"], folder)),
        is_item=is_path,
    )
    notices += table.warnings
    notices += [
        f"The column {heading!r} of {path} names images, but is not used. "
        "Call it channel1, channel2, mask or exclude if it should be."
        for heading in table[0].others
        if not _CHANNEL.fullmatch(heading)
        and not _PRIOR.fullmatch(heading)
        and any(has_image_extension(row.others[heading]) for row in table)
    ]

    for row in table.above:
        if has_image_extension(row["image"]) and os.path.exists(_locate(row["image"], folder)):
            raise InputError(
                f"{path} has a scan above its header, on line {row.line}. Move it down."
            )

    ids = ids_of(table, path)
    lines: dict[str, int] = {}
    for row, scan_id in zip(table, ids, strict=True):
        if not scan_id and not row["image"]:
            raise InputError(f"{path} has no image on line {row.line}. Add one.")
        key = scan_id or _locate(row["image"], folder)
        if lines.setdefault(key, row.line) != row.line:
            raise InputError(
                f"{path} has {key!r} twice, on lines {lines[key]} and {row.line}. "
                "Give each scan its own id, or add a column session."
            )
    return [_scan(row, scan_id, path, shared) for row, scan_id in zip(table, ids, strict=True)]


def _scan(row: Row, scan_id: str, manifest: str, shared: Inputs) -> Scan:
    folder = os.path.dirname(manifest)

    def optional(cell: str) -> str | None:
        return None if cell.lower() in _NOTHING else _locate(cell, folder)

    image = optional(row["image"])
    channels = [path for cell in _channel_cells(row, folder) if (path := optional(cell))]
    priors = {
        named[1].upper() if named[1].upper() in TISSUES else named[1]: _locate(cell, folder)
        for heading, cell in row.others.items()
        if (named := _PRIOR.fullmatch(heading)) and has_image_extension(cell)
    }
    inputs = replace(
        shared,
        image=image or "",
        channels=tuple(channels) or shared.channels,
        mask=optional(row["mask"]) or shared.mask,
        exclude=optional(row["exclude"]) or shared.exclude,
    )
    fault = "" if image else f"{manifest} has no image on line {row.line}. Add one."
    try:
        inputs = replace(inputs, priors=priors or shared.priors)
    except InputError as error:
        fault = f"{manifest}, line {row.line}: {error}"
    return Scan(id=scan_id, inputs=inputs, origin=manifest, fault=fault)


def _channel_cells(row: Row, folder: str) -> list[str]:
    """From the columns channels, channel1, channel2 and so on. A cell may list several files."""
    numbered = sorted(
        (int(named[1] or 0), cell)
        for heading, cell in row.others.items()
        if (named := _CHANNEL.fullmatch(heading))
    )
    cells = []
    for _, cell in numbered:
        parts = re.split(r"\s*[;|,]\s*", cell)  # DICOM folders have no extension to split after
        if cell and _exists(_locate(cell, folder)):
            cells.append(cell)
        elif all(part and _exists(_locate(part, folder)) for part in parts):
            cells += parts
        else:
            cells += _split_files(cell)
    return cells


def _split_files(cell: str) -> list[str]:
    """Split after each image's extension, since the names themselves may hold separators.

    >>> _split_files("a b.nii.gz; c,d.nii e.mgz|")
    ['a b.nii.gz', 'c,d.nii', 'e.mgz']
    """
    files = [""]
    for piece in re.split(r"([;|,\s]+)", cell):
        if has_image_extension(files[-1]):
            files.append("")
        else:
            files[-1] += piece
    return list(filter(None, files))


def _exists(path: str) -> bool:
    return os.path.exists(address.split(path).container)


def _locate(cell: str, folder: str) -> str:
    """The path as written, or else as another system would have spelled it."""
    spellings = [cell, cell.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    spellings.append(os.fsdecode(spellings[1].encode()))  # a job may run in an ASCII locale
    paths = [os.path.join(folder, os.path.expanduser(text)) for text in spellings]
    path = next(filter(_exists, paths), paths[0 if cell.isascii() else -1])
    if os.pardir in path.split(os.sep) and "\0" not in path:  # ".." may lead out of a linked folder
        path = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.abspath(path)
