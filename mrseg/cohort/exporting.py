"""An export from start to end: gather the stored results, write each scan, then the cohort."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from mrseg._version import __version__
from mrseg.cohort.options import AnyPath, absolute, takes_keywords
from mrseg.cohort.running.child_process import attempt
from mrseg.cohort.running.local import check_counts, run_locally
from mrseg.cohort.scan import Outcome, Progress, Run, with_progress
from mrseg.cohort.tables.export_table import HEADING, write_export_table
from mrseg.cohort.tables.mixtures import notices_on
from mrseg.cohort.tables.stored import StoredResults
from mrseg.cohort.tables.table import covariates_table
from mrseg.errors import InputError
from mrseg.export import lacks
from mrseg.export.folder import Origin, check_files_are_ours, place_files, place_folder
from mrseg.export.formats import FORMATS, Format, Fsaverage, Written
from mrseg.io import atomic
from mrseg.io.ownership import check_replaceable
from mrseg.io.results.failure import sidecar_digest
from mrseg.io.results.loading import load_record
from mrseg.io.safe_names import digest
from mrseg.qa.text import listed
from mrseg.reporting.protocol import mixed_protocols
from mrseg.reporting.rows import Row
from mrseg.study.options import TableOptions
from mrseg.threads import using_threads

MOST_FWHM = 50  # mm


@takes_keywords(TableOptions)
def export_results(
    format: str,
    results: AnyPath,
    output: AnyPath,
    *,
    fwhm: float = 0,
    sphere: AnyPath | None = None,
    participants_table: AnyPath | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    progress: Progress | None = None,
    **options: Any,
) -> Run:
    """Write stored results in another tool's form, and repeat only what has changed since.

    Results that were edited by hand are measured again first.

    Parameters
    ----------
    format
        "freesurfer", "enigma", "smriprep" or "fsaverage".
    results
        A folder with the results of a scan or a cohort, or the sidecar (*_dseg.json) of one.
    output
        The folder to write to.
    fwhm, sphere
        For "fsaverage": the smoothing along the surface in mm, and the file of one hemisphere's
        sphere to use in place of fsaverage5's.
    participants_table
        A table with covariates by id, beside those that `results` remembers.
    overwrite
        Whether to replace exported files that were changed since, and another scan's export.
    jobs, progress
        How many processes write, and a function that is called with (done, total, outcome).
    **options
        The keywords below, which say how `participants_table` is read.

    Returns
    -------
    Run
        Each scan's outcome: "exported", "kept", "skipped" or "failed". Its `warnings` say what
        could not be written, and the run's `table` maps the ids to their names in the export.
    """
    form, notices = _format_of(format, fwhm, sphere)
    check_counts(jobs, None)
    stored, output = replace(StoredResults.around(results), lean=True), absolute(output)
    if output.resolve() in (stored.folder.resolve(), absolute(results).resolve()):
        raise InputError(f"{output} holds the results. Give the export a folder of its own.")
    atomic.check_writable(output)
    check_replaceable(table := output / f"mrseg_{form.name}.tsv", HEADING.encode())
    stored, told = stored.with_table(participants_table, TableOptions(**options))
    rows, of_rows = stored.rows_after_measuring_edits(jobs)
    names = form.names(rows)
    outcomes = dict(_skipped(form, rows, names))
    if len(outcomes) == len(rows):
        raise InputError(f"Nothing can be exported. {rows[0].id}: {outcomes[rows[0].id].reason}")
    check_files_are_ours(output, form.name, form.cohort_files, overwrite=overwrite)
    due = [row for row in rows if row.id not in outcomes]
    tasks = [ScanExport(form, row, names[row.id], output, overwrite) for row in due]
    # One job works in this process, as a worker's start would be much of a single scan's time.
    here = (attempt(task, 1) for task in tasks)
    replies = run_locally(tasks, jobs=jobs, threads=1) if jobs > 1 else here
    outcomes |= {each.id: each for each in with_progress(replies, len(tasks), progress)}

    exported = [row for row in due if outcomes[row.id].ok]
    written = Written(output, rows, names, exported, lambda: covariates_table(exported))
    lock = output / f"{atomic.TEMPORARY_PREFIX}{table.stem}.lock"
    with atomic.explained(table), atomic.made_folder(output), atomic.locked(lock):
        notices += write_export_table(table, form, written, outcomes)
    place_files(output, form.name, partial(form.write_cohort, written))
    notices += [
        *told,
        *of_rows,
        *notices_on(exported),
        *mixed_protocols(exported),
        *form.notices(written),
    ]
    return Run(
        outcomes=tuple(outcomes[row.id] for row in rows), notices=tuple(notices), table=table
    )


@dataclass(frozen=True)
class ScanExport:
    """This task brings one scan's part of an export up to date."""

    form: Format
    row: Row
    name: str
    output: Path
    overwrite: bool

    @property
    def id(self) -> str:
        return self.row.id

    def __call__(self, threads: int) -> Outcome:
        form, sidecar = self.form, self.row.sidecar
        assert sidecar
        warnings = [lacks.excluded(self.row.excluded_ml)] if self.row.excluded_ml else []
        if not form.has_folders:
            return Outcome(self.id, "exported", warnings=(*form.lacking(self.row), *warnings))
        made_from = digest(f"{sidecar_digest(sidecar)} {form.options()} {__version__}")
        place = digest(os.path.realpath(sidecar))
        record = load_record(sidecar)
        with using_threads(threads):
            placed = place_folder(
                self.output,
                form.folder(self.name),
                Origin(form.name, self.id, self.row.checksum, place, made_from),
                lambda folder: form.write_scan(record, self.name, folder),
                has_scan=record.scan is not None,
                overwrite=self.overwrite,
            )
        warnings[:0] = placed.lacks
        if placed.carried:
            warnings.append(
                "Its folder has other files, which were kept, but were made from the earlier "
                f"export. Make them again: {listed(placed.carried)}."
            )
        return Outcome(self.id, "exported" if placed.is_new else "kept", warnings=tuple(warnings))


def _format_of(name: str, fwhm: float, sphere: AnyPath | None) -> tuple[Format, list[str]]:
    """Return the format with this name and these options, and a notice if they do nothing."""
    if (kind := FORMATS.get(str(name).strip().lower())) is None:
        raise InputError(f"{name!r} is no format. Choose among: {', '.join(FORMATS)}.")
    if not (isinstance(fwhm, Real) and 0 <= fwhm <= MOST_FWHM):
        raise InputError(f"--fwhm takes 0 to {MOST_FWHM} mm, not {fwhm!r}.")
    if kind is not Fsaverage:
        return kind(), ["--fwhm and --sphere are only for fsaverage."] * bool(fwhm or sphere)
    return Fsaverage(float(fwhm), None if sphere is None else absolute(sphere)), []


def _skipped(
    form: Format, rows: Sequence[Row], names: Mapping[str, str]
) -> Iterator[tuple[str, Outcome]]:
    """Yield the id and outcome of each scan that is not exported.

    Of scans that share a name, as runs of one session do, the first is exported. Those that are
    rated as failed come last.
    """
    holders: dict[str, str] = {}
    for row in sorted(rows, key=lambda row: row.rating == "fail"):
        reason = form.why_skipped(row) if row.status == "ok" else f"It is {row.status}. {row.error}"
        if not reason and (holder := holders.setdefault(names[row.id], row.id)) != row.id:
            reason = (
                f"{names[row.id]} can have one scan, and that is {holder}. To use this one, rate "
                "that one as failed, or export this one's sidecar, and add --overwrite."
            )
        if reason:
            yield row.id, Outcome(row.id, "skipped", reason)
