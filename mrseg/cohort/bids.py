"""The participant level of the BIDS App."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mrseg.cohort.bids_files import check_is_ours, describe_dataset
from mrseg.cohort.cluster import connected
from mrseg.cohort.ledger import Ledger
from mrseg.cohort.run import AnyPath, Plan, absolute
from mrseg.cohort.scan import Progress, Run, Scan
from mrseg.errors import InputError, OutputError
from mrseg.io.results.names import stem_of, without_extensions
from mrseg.settings import Inputs, Settings

_SUFFIXES = {"auto": "T1w", "t1": "T1w", "t2": "T2w", "pd": "PDw", "flair": "FLAIR"}
_NOT_A_MAGNITUDE = re.compile(r"_part-(phase|real|imag)_")


def run_bids(
    dataset: AnyPath,
    output: AnyPath,
    *,
    participants: str | Iterable[str] | None = None,
    jobs: int = 1,
    threads: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    redo_older: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Run:
    """Segment each T1w scan of a BIDS data set into a derivatives data set.

    `contrast` picks the scans of another suffix instead. `participants` are labels, with or without
    "sub-"; a run of only some leaves volumes.tsv and the report to `summarize`, so that the jobs of
    an array do not each read all results. The rest is as in `run_batch`.
    """
    root, chosen = absolute(dataset), Settings(**settings)
    plan = Plan(absolute(output), chosen, jobs, threads, overwrite, redo_older, progress, bids=True)
    labels = [participants] if isinstance(participants, str) else participants
    scans, notices = _find(root, labels, _SUFFIXES[chosen.contrast])
    if plan.output.resolve() == root.resolve():
        raise OutputError(
            f"{output} is the input data set. Write to {root / 'derivatives' / 'mrseg'} instead."
        )
    check_is_ours(plan.output)
    plan.check()
    with connected(client) as connection:
        with Ledger(plan.output).locked():
            describe_dataset(plan.output, root)
        outcomes = plan.carry_out(scans, connection)
    if labels is None:
        return plan.sum_up(outcomes, notices)
    return Run(outcomes=outcomes, notices=tuple(notices))


def _find(root: Path, labels: Iterable[str] | None, suffix: str) -> tuple[list[Scan], list[str]]:
    scans: list[Scan] = []
    notices = []
    for subject in _subjects(root, labels):
        images = [
            path
            for anat in (subject / "anat", *sorted(subject.glob("ses-*/anat")))
            for path in sorted(anat.glob(f"sub-*_{suffix}.nii*"))
            if path.name.endswith((".nii", ".nii.gz")) and not _NOT_A_MAGNITUDE.search(path.name)
        ]
        if not images:
            notices.append(f"{subject.name} has no {suffix} scan.")
        scans += [_scan(path, root) for path in images]
    if not scans:
        raise InputError(
            f"{root} has no sub-*/[ses-*/]anat/*_{suffix}.nii[.gz]"
            f"{' for these participants' if labels else ''}. --contrast picks another suffix."
        )
    return list({scan.id: scan for scan in scans}.values()), notices


def _subjects(root: Path, labels: Iterable[str] | None) -> list[Path]:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the top folder of a BIDS data set.")
    if labels is None:
        return sorted(path for path in root.glob("sub-*") if path.is_dir())
    names = dict.fromkeys(f"sub-{str(label).removeprefix('sub-')}" for label in labels)
    if not names:
        raise InputError(
            "The list of participants is empty. Give a label, or leave the option out."
        )
    if unknown := [name for name in names if "/" in name or not (root / name).is_dir()]:
        raise InputError(f"{root} has no {', '.join(unknown)}. Check the labels, zeros and all.")
    return [root / name for name in names]


def _scan(path: Path, root: Path) -> Scan:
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
    return Scan(id=scan_id, inputs=Inputs(str(path)), origin=str(path), place=place, fault=fault)
