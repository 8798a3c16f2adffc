"""A batch from start to end: find the scans, give them places, run them, sum them up."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from mrseg.atlas.shipped import SHIPPED
from mrseg.cohort.finding.find import find_scans, why_missing
from mrseg.cohort.options import AnyPath, RunOptions, absolute, several, takes_keywords
from mrseg.cohort.people import read_cohort
from mrseg.cohort.running.child_process import Task
from mrseg.cohort.running.cluster import connected, run_on_cluster
from mrseg.cohort.running.ledger import Entry, Ledger
from mrseg.cohort.running.local import check_counts, check_timeout, run_locally
from mrseg.cohort.running.other_contrast import check_no_result_is_displaced
from mrseg.cohort.running.staleness import roles_of
from mrseg.cohort.running.tasks import Segment, SegmentVisits
from mrseg.cohort.scan import ListedScan, Outcome, Run
from mrseg.cohort.tables.centiles import NORMS_NAME, write_norms
from mrseg.cohort.tables.change_table import check_change_table_is_ours
from mrseg.cohort.tables.region_table import check_region_table_is_ours
from mrseg.cohort.tables.summary import summarize
from mrseg.cohort.tables.table import check_summary_is_ours
from mrseg.errors import InputError, OutputError
from mrseg.io.atomic import check_writable
from mrseg.io.images.dicom.address import may_be_dicom
from mrseg.io.parcellation import read_parcellation
from mrseg.io.results.staging import restore_interrupted
from mrseg.norms.model import Norms
from mrseg.norms.stored import read_norms
from mrseg.settings import Inputs, Settings
from mrseg.study.participants import Participants

_SUGGESTIONS = 10  # missing files for which a like name is sought, which reads their folder


@takes_keywords(RunOptions)
def run_batch(
    inputs: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    *,
    channels: Iterable[AnyPath] = (),
    mask: AnyPath | None = None,
    exclude: AnyPath | None = None,
    priors: Mapping[str, AnyPath] | None = None,
    regions: AnyPath | None = None,
    participants_table: AnyPath | None = None,
    **options: Any,
) -> Run:
    """Segment many scans into a folder each below `output`, and write volumes.tsv and the report.

    Parameters
    ----------
    inputs
        Image files, folders, glob patterns and manifests.
    output
        The folder for the results.
    channels, mask, exclude, priors, regions
        As in `mrseg.segment`, for every scan whose manifest row has none of its own.
    participants_table
        A table with covariates by id. The folder remembers it.
    **options
        The settings of `mrseg.segment`, such as `structures=True`, and the keywords below.

    Returns
    -------
    Run
        Each scan's outcome. A scan that fails raises nothing: see its `problems`.
    """
    batch = Batch.of(output, **options)
    shared = Inputs(
        "",
        channels=tuple(map(companion, several(channels))),
        mask=None if mask is None else companion(mask),
        exclude=None if exclude is None else companion(exclude),
        priors={name: companion(path) for name, path in (priors or {}).items()},
        regions=None if regions is None else companion(regions),
    )
    shared.check_against(batch.settings)
    scans, notices = find_scans(several(inputs), batch.output, shared, batch.options)
    participants = Participants()
    if participants_table:
        participants = Participants.read(str(absolute(participants_table)), batch.options)
    study = read_cohort(scans, Ledger(batch.output), participants, batch.options)
    notices += study.notices
    batch.check(study.scans)
    if batch.options.dry_run:
        return Run(outcomes=(), notices=tuple(notices), overview=study.overview)
    batch.announce(study.overview if study.has_facts else ())
    with connected(batch.options.client) as connection:
        Ledger(batch.output).store(participants)
        outcomes = batch.carry_out(study.scans, connection)
    return replace(batch.sum_up(outcomes, notices), overview=study.overview)


@dataclass(frozen=True, kw_only=True)
class Batch:
    """A batch runs scans into one folder, wherever they were found."""

    output: Path
    settings: Settings
    options: RunOptions
    norms: Norms | None
    dataset: Path | None = None  # the BIDS data set that the scans are of

    @classmethod
    def of(cls, output: AnyPath, **keywords: Any) -> Batch:
        """Return the batch that these fields of `RunOptions` and `Settings` describe."""
        names = {each.name for each in fields(RunOptions)} & keywords.keys()
        options = RunOptions(**{name: keywords.pop(name) for name in names})
        norms = None if options.norms is None else read_norms(options.norms)
        return cls(
            output=absolute(output), settings=Settings(**keywords), options=options, norms=norms
        )

    def check(self, scans: Sequence[ListedScan]) -> None:
        """Raise now whatever would stop the run or its tables later."""
        check_counts(self.options.jobs, self.options.threads)
        check_timeout(self.options.timeout)
        check_writable(self.output)
        check_summary_is_ours(self.output)
        if any(scan.person for scan in scans):
            check_change_table_is_ours(self.output)
        elif scans and self.options.same_person:
            raise InputError(
                "--same-person does nothing without --longitudinal. Add that, or drop it."
            )
        check_no_result_is_displaced(self.output, scans)
        for regions in {scan.inputs.regions for scan in scans if scan.inputs.regions}:
            check_region_table_is_ours(self.output)
            read_parcellation(regions, SHIPPED, self.settings.max_voxels)  # or every scan fails

    def announce(self, lines: Iterable[str]) -> None:
        """Show the user these lines before any scan is fitted, unless the run is quiet."""
        if self.options.announce:
            for line in lines:
                self.options.announce(line)

    def carry_out(
        self, scans: Sequence[ListedScan], client: Any, *, missing: Sequence[ListedScan] = ()
    ) -> tuple[Outcome, ...]:
        """Bring each scan's result up to date, and return the outcomes in the scans' order.

        `missing` are participants without a scan. They get a row, but are no failure.
        """
        self.announce(f"Note: {notice}" for notice in self.settings.notices())
        restore_interrupted(self.output)
        ledger = Ledger(self.output)
        registered = ledger.register([*self._with_missing_files(scans), *missing], self.settings)
        if self.norms:
            write_norms(self.norms, self.output / NORMS_NAME)
        entries = {entry.id: entry for entry in registered[: len(scans)]}
        for entry in registered[len(scans) :]:
            ledger.record(entry, Outcome(entry.id, "missing", entry.fault))
        outcomes: dict[str, Outcome] = {}
        progress = self.options.progress or (lambda *_: None)

        def note(outcome: Outcome) -> None:
            """Keep an outcome, write it into the ledger, and report the progress."""
            outcomes[outcome.id] = outcome
            with suppress(OutputError):  # on a full disk the run still names its failures
                ledger.record(entries[outcome.id], outcome)
            progress(len(outcomes), len(scans), outcome)

        progress(0, len(scans), None)
        segments = {}
        for scan, entry in zip(scans, entries.values(), strict=True):
            # If only its files are gone, a scan that has a result is stale.
            if scan.fault or (entry.fault and not os.path.lexists(entry.sidecar(self.output))):
                note(Outcome(entry.id, "failed", entry.fault))
            else:
                segments[entry.id] = self._task(entry, scan)
        with closing(self._replies(segments, client)) as replies:
            for reply in replies:
                if isinstance(reply, Outcome):  # a failure is that of all the person's visits
                    ids = entries[reply.id].visits or [reply.id]
                    reply = tuple(replace(reply, id=scan_id) for scan_id in ids)
                for outcome in reply:
                    note(outcome)
        return tuple(outcomes[scan_id] for scan_id in entries)

    def _with_missing_files(self, scans: Sequence[ListedScan]) -> list[ListedScan]:
        """Return the scans, with a fault for each that lacks a file, and announce how many do.

        A disk that is not mounted is best mended before a long run.
        """
        checked, faults = [], list[str]()
        for scan in scans:
            paths = roles_of(scan.inputs).values()
            if not scan.fault and (fault := why_missing(paths, suggest=len(faults) < _SUGGESTIONS)):
                faults.append(fault)
                scan = replace(scan, fault=fault)
            checked.append(scan)
        if faults:
            self.announce([f"{len(faults):,} of {len(scans):,} scans lack a file: {faults[0]}"])
        return checked

    def _task(self, entry: Entry, scan: ListedScan) -> Segment:
        """Return the task that brings one scan's result up to date."""
        return Segment(
            entry=entry,
            inputs=scan.inputs,
            years=scan.years,
            settings=self.settings,
            output=self.output,
            overwrite=self.options.overwrite,
            redo_older=self.options.redo_older,
            dataset=self.dataset,
        )

    def _replies(
        self, segments: Mapping[str, Segment], client: Any
    ) -> Generator[Outcome | tuple[Outcome, ...], None, None]:
        """Run the tasks here or on Dask, one person's visits as one, and yield their outcomes."""
        options = self.options
        tasks: list[Task[Outcome | tuple[Outcome, ...]]] = []
        for segment in segments.values():
            if not (ids := segment.entry.visits):
                tasks.append(segment)
            elif segment.id == ids[0]:
                tasks.append(
                    SegmentVisits(tuple(segments[each] for each in ids), options.same_person)
                )
        if client is None:
            return run_locally(
                tasks, jobs=options.jobs, threads=options.threads, timeout=options.timeout
            )
        return run_on_cluster(tasks, client, threads=options.threads, timeout=options.timeout)

    def sum_up(self, outcomes: tuple[Outcome, ...], notices: Sequence[str]) -> Run:
        """Write the folder's tables and report, and return the run with all its notices."""
        try:
            summary = summarize(
                self.output,
                pictures=False,
                pages=self.options.pages,
                jobs=self.options.jobs,
                progress=self.options.progress,
            )
        except OutputError as error:
            if all(outcome.ok for outcome in outcomes):
                raise
            return Run(outcomes=outcomes, notices=(*notices, str(error)))
        problems = summary.problems  # such as an edit by hand that cannot be used
        return Run(
            outcomes=tuple(
                Outcome(each.id, "failed", problems[each.id])
                if each.ok and each.id in problems
                else each
                for each in outcomes
            ),
            notices=tuple(dict.fromkeys((*notices, *summary.notices))),
            table=summary.table,
            report=summary.report,
        )


def companion(path: AnyPath) -> str:
    """Return the absolute path of an image that goes with every scan, which must exist."""
    if not absolute(path).is_file() and not may_be_dicom(str(absolute(path))):
        raise InputError(f"{path} is to go with every scan, but is not a file. Check the path.")
    return str(absolute(path))
