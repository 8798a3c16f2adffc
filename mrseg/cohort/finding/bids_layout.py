"""Find the scans of a BIDS data set."""

from __future__ import annotations

import fnmatch
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from pathspec import GitIgnoreSpec

from mrseg.cohort.scan import ListedScan
from mrseg.errors import InputError
from mrseg.io.files import read_whole
from mrseg.io.remarks import Remarks
from mrseg.io.results.names import stem_of, without_extensions
from mrseg.io.tables.text import decode_text
from mrseg.settings import Inputs
from mrseg.study.tables import Listing

_NOT_A_MAGNITUDE = re.compile(r"_part-(phase|real|imag)_")


@dataclass(frozen=True)
class Found:
    scans: list[ListedScan] = field(default_factory=list)
    missing: list[ListedScan] = field(default_factory=list)  # for each participant without any
    notices: list[str] = field(default_factory=list)


def participant_names(labels: str | Iterable[str] | None) -> list[str] | None:
    """Return each label once, with its "sub-", or None for all participants."""
    if labels is None:
        return None
    listed = [labels] if isinstance(labels, str) else labels
    if names := [f"sub-{str(label).removeprefix('sub-')}" for label in listed]:
        return list(dict.fromkeys(names))
    raise InputError("The list of participants is empty. Give a label, or leave the option out.")


def find_bids_scans(root: Path, participants: list[str] | None, suffix: str) -> Found:
    """Return the scans with this suffix, and a stand-in for each participant who has none.

    A folder that cannot be read gets a stand-in among the scans, which fails.
    """
    found, ignored = Found(), []
    is_ignored = _bidsignore(root)
    for subject in _subjects(root, participants):
        scans: list[ListedScan] = []
        sessions = _entries(subject, "ses-*", scans, subject)
        images = [
            path
            for folder in ([] if scans else [subject, *sessions])
            for path in _entries(folder / "anat", f"sub-*_{suffix}.nii*", scans, subject)
            if path.name.endswith((".nii", ".nii.gz")) and not _NOT_A_MAGNITUDE.search(path.name)
        ]
        ignored += [path.name for path in images if is_ignored(path)]
        scans += [_scan(path, subject) for path in images if not is_ignored(path)]
        found.scans.extend({scan.id: scan for scan in scans}.values())
        if not scans and not is_ignored(subject):
            others = " but those in .bidsignore" if images else ""
            found.notices.append(f"{subject.name} has no {suffix} scan{others}.")
            found.missing.append(_stand_in(subject, subject, found.notices[-1]))
    if ignored:
        found.notices.append(
            f"Left out {len(ignored)} scan(s) that .bidsignore lists, such as {ignored[0]}. Any "
            "earlier result of one stays in the table until you remove it."
        )
    return found


def _entries(folder: Path, pattern: str, failed: list[ListedScan], subject: Path) -> list[Path]:
    """Return a folder's entries that match. If it cannot be read, `failed` gets a stand-in."""
    try:
        return [folder / name for name in sorted(fnmatch.filter(os.listdir(folder), pattern))]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        fault = f"{folder} cannot be read: {error.strerror}. Check its permissions."
        failed.append(_stand_in(folder.parent if folder.name == "anat" else folder, subject, fault))
        return []


def _stand_in(folder: Path, subject: Path, fault: str) -> ListedScan:
    """Return a scan without an image for a participant's or session's folder, to give it a row."""
    parts = folder.relative_to(subject.parent).parts
    return ListedScan(
        id="_".join(parts),
        inputs=Inputs(""),
        origin=str(subject),
        place=("/".join([*parts, "anat"]), "_".join(parts)),
        fault=fault,
        listing=Listing(subject=subject.name, session="".join(parts[1:])),
    )


def _subjects(root: Path, names: list[str] | None) -> list[Path]:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the top folder of a BIDS data set.")
    if names is None:
        return sorted(path for path in root.glob("sub-*") if os.path.isdir(path))
    if unknown := [name for name in names if "/" in name or not (root / name).is_dir()]:
        raise InputError(f"{root} has no {', '.join(unknown)}. Check the labels, zeros and all.")
    return [root / name for name in names]


def _bidsignore(root: Path) -> Callable[[Path], bool]:
    """Return a function that says whether the data set's .bidsignore lists a file or folder."""
    path = root / ".bidsignore"
    if not path.exists():
        return lambda _: False
    remarks = Remarks.on_file(str(path))
    text = decode_text(read_whole(str(path), remarks), remarks)
    try:
        patterns = GitIgnoreSpec.from_lines(text.splitlines())
    except ValueError as error:
        raise remarks.refusal(f"cannot be understood ({error}). Correct that line.") from error
    return lambda entry: patterns.match_file(
        entry.relative_to(root).as_posix() + ("/" if os.path.isdir(entry) else "")
    )


def _scan(path: Path, subject: Path) -> ListedScan:
    root = subject.parent
    folder, stem = path.parent.relative_to(root), stem_of(path)
    name = without_extensions(path.name)
    scan_id, fault = stem, ""
    beginning = "_".join(folder.parts[:-1])
    found = re.match(r"sub-[^_]+(_ses-[^_]+)?", name)
    if stem == name or not found or found[0] != beginning:
        # Its result would be invalid, and could take the name of another person's.
        scan_id = path.relative_to(root).as_posix()
        fault = f"{path} lacks a BIDS name that begins with {beginning}_. Rename or move it."
    elif all(path.with_name(name + ending).exists() for ending in (".nii", ".nii.gz")):
        fault = f"{path.with_name(name)} exists both as .nii and as .nii.gz. Remove one."
    place = (folder.as_posix(), stem)
    return ListedScan(
        id=scan_id,
        inputs=Inputs(str(path)),
        origin=str(subject),
        place=place,
        fault=fault,
        listing=Listing(subject=subject.name, session="".join(folder.parts[1:-1])),
    )
