"""What the report is told about each scan."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mrseg.measures.rows import Measure


class Rating(NamedTuple):
    """What one reviewer said of one result."""

    result: str  # its `ReportRow.fingerprint`; "" in files that did not name it
    reviewer: str
    rating: str  # "pass", "fail" or ""
    note: str
    time: str  # ISO 8601 in UTC, so that it sorts as text
    reviewer_ids: tuple[str, ...] = ()  # they stay the same when the reviewer's name is corrected
    saved_ms: int = 0  # when the name was last saved, in milliseconds since 1970
    is_edited: bool = False  # it was changed in a spreadsheet, after the page had signed it


@dataclass(frozen=True, kw_only=True)
class ReportRow:
    """One scan of a cohort. Its pictures are found by its id: see `write_preview`."""

    id: str
    status: str = "ok"  # any other word ("failed", "stale", ...) is shown, and puts the scan on top
    error: str = ""  # why the status is not "ok"
    volumes: Mapping[str, float] = field(default_factory=dict)  # mL by class name, in label order
    structures: Mapping[str, float] = field(default_factory=dict)  # mL by name
    structure_colors: Mapping[str, str] = field(default_factory=dict)
    measures: tuple[Measure, ...] = ()
    lesion_count: int | None = None  # None: not looked for
    excluded_ml: float | None = None
    icv_ml: float | None = None
    intracranial_csf_ml: float | None = None
    model_version: int | None = None  # only results of one version are compared
    quality: Mapping[str, float | None] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    warning_codes: tuple[str, ...] = ()
    contrast: str = ""  # such as "T1w": quality is only compared between scans of one contrast
    image: str = ""  # the scan's path; the reviewer is shown only a file's name
    checksum: str = ""  # of the scan, by which a browser tells it from another cohort's namesake
    edits: tuple[str, ...] = ()  # what was corrected by hand
    ratings: tuple[Rating, ...] = ()  # those of earlier results too
    pages: Mapping[str, str] = field(default_factory=dict)  # by title, relative to the report
    known_fingerprint: str = ""  # of a row whose numbers were dropped

    @property
    def cortical(self) -> list[Measure]:
        """Return the parcels' and lobes' volumes and thicknesses, and the mean thickness."""
        structures = {f"{name}_ml" for name in self.structures}
        return [
            each
            for each in self.measures
            if (each.side or each.measure == "thickness")
            and not (each.column in structures or each.is_appended)
        ]

    @property
    def fingerprint(self) -> str:
        """Return a short name for this result that changes with its numbers.

        It starts with a letter, so that no spreadsheet takes it for a number.
        """
        if self.known_fingerprint:
            return self.known_fingerprint
        values = [*self.volumes.values(), *self.structures.values()]
        values += [each.value for each in self.cortical]
        content = json.dumps(list(map(rounded, values)) or [self.id, self.status])
        return "r" + hashlib.sha256(content.encode()).hexdigest()[:8]

    @property
    def current_ratings(self) -> list[Rating]:
        said = (each for each in self.ratings if each.rating or each.note)
        return [each for each in said if each.result == self.fingerprint]

    @property
    def rating(self) -> str:
        """Return the reviewers' verdict on this result: "pass", "fail", "disputed" or ""."""
        given = {each.rating for each in self.current_ratings} - {""}
        return "disputed" if len(given) > 1 else "".join(given)


def rounded(value: float | None) -> float | None:
    return float(f"{value:.6g}") if value is not None and math.isfinite(value) else None
