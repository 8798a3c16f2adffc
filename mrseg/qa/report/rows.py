"""What the report is told about each scan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class ReportRow:
    """One scan of a cohort. Its pictures are found by its id: see `write_preview`."""

    id: str
    status: str = "ok"  # any other word ("failed", "stale", ...) is shown, and puts the scan on top
    error: str = ""  # why the status is not "ok"
    volumes: Mapping[str, float] = field(default_factory=dict)  # mL by class name, in label order
    structures: Mapping[str, float] = field(default_factory=dict)  # mL by name
    structure_colors: Mapping[str, str] = field(default_factory=dict)
    lesion_count: int | None = None  # None: not looked for
    excluded_ml: float | None = None
    icv_ml: float | None = None
    intracranial_csf_ml: float | None = None
    model_version: int | None = None  # only results of one version are compared
    quality: Mapping[str, float | None] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    contrast: str = ""  # such as "T1w": quality is only compared between scans of one contrast
    image: str = ""  # the scan's path; the reviewer is shown only a file's name
