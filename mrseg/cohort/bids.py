"""The participant level of the BIDS App."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mrseg.cohort.bids_files import check_is_ours, describe_dataset
from mrseg.cohort.bids_layout import Found, find_bids_scans, participant_names
from mrseg.cohort.cluster import connected
from mrseg.cohort.ledger import Ledger
from mrseg.cohort.other_contrast import check_suffix_belongs
from mrseg.cohort.run import AnyPath, Plan, absolute, companion
from mrseg.cohort.scan import TIMEOUT_SECONDS, Progress, Run
from mrseg.errors import InputError, OutputError
from mrseg.io.results.sidecar import find_sidecars
from mrseg.settings import Inputs, Settings

_SUFFIXES = {"auto": "T1w", "t1": "T1w", "t2": "T2w", "pd": "PDw", "flair": "FLAIR"}


def run_bids(
    dataset: AnyPath,
    output: AnyPath,
    *,
    participants: str | Iterable[str] | None = None,
    regions: AnyPath | None = None,
    jobs: int = 1,
    threads: int | None = None,
    timeout: float | None = TIMEOUT_SECONDS,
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
    out, suffix = absolute(output), _SUFFIXES[chosen.contrast]
    plan = Plan(out, chosen, jobs, threads, timeout, overwrite, redo_older, progress, root)
    shared = Inputs("", regions=None if regions is None else companion(regions))
    shared.check_against(chosen)
    found = find_bids_scans(root, participant_names(participants), suffix)
    # One job of an array may have a participant without a scan, who is still to have a row.
    if not found.scans and not (participants and any(root.glob(f"sub-*/**/*_{suffix}.nii*"))):
        raise _no_scans(root, suffix, found)
    if out.resolve() == root.resolve():
        raise OutputError(
            f"{output} is the input data set. Write to {root / 'derivatives' / 'mrseg'} instead."
        )
    check_is_ours(out)
    check_suffix_belongs(out, suffix)
    scans = [replace(s, inputs=replace(s.inputs, regions=shared.regions)) for s in found.scans]
    plan.check(scans)
    missing = [each for each in found.missing if not find_sidecars(out / each.id)]
    with connected(client) as connection:
        with Ledger(out).locked():
            describe_dataset(out, root)
        outcomes = plan.carry_out(scans, connection, missing=missing)
    if not outcomes:
        raise _no_scans(root, suffix, found)
    if participants is None:
        return plan.sum_up(outcomes, found.notices)
    return Run(outcomes=outcomes, notices=tuple(found.notices))


def _no_scans(root: Path, suffix: str, found: Found) -> InputError:
    cause = f"{root} has no sub-*/[ses-*/]anat/*_{suffix}.nii[.gz] to segment."
    return InputError(" ".join([cause, *found.notices[-1:], "--contrast picks another suffix."]))
