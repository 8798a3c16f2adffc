"""A batch from start to end: find the scans, give them places, run them, sum them up."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from mrseg.cohort.cluster import connected, run_on_cluster
from mrseg.cohort.find import find_scans
from mrseg.cohort.ledger import Ledger
from mrseg.cohort.local import check_counts, check_timeout, run_locally
from mrseg.cohort.other_contrast import check_no_result_is_displaced
from mrseg.cohort.region_table import check_region_table_is_ours
from mrseg.cohort.scan import TIMEOUT_SECONDS, Outcome, Progress, Run, Scan
from mrseg.cohort.summary import summarize
from mrseg.cohort.table import check_summary_is_ours
from mrseg.cohort.tasks import Segment
from mrseg.errors import InputError, OutputError
from mrseg.io.atomic import check_writable
from mrseg.io.images.dicom.address import may_be_dicom
from mrseg.settings import Inputs, Settings

AnyPath: TypeAlias = "str | os.PathLike[str]"


def run_batch(
    inputs: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    *,
    channels: Iterable[AnyPath] = (),
    mask: AnyPath | None = None,
    exclude: AnyPath | None = None,
    priors: Mapping[str, AnyPath] | None = None,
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
    """Segment many scans into `output`/<id>/, and write volumes.tsv and the report.

    `inputs` are image files, folders, glob patterns and CSV or TSV manifests. `channels`, `mask`,
    `exclude` and `priors` go with every scan whose manifest row has none of its own; `regions`
    and `settings` are those of `mrseg.segment`. `client` is a Dask Client or a scheduler's
    address; without one, `jobs` processes run here. `threads` and `timeout` (in seconds) are for
    each scan.

    Finished results are kept, but `overwrite` redoes the stale ones, and `redo_older` those of an
    older model. A scan that fails raises nothing: see the returned run's `problems`.
    """
    plan = Plan(
        absolute(output),
        Settings(**settings),
        jobs,
        threads,
        timeout,
        overwrite,
        redo_older,
        progress,
    )
    shared = Inputs(
        "",
        channels=tuple(map(companion, _several(channels))),
        mask=None if mask is None else companion(mask),
        exclude=None if exclude is None else companion(exclude),
        priors={name: companion(path) for name, path in (priors or {}).items()},
        regions=None if regions is None else companion(regions),
    )
    shared.check_against(plan.settings)
    scans, notices = find_scans(_several(inputs), plan.output, shared)
    plan.check(scans)
    with connected(client) as connection:
        outcomes = plan.carry_out(scans, connection)
    return plan.sum_up(outcomes, notices)


@dataclass(frozen=True)
class Plan:
    """How scans are run, wherever they were found."""

    output: Path
    settings: Settings
    jobs: int
    threads: int | None
    timeout: float | None
    overwrite: bool
    redo_older: bool
    progress: Progress | None
    dataset: Path | None = None  # the BIDS data set that the scans are of

    def check(self, scans: Sequence[Scan]) -> None:
        check_counts(self.jobs, self.threads)
        check_timeout(self.timeout)
        check_writable(self.output)
        check_summary_is_ours(self.output)
        check_no_result_is_displaced(self.output, scans)
        for regions in {scan.inputs.regions for scan in scans if scan.inputs.regions}:
            from mrseg.atlas.shipped import SHIPPED
            from mrseg.io.parcellation import read_parcellation

            check_region_table_is_ours(self.output)
            read_parcellation(regions, SHIPPED, self.settings.max_voxels)  # or every scan fails

    def carry_out(
        self, scans: Sequence[Scan], client: Any, *, missing: Sequence[Scan] = ()
    ) -> tuple[Outcome, ...]:
        """`missing` are participants without a scan. They get a row, but are no failure."""
        ledger = Ledger(self.output)
        registered = ledger.register([*scans, *missing], self.settings)
        entries = {entry.id: entry for entry in registered[: len(scans)]}
        for scan, entry in zip(missing, registered[len(scans) :], strict=True):
            ledger.record(entry, Outcome(entry.id, "missing", scan.fault))
        outcomes: dict[str, Outcome] = {}
        progress = self.progress or (lambda *_: None)

        def note(outcome: Outcome) -> None:
            outcomes[outcome.id] = outcome
            with suppress(OutputError):  # on a full disk the run still names its failures
                ledger.record(entries[outcome.id], outcome)
            progress(len(outcomes), len(scans), outcome)

        progress(0, len(scans), None)
        tasks = []
        for scan, entry in zip(scans, entries.values(), strict=True):
            if scan.fault:
                note(Outcome(entry.id, "failed", scan.fault))
                continue
            tasks.append(
                Segment(
                    entry=entry,
                    inputs=scan.inputs,
                    settings=self.settings,
                    output=self.output,
                    overwrite=self.overwrite,
                    redo_older=self.redo_older,
                    dataset=self.dataset,
                )
            )
        if client is None:
            coming = run_locally(tasks, jobs=self.jobs, threads=self.threads, timeout=self.timeout)
        else:
            coming = run_on_cluster(tasks, client, threads=self.threads, timeout=self.timeout)
        with closing(coming):
            for outcome in coming:
                note(outcome)
        return tuple(outcomes[scan_id] for scan_id in entries)

    def sum_up(self, outcomes: tuple[Outcome, ...], notices: Sequence[str]) -> Run:
        try:
            summary = summarize(self.output, pictures=False)
        except OutputError as error:
            if all(outcome.ok for outcome in outcomes):
                raise
            return Run(outcomes=outcomes, notices=(*notices, str(error)))
        return Run(
            outcomes=outcomes,
            notices=(*notices, *summary.notices),
            table=summary.table,
            report=summary.report,
        )


def absolute(path: AnyPath) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(
            f"A cohort is run on files, not on a {type(path).__name__}. Save it first."
        )
    return Path(os.path.abspath(os.path.expanduser(path)))


def companion(path: AnyPath) -> str:
    if not absolute(path).is_file() and not may_be_dicom(str(absolute(path))):
        raise InputError(f"{path} is to go with every scan, but is not a file. Check the path.")
    return str(absolute(path))


def _several(paths: AnyPath | Iterable[AnyPath]) -> list[AnyPath]:
    listed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    for path in listed:
        absolute(path)
    return listed
