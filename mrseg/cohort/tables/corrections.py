"""Has the results of a folder measured again where their images were edited by hand."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from mrseg.cohort.running.ledger import Ledger
from mrseg.cohort.running.local import run_locally
from mrseg.cohort.running.tasks import Preview
from mrseg.cohort.scan import Outcome
from mrseg.cohort.tables.rows import without_numbers
from mrseg.errors import InputError
from mrseg.io.results.edits import saved_since
from mrseg.io.results.sidecar import read_sidecar
from mrseg.reporting.report.previews import has_preview
from mrseg.reporting.rows import Row


@dataclass(frozen=True)
class Correction:
    """The task of measuring one result again."""

    id: str
    sidecar: Path
    image: str
    output: Path

    def __call__(self, threads: int) -> Outcome:
        from mrseg.pipeline.corrections.stored import measure_again  # scipy is slow to import

        if not measure_again(self.sidecar, image=self.image, threads=threads):
            return Outcome(self.id, "kept")
        if has_preview(self.output, self.id):
            Preview(self.id, self.sidecar, self.output).draw(None)
        edits = read_sidecar(self.sidecar).content["edits"].values()
        return Outcome(self.id, "segmented", " ".join(edits) or "The edits by hand were undone.")


@dataclass(frozen=True)
class Corrections:
    """What came of a folder's edits."""

    refused: Mapping[str, str]  # why, by id
    notices: tuple[str, ...]

    @classmethod
    def applied(cls, output: Path, rows: Sequence[Row], jobs: int) -> Corrections:
        due, older = [], []
        for row in rows:
            with suppress(InputError):  # another job is replacing it
                if row.sidecar and saved_since(sidecar := read_sidecar(row.sidecar)):
                    if sidecar.seals:
                        due.append(Correction(row.id, row.sidecar, row.image, output))
                    else:
                        older.append(row.id)
        ledger = Ledger(output)
        with (
            ledger.locked() if due and ledger.exists() else nullcontext(),
            closing(run_locally(due, jobs=jobs, threads=None)) as coming,
        ):
            outcomes = sorted(coming, key=lambda each: each.id)
        told = [f"{each.id}: {each.reason}" for each in outcomes if each.ok and each.reason]
        refused = {each.id: each.reason for each in outcomes if not each.ok}
        return cls(refused, (*told, *_without_effect(rows, older)))

    def without_refused(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows, but as failed where an edit was refused: their numbers no longer hold."""
        return [
            without_numbers(row, "failed", self.refused[row.id]) if row.id in self.refused else row
            for row in rows
        ]


def _without_effect(rows: Sequence[Row], older: Sequence[str]) -> Iterator[str]:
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
