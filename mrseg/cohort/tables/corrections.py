"""Has the results of a folder measured again where their images were edited by hand."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from mrseg.cohort.running.ledger import Ledger
from mrseg.cohort.running.local import run_locally
from mrseg.cohort.running.tasks import Preview
from mrseg.cohort.scan import Outcome
from mrseg.cohort.tables.change_table import intervals_of
from mrseg.cohort.tables.lesion_decisions import apply_decisions, files_of_decisions
from mrseg.cohort.tables.rows import gather_rows, without_numbers
from mrseg.errors import InputError
from mrseg.io.results import loading, saving
from mrseg.io.results.edits import saved_since
from mrseg.io.results.sidecar import read_sidecar
from mrseg.record import Change, Visit
from mrseg.reporting.files import figures_of
from mrseg.reporting.report.previews import has_preview
from mrseg.reporting.rows import Row

_READ_ONLY = (
    "It was edited by hand, but is read-only, so the edit cannot be measured. Run mrseg report on "
    "it as someone who may write there."
)


@dataclass(frozen=True)
class Correction:
    """The task of measuring one result again."""

    id: str
    sidecar: Path
    image: str
    output: Path

    def __call__(self, threads: int) -> Outcome:
        from mrseg.pipeline.corrections.stored import measure_again  # scipy is slow to import

        warned = read_sidecar(self.sidecar).content["warnings"]
        if not measure_again(self.sidecar, image=self.image, threads=threads):
            return Outcome(self.id, "kept")
        if has_preview(self.output, self.id):
            Preview(self.id, self.sidecar, self.output).draw(None)
        content = read_sidecar(self.sidecar).content
        told = content["edits"].values() or [w for w in content["warnings"] if w not in warned]
        return Outcome(self.id, "segmented", " ".join(told) or "The edits by hand were undone.")


@dataclass(frozen=True)
class Renewal:
    """This task gives a stored visit the changes that follow from the latest numbers and times."""

    id: str
    sidecar: Path
    visit: Visit
    output: Path

    def __call__(self, threads: int) -> Outcome:
        sidecar = read_sidecar(self.sidecar)
        record = replace(loading.record_of(sidecar), visit=self.visit)
        drawn = figures_of(record).items()
        saving.rewrite(
            sidecar, record, {role: data for role, data in drawn if role in sidecar.files}
        )
        if has_preview(self.output, self.id):
            Preview(self.id, self.sidecar, self.output).draw(record)
        return Outcome(self.id, "kept")


@dataclass(frozen=True)
class Corrections:
    """This says which of a folder's edits were refused, and what to tell of the others."""

    refused: Mapping[str, str]  # why, by id
    notices: tuple[str, ...]

    @classmethod
    def applied(
        cls,
        output: Path,
        rows: Sequence[Row],
        jobs: int,
        *,
        renew: bool = True,
        also: Path | None = None,
    ) -> Corrections:
        """Measure again those of these results that were edited, and renew the visits' changes.

        Without `renew`, the rows need no measures, and the changes wait for the next report.
        `also` is a second folder in which to look for reviewers' decisions on lesions.
        """
        files = files_of_decisions(filter(None, (output, also)), rows)
        with _locked(output) if files else nullcontext():
            unused = list(apply_decisions(filter(Path.exists, files), rows)) if files else []
        due, older = [], []
        for row in rows:
            with suppress(InputError):  # another job is replacing it
                if row.sidecar and saved_since(sidecar := read_sidecar(row.sidecar)):
                    if sidecar.seals:
                        due.append(Correction(row.id, row.sidecar, row.image, output))
                    else:
                        older.append(row.id)
        outcomes = _carried_out(due, output, jobs)
        refused = {each.id: each.reason for each in outcomes if not each.ok}
        for task in due:
            if task.id in refused and not _is_writable(task.sidecar.parent):
                refused[task.id] = _READ_ONLY
        if renew:
            current = [
                row for row in (gather_rows(output) if due else rows) if row.id not in refused
            ]
            # The tables work out each change anew, so only a read-only visit's own pages lag.
            renewals = [r for r in _renewals(current, output) if _is_writable(r.sidecar.parent)]
            refused |= {r.id: r.reason for r in _carried_out(renewals, output, jobs) if not r.ok}
        told = [f"{each.id}: {each.reason}" for each in outcomes if each.ok and each.reason]
        return cls(refused, (*unused, *told, *_without_effect(rows, older)))

    def without_refused(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows, but as failed and without numbers where an edit was refused."""
        return [
            without_numbers(row, "failed", self.refused[row.id]) if row.id in self.refused else row
            for row in rows
        ]


def _carried_out(tasks: Sequence[Correction | Renewal], output: Path, jobs: int) -> list[Outcome]:
    """Run the tasks while no other job writes the folder's tables, and return their outcomes."""
    with (
        _locked(output) if tasks else nullcontext(),
        closing(run_locally(tasks, jobs=jobs, threads=None)) as outcomes,
    ):
        return sorted(outcomes, key=lambda each: each.id)


def _locked(output: Path) -> AbstractContextManager[object]:
    """Return a context in which no other job writes the folder's tables."""
    ledger = Ledger(output)
    return ledger.locked() if ledger.exists() and _is_writable(output) else nullcontext()


def _is_writable(folder: Path) -> bool:
    """Return whether this user may write in a folder."""
    return os.access(folder, os.W_OK)


def _renewals(rows: Sequence[Row], output: Path) -> Iterator[Renewal]:
    """Yield a task for each visit whose stored changes an edit or a corrected time has outdated."""
    for _, group in groupby(intervals_of(rows), key=lambda each: each.later.id):
        intervals = list(group)
        later = intervals[0].later
        assert later.visit and later.sidecar
        renewed = later.visit
        for interval in intervals:
            changes = interval.changes()[0]
            if interval.is_consecutive and _differ(renewed.since_previous, changes):
                renewed = replace(renewed, since_previous=changes)
            is_whole = interval.earlier.visit and interval.earlier.visit.number == 1
            if is_whole and _differ(renewed.since_first, changes):
                renewed = replace(renewed, since_first=changes, years=interval.years)
        if renewed is not later.visit:
            yield Renewal(later.id, later.sidecar, renewed, output)


def _differ(stored: Sequence[Change], current: Sequence[Change]) -> bool:
    """Return whether any stored change has other values now, or another rate."""
    now = {change.column: change for change in current}
    return any(
        (old.before, old.after) != (new.before, new.after)
        or not math.isclose(old.percent_per_year or 0, new.percent_per_year or 0, rel_tol=1e-4)
        for old in stored
        if (new := now.get(old.column))
    )


def _without_effect(rows: Sequence[Row], older: Sequence[str]) -> Iterator[str]:
    """Yield notices of edits and masks that users may take to have changed the numbers."""
    if older:
        yield (
            f"Another program has saved images of {', '.join(older)}. Changes to results of "
            "earlier releases cannot be measured, so the numbers are as they were. Redo them "
            "with --redo-older, which keeps those files, and correct the new results."
        )
    if both := [r.id for r in rows if r.lesion_count is not None and r.excluded_ml is not None]:
        yield (
            f"For {', '.join(both)}, the mask of lesion_mask or --exclude was left out of all "
            "volumes: it does not correct lesion_ml. To do that, run without it, save the mask "
            "over the result's *_label-lesion_probseg.nii.gz, and run the command again."
        )
