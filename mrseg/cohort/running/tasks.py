"""The tasks that child processes run. Paths go in, and small Outcomes come out."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from mrseg._version import MODEL_VERSION
from mrseg.cohort.running.bids_files import describe_images, provenance
from mrseg.cohort.running.ledger import Entry, Ledger
from mrseg.cohort.running.staleness import Place, why_stale
from mrseg.cohort.scan import Outcome, Status
from mrseg.errors import InputError, OutputError
from mrseg.io.results import loading, saving
from mrseg.io.results.names import sidecar_name
from mrseg.io.results.sidecar import read_sidecar
from mrseg.pipeline import run as pipeline
from mrseg.record import Record
from mrseg.reporting.files import figures_of
from mrseg.reporting.report.build import has_preview, write_preview
from mrseg.reporting.report.previews import remove_previews
from mrseg.result import Segmentation
from mrseg.settings import ImageSource, Inputs, Settings
from mrseg.visits import run as visits_pipeline
from mrseg.warning_codes import codes_of


@dataclass(frozen=True, kw_only=True)
class Segment:
    """Bring one scan's result up to date. Doing it twice, or after any interruption, is safe."""

    entry: Entry
    inputs: Inputs
    years: float | None  # since the person's first visit
    settings: Settings
    output: Path
    overwrite: bool
    redo_older: bool
    dataset: Path | None  # the BIDS data set that the scan is of
    place: Place = field(default_factory=Place)
    other_images: tuple[ImageSource | None, ...] = ()  # of the visits that it is fitted with

    @property
    def id(self) -> str:
        return self.entry.id

    def __call__(self, threads: int) -> Outcome:
        _check_is_shared(self.output)
        if outcome := self._earlier_outcome():
            return outcome
        try:
            record = self._segment(threads)
        except OutputError:
            if outcome := self._earlier_outcome():  # another job has just finished this scan
                return outcome
            raise
        return self._finish("segmented", record)

    def _earlier_outcome(self) -> Outcome | None:
        """Return "kept" or "stale" for a stored result that stays, or None to segment the scan."""
        sidecar = self.entry.sidecar(self.output)
        if not os.path.lexists(sidecar):
            return None
        if reason := why_stale(sidecar, self.inputs, self.settings, self.place):
            return None if self.overwrite else Outcome(self.id, "stale", reason)
        if self._is_to_be_updated():
            return None
        saving.remove_staging(sidecar.parent, self.entry.stem)
        return self._finish("kept", None)

    def _is_to_be_updated(self) -> bool:
        sidecar = self.entry.sidecar(self.output)
        if not (self.redo_older and os.path.lexists(sidecar)):
            return False
        return read_sidecar(sidecar).content["model_version"] < MODEL_VERSION

    def _segment(self, threads: int) -> Record:
        self._check_destination()
        result = pipeline.run(self.inputs, self.settings, threads=threads, lean=True)
        return self._save(result, threads)

    def _check_destination(self) -> None:
        folder, stem = self.output / self.entry.folder, self.entry.stem
        overwrite = self.overwrite or self._is_to_be_updated()
        saving.check_destination(folder, stem, self.inputs, self.settings, overwrite=overwrite)

    def _save(self, result: Segmentation, threads: int) -> Record:
        folder, stem = self.output / self.entry.folder, self.entry.stem
        overwrite = self.overwrite or self._is_to_be_updated()
        result = replace(result, stem=stem)
        sources = self._sources_in_dataset()
        metadata = provenance(sidecar_name(stem), result.labels, sources) if sources else {}
        pictures = figures_of(result)
        saving.save(
            result,
            folder,
            overwrite=overwrite,
            pictures=pictures,
            metadata=metadata,
            threads=threads,
        )
        return result

    def _sources_in_dataset(self) -> list[Path]:
        """Return the files of a BIDS data set that the result is made from, its own scan first."""
        paths = [self.entry.image, self.inputs.exclude, *self.other_images]
        root = self.dataset
        return [Path(str(path)).relative_to(root) for path in dict.fromkeys(paths) if path and root]

    def _finish(self, status: Status, record: Record | None) -> Outcome:
        """Add the files that follow the sidecar, which a killed run may have left out."""
        sidecar = read_sidecar(self.entry.sidecar(self.output))
        if sources := self._sources_in_dataset():
            describe_images(sidecar, sources, anew=status == "segmented")
        warnings = sidecar.content["warnings"]
        if self.settings.figure:
            preview = Preview(self.id, sidecar.path, self.output)
            with suppress(InputError, OutputError):  # the result stands; `mrseg report` tries again
                preview.draw(record)
        return Outcome(
            self.id, status, warnings=tuple(map(str, warnings)), warning_codes=codes_of(warnings)
        )


@dataclass(frozen=True)
class SegmentVisits:
    """Bring the results of one person's visits up to date. They are fitted together."""

    visits: tuple[Segment, ...]  # in order of time
    same_person: bool

    @property
    def id(self) -> str:
        return self.visits[0].id

    @property
    def scan_count(self) -> int:
        return len(self.visits)

    def __call__(self, threads: int) -> tuple[Outcome, ...]:
        _check_is_shared(self.visits[0].output)
        places = Place.of_each([visit.inputs for visit in self.visits])
        images = tuple(path for v in self.visits for path in (v.inputs.image, v.inputs.exclude))
        visits = [
            replace(visit, place=place, other_images=images)
            for visit, place in zip(self.visits, places, strict=True)
        ]
        outcomes = {visit.id: visit._earlier_outcome() for visit in visits}
        due = [visit for visit in visits if not outcomes[visit.id]]
        if any(outcome and not outcome.ok for outcome in outcomes.values()):
            reason = "It waits for this person's other results, which are stale. Add --overwrite."
            outcomes |= {visit.id: Outcome(visit.id, "stale", reason) for visit in due}
        elif due:
            outcomes |= self._segment(visits, due, threads)
        return tuple(filter(None, outcomes.values()))

    def _segment(
        self, visits: list[Segment], due: list[Segment], threads: int
    ) -> dict[str, Outcome]:
        """Fit all the visits, save those that are due, and return their outcomes by id."""
        for visit in due:
            visit._check_destination()
        years = [time for visit in visits if (time := visit.years) is not None]
        results = visits_pipeline.run_visits(
            [visit.inputs for visit in visits],
            visits[0].settings,
            years=years if len(years) == len(visits) else None,
            same_person=self.same_person,
            threads=threads,
            lean=True,
        )
        outcomes = {}
        for visit, result in zip(visits, results, strict=True):
            if visit in due and result.visit:
                marked = replace(result.visit, inputs_sha256=visit.place.inputs_sha256)
                try:
                    record = visit._save(replace(result, visit=marked), threads)
                    outcomes[visit.id] = visit._finish("segmented", record)
                except OutputError:
                    if not (outcome := visit._earlier_outcome()):  # unless another job was quicker
                        raise
                    outcomes[visit.id] = outcome
        return outcomes


def _check_is_shared(output: Path) -> None:
    if not Ledger(output).exists():
        raise OutputError(f"The worker cannot see {output}. Use a disk that all share.")


@dataclass(frozen=True)
class Preview:
    """Draw the report's pictures of a stored result, unless they are up to date."""

    id: str
    sidecar: Path
    output: Path

    def __call__(self, threads: int) -> Outcome:
        self.draw(None)
        return Outcome(self.id, "drawn")

    def is_due(self) -> bool:
        return not has_preview(self.output, self.id, newer_than=self.sidecar)

    def draw(self, record: Record | None) -> None:
        if record or self.is_due():
            write_preview(record or loading.load_record(self.sidecar), self.output, self.id)

    def remove_if_outdated(self) -> None:
        if has_preview(self.output, self.id) and self.is_due():
            remove_previews(self.output, self.id)
