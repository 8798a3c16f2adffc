"""A cohort's manifest: a table with an id, an image and its companions in each row."""

from __future__ import annotations

import os
import re
import unicodedata
from contextlib import suppress
from dataclasses import replace
from functools import partial

from mrseg.cohort.options import RunOptions
from mrseg.cohort.scan import ListedScan
from mrseg.errors import InputError
from mrseg.io.images.dicom import address
from mrseg.io.results.names import has_image_extension
from mrseg.io.tables.read import Row, Table, read_table
from mrseg.record import TISSUES
from mrseg.settings import Inputs
from mrseg.study.identity import ID_COLUMNS, identify
from mrseg.study.tables import Listing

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
_OF_IMAGES = re.compile(r"t[12]|flair|pd|mask|dicom|dcm|series|folder|dir$|path|file|image|scan")
_FILE_ENDING = re.compile(r"\w\.[A-Za-z]\w{0,5}$")
_CODE_PAGES = (
    *("mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950"),
)
_NOTHING = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")


def read_manifest(
    path: str, shared: Inputs, notices: list[str], options: RunOptions
) -> list[ListedScan]:
    """Return a manifest's scans in order. A row's own images replace those in `shared`."""
    folder, table = os.path.dirname(path), _table_whose_files_exist(path, options.encoding)
    notices += table.warnings
    others = [heading for heading in table[0].others if not _CHANNEL.fullmatch(heading)]
    priors = _prior_columns(table, folder)
    unused = [each for each in others if each not in priors and _names_images(table, each, folder)]
    notices += [
        f"The column {heading!r} of {path} names images, but is not used. "
        "Call it channel1, channel2, mask or exclude if it should be."
        for heading in unused
    ]

    for row in table.above:
        if has_image_extension(row["image"]) and os.path.exists(_locate(row["image"], folder)):
            raise InputError(
                f"{path} has a scan above its header, on line {row.line}. Move it down."
            )

    others = [heading for heading in others if heading not in (*priors, *unused)]
    ids, listings, told = identify(table, path, others, options, longitudinal=options.longitudinal)
    notices += told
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
    rows = zip(table, ids, listings, strict=True)
    return [_scan(*each, priors, path, shared) for each in rows]


def _table_whose_files_exist(path: str, encoding: str | None) -> Table:
    """Read a manifest. One that is not Unicode is read in the code page that finds most files."""
    folder = os.path.dirname(path)

    def is_path(line: str) -> bool:
        """Return whether a file's first line is a scan's path, and so no header."""
        is_one_name = has_image_extension(line) and not re.search(r"[,;|\t]", line)
        return is_one_name or (line != "" and os.path.exists(_locate(line, folder)))

    def files_found(table: Table) -> int:
        """Return how many of a table's images exist."""
        return sum(_exists(_locate(row["image"], folder)) for row in table)

    read = partial(
        read_table, path, required=_REQUIRED, optional=_OPTIONAL | ID_COLUMNS, is_item=is_path
    )
    tables, refusal = [], None
    try:
        tables.append(table := read(encoding=encoding))
        if encoding or table.encoding != "cp1252" or files_found(table) == len(table):
            return table
    except InputError as error:
        refusal = error
    for code_page in () if encoding else _CODE_PAGES:
        with suppress(InputError):
            tables.append(table := read(encoding=code_page))
            table.warnings += (f"{path} was read as {code_page}, under which its files exist.",)
    if refusal and len(set(map(files_found, tables))) < 2:
        raise refusal
    return max(tables, key=files_found)


def _prior_columns(table: Table, folder: str) -> dict[str, str]:
    """Return the class of each column of priors. One of yes and no, as prior_stroke, is none."""
    classes = {}
    for heading in table[0].others:
        if not (named := _PRIOR.fullmatch(heading)):
            continue
        if named[1].upper() in TISSUES:
            classes[heading] = named[1].upper()
        elif _names_images(table, heading, folder) or any(
            _FILE_ENDING.search(row.others[heading]) for row in table
        ):
            classes[heading] = named[1]
    return classes


def _names_images(table: Table, heading: str, folder: str) -> bool:
    """Return whether a column names images or DICOM folders.

    A group may be named as a folder is, so a bare word counts only under a telling heading.
    """
    is_telling = _OF_IMAGES.search(heading) is not None
    for cell in {row.others[heading] for row in table}:
        if has_image_extension(cell) or re.search(r"(?i)\.(zip(#.*)?|dcm|ima)$", cell):
            return True
        is_path = re.search(r"[/\\]", cell) is not None
        if (
            cell.lower() in _NOTHING
            or not re.search(r"[^\d\W]", cell)
            or not (is_path or is_telling)
        ):
            continue
        if _exists(_locate(cell, folder)) or re.match(r"(/|~/|\.\.?/|[A-Z]:\\)\w", cell):
            return True
    return False


def _scan(
    row: Row, scan_id: str, listing: Listing, classes: dict[str, str], manifest: str, shared: Inputs
) -> ListedScan:
    folder = os.path.dirname(manifest)

    def optional(cell: str) -> str | None:
        return None if cell.lower() in _NOTHING else _locate(cell, folder)

    image = optional(row["image"])
    channels = [path for cell in _channel_cells(row, folder) if (path := optional(cell))]
    priors = {name: path for key, name in classes.items() if (path := optional(row.others[key]))}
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
    return ListedScan(id=scan_id, inputs=inputs, origin=manifest, fault=fault, listing=listing)


def _channel_cells(row: Row, folder: str) -> list[str]:
    """Return the files that a row lists under channels, channel1, channel2 and so on."""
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
        if has_image_extension(files[-1][-20:]):
            files.append("")
        else:
            files[-1] += piece
    return list(filter(None, files))


def _exists(path: str) -> bool:
    return os.path.exists(address.split(path).container)


def _locate(cell: str, folder: str) -> str:
    """Return a cell's absolute path as written, or else as another system would spell it."""
    spellings = [cell, cell.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    spellings.append(os.fsdecode(spellings[1].encode()))  # a job may run in an ASCII locale
    paths = [os.path.join(folder, os.path.expanduser(text)) for text in spellings]
    path = next(filter(_exists, dict.fromkeys(paths)), paths[0 if cell.isascii() else -1])
    if os.pardir in path.split(os.sep) and "\0" not in path:  # ".." may lead out of a linked folder
        path = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.abspath(path)
