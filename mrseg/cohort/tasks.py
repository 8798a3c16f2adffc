"""The tasks for one scan, run in a child process. Paths go in, and a small Outcome comes out."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from mrseg._version import MODEL_VERSION
from mrseg.cohort.bids_files import describe_images, provenance
from mrseg.cohort.ledger import Entry, Ledger
from mrseg.cohort.scan import Outcome, Status
from mrseg.cohort.staleness import why_stale
from mrseg.doubts import codes_of
from mrseg.errors import InputError, OutputError
from mrseg.io.results import loading, saving
from mrseg.io.results.names import sidecar_name
from mrseg.io.results.sidecar import read_sidecar
from mrseg.record import Record
from mrseg.settings import Inputs, Settings


@dataclass(frozen=True, kw_only=True)
class Segment:
    """Bring one scan's result up to date. Doing it twice, or after any interruption, is safe."""

    entry: Entry
    inputs: Inputs
    settings: Settings
    output: Path
    overwrite: bool
    redo_older: bool
    dataset: Path | None  # the BIDS data set that the scan is of

    @property
    def id(self) -> str:
        return self.entry.id

    def __call__(self, threads: int) -> Outcome:
        if not Ledger(self.output).exists():
            raise OutputError(f"The worker cannot see {self.output}. Use a disk that all share.")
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
        """None if the scan is to be segmented."""
        sidecar = self.entry.sidecar(self.output)
        if not os.path.lexists(sidecar):
            return None
        if reason := why_stale(sidecar, self.inputs, self.settings):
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
        from mrseg.pipeline import run as pipeline

        folder, stem = self.output / self.entry.folder, self.entry.stem
        overwrite = self.overwrite or self._is_to_be_updated()
        saving.check_destination(folder, stem, self.inputs, self.settings, overwrite=overwrite)
        result = replace(
            pipeline.run(self.inputs, self.settings, threads=threads, lean=True), stem=stem
        )
        figure = None
        if self.settings.figure:
            from mrseg.qa.figures.overlay import overlay_png

            figure = overlay_png(result)
        source = self._place_in_dataset()
        metadata = provenance(sidecar_name(stem), result.labels, source) if source else {}
        saving.save(
            result,
            folder,
            overwrite=overwrite,
            figure_png=figure,
            metadata=metadata,
            threads=threads,
        )
        return result

    def _place_in_dataset(self) -> Path | None:
        return Path(self.entry.image).relative_to(self.dataset) if self.dataset else None

    def _finish(self, status: Status, record: Record | None) -> Outcome:
        """Add the files that follow the sidecar, which a killed run may have left out."""
        sidecar = read_sidecar(self.entry.sidecar(self.output))
        if source := self._place_in_dataset():
            describe_images(sidecar, source, anew=status == "segmented")
        warnings = sidecar.content["warnings"]
        if self.settings.figure:
            preview = Preview(self.id, sidecar.path, self.output)
            with suppress(InputError, OutputError):  # the result stands; `mrseg report` tries again
                preview.draw(record)
        return Outcome(
            self.id, status, warnings=tuple(map(str, warnings)), warning_codes=codes_of(warnings)
        )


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
        from mrseg.qa.report.build import has_preview

        return not has_preview(self.output, self.id, newer_than=self.sidecar)

    def draw(self, record: Record | None) -> None:
        from mrseg.qa.report.build import write_preview

        if record or self.is_due():
            write_preview(record or loading.load_record(self.sidecar), self.output, self.id)

    def remove_if_outdated(self) -> None:
        from mrseg.qa.report.previews import PREVIEW_FOLDER, has_preview, preview_name

        if has_preview(self.output, self.id) and self.is_due():
            for picture in (self.output / PREVIEW_FOLDER).glob(f"{preview_name(self.id)}_*"):
                picture.unlink(missing_ok=True)
