"""A folder of stored results as rows, with the study's covariates, the edits and the ratings."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

from mrseg.cohort.options import AnyPath, absolute
from mrseg.cohort.running.ledger import Ledger
from mrseg.cohort.tables.corrections import Corrections
from mrseg.cohort.tables.rows import gather_rows
from mrseg.cohort.tables.table import has_tables
from mrseg.errors import InputError
from mrseg.io.results.names import SIDECAR_ENDING
from mrseg.io.results.sidecar import may_hold_results
from mrseg.io.results.staging import restore_interrupted
from mrseg.qa.review.ratings import with_ratings
from mrseg.reporting.rows import Row
from mrseg.study.options import TableOptions
from mrseg.study.participants import Participants

_DEEPEST_RESULT = 3  # folders below its cohort's, as in sub-01/ses-a/anat


@dataclass(frozen=True)
class StoredResults:
    """This reads a folder of results. Only measuring an edit by hand writes to that folder."""

    folder: Path
    elsewhere: Path | None = None  # another folder with its tables, ratings and covariates
    given: Participants = field(default_factory=Participants)  # a table that no folder remembers
    all_expected: bool = False  # a listed participant without a scan has a row in any case
    lean: bool = False  # the rows lack their measures, so that a large cohort takes little memory
    within: Path | None = None  # a folder or sidecar below `folder`, if only that is to be read

    @classmethod
    def at(cls, folder: AnyPath) -> StoredResults:
        """Return the results in a folder and below it, or raise InputError if it is no folder."""
        path = absolute(folder)
        if not path.is_dir():
            raise InputError(
                f"{folder} is not a folder. Give the one that the results were saved in."
            )
        return cls(path)

    @classmethod
    def around(cls, results: AnyPath) -> StoredResults:
        """Return the results in a folder or of one sidecar, as a part of any cohort above them.

        That cohort's folder has their ids, their covariates and their ratings.
        """
        path = absolute(results)
        is_sidecar = path.name.endswith(SIDECAR_ENDING) and path.is_file()
        folder = cls.at(path.parent if is_sidecar else results).folder
        for above in folder, *folder.parents[:_DEEPEST_RESULT]:
            if Ledger(above).exists() or has_tables(above):
                folder = above
                break
            if not may_hold_results(above.name):
                break
        return cls(folder, within=None if path == folder else path)

    def with_table(
        self, table: AnyPath | None, reading: TableOptions
    ) -> tuple[StoredResults, list[str]]:
        """Return these results with a user's table of participants, and the notices about it."""
        given = Participants()
        if table is not None:
            given = Participants.read(str(absolute(table)), reading)
        reading.check_columns(given.columns)
        return replace(self, given=given), list(given.notices)

    def measure_edits(self, jobs: int, rows: list[Row] | None = None) -> Corrections:
        """Measure again those results that were edited, among these `rows` or else among all."""
        rows = rows or gather_rows(self.folder, lean=self.lean, within=self.within)
        return Corrections.applied(
            self.folder, rows, jobs, renew=not self.lean, also=self.elsewhere
        )

    def gathered(self, notices: list[str] | None = None) -> list[Row]:
        """Return a row for each scan, as it is stored."""
        added = Ledger(self.elsewhere).participants() if self.elsewhere else Participants()
        return gather_rows(
            self.folder,
            notices,
            added=added.updated(self.given),
            all_expected=self.all_expected,
            lean=self.lean,
            within=self.within,
        )

    def rated(
        self, corrections: Corrections, notices: list[str] | None = None
    ) -> tuple[list[Row], list[str]]:
        """Return the rows with their ratings, and notices of ratings that do not count.

        What there is to tell of the study's facts is appended to `notices`.
        """
        if not (rows := self.gathered(notices)):
            raise InputError(
                f"{self.within or self.folder} holds no results of mrseg. "
                "Segment some scans into it."
            )
        return with_ratings(self.folder, corrections.without_refused(rows), also=self.elsewhere)

    def rows_after_measuring_edits(self, jobs: int) -> tuple[list[Row], list[str]]:
        """Return the rated rows once all edits are measured, and all that there is to tell.

        A part of a cohort is not told of ratings that do not count, as most are of other scans.
        """
        restore_interrupted(self.folder)
        corrections = self.measure_edits(jobs)
        notices = list(corrections.notices)
        rows, of_ratings = self.rated(corrections, notices)
        return rows, notices if self.within else [*notices, *of_ratings]
