"""The figures and pages that are saved with a result."""

from __future__ import annotations

from mrseg.record import Record
from mrseg.reporting.figures.change import change_files
from mrseg.reporting.figures.overlay import overlay_png


def figures_of(record: Record) -> dict[str, bytes]:
    """Draw the figures and pages that go with a result, and return their bytes by role."""
    overlay = {"figure": overlay_png(record)} if record.settings.figure else {}
    return overlay | change_files(record)
