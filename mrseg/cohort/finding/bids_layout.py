"""Find the scans of a BIDS data set."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from pathspec import GitIgnoreSpec

from mrseg.cohort.scan import ListedScan, Metadata
from mrseg.errors import InputError
from mrseg.io.files import read_whole
from mrseg.io.remarks import Remarks
from mrseg.io.results.names import stem_of, without_extensions
from mrseg.io.tables.text import decode_text
from mrseg.settings import Inputs

_NOT_A_MAGNITUDE = re.compile(r"_part-(phase|real|imag)_")


@dataclass(frozen=True)
class Found:
    scans: list[ListedScan] = field(default_factory=list)
    missing: list[ListedScan] = field(
        default_factory=list
    )  # a stand-in for each participant without any
    notices: list[str] = field(default_factory=list)


def participant_names(labels: str | Iterable[str] | None) -> list[str] | None:
    """Each label once, with its "sub-". None stands for all participants."""
    if labels is None:
        return None
    listed = [labels] if isinstance(labels, str) else labels
    if names := [f"sub-{str(label).removeprefix('sub-')}" for label in listed]:
        return list(dict.fromkeys(names))
    raise InputError("The list of participants is empty. Give a label, or leave the option out.")


def find_bids_scans(root: Path, participants: list[str] | None, suffix: str) -> Found:
    found, ignored = Found(), []
    subjects = _subjects(root, participants)
    is_ignored = _bidsignore(root)
    for subject in subjects:
        images = [
            path
            for anat in (subject / "anat", *sorted(subject.glob("ses-*/anat")))
            for path in sorted(anat.glob(f"sub-*_{suffix}.nii*"))
            if path.name.endswith((".nii", ".nii.gz")) and not _NOT_A_MAGNITUDE.search(path.name)
        ]
        ignored += [path.name for path in images if is_ignored(path)]
        scans = [_scan(path, subject) for path in images if not is_ignored(path)]
        found.scans.extend({scan.id: scan for scan in scans}.values())
        if not scans and not is_ignored(subject):
            name = subject.name
            fault = f"{name} has no {suffix} scan{' but those in .bidsignore' * bool(images)}."
            found.notices.append(fault)
            found.missing.append(
                ListedScan(
                    id=name,
                    inputs=Inputs(""),
                    origin=str(subject),
                    place=(f"{name}/anat", name),
                    fault=fault,
                    metadata=Metadata(name),
                )
            )
    if ignored:
        found.notices.append(
            f"Left out {len(ignored)} scan(s) that .bidsignore lists, such as {ignored[0]}. Any "
            "earlier result of one stays in the table until you remove it."
        )
    return found


def _subjects(root: Path, names: list[str] | None) -> list[Path]:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the top folder of a BIDS data set.")
    if names is None:
        return sorted(path for path in root.glob("sub-*") if path.is_dir())
    if unknown := [name for name in names if "/" in name or not (root / name).is_dir()]:
        raise InputError(f"{root} has no {', '.join(unknown)}. Check the labels, zeros and all.")
    return [root / name for name in names]


def _bidsignore(root: Path) -> Callable[[Path], bool]:
    """Whether a file or folder is listed. The patterns are those of a .gitignore."""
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
        entry.relative_to(root).as_posix() + "/" * entry.is_dir()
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
        metadata=Metadata(subject.name, "".join(folder.parts[1:-1])),
    )
