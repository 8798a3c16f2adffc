"""The figures and pages that are saved with a result, and the norms that its page is drawn by."""

from __future__ import annotations

import json
from dataclasses import asdict

from mrseg.errors import InputError
from mrseg.io.results.outputs import PAGE_HEADING
from mrseg.norms.model import Norms
from mrseg.norms.stored import norms_bytes, norms_from
from mrseg.record import Record
from mrseg.reporting.figures.change_page import change_files
from mrseg.reporting.figures.overlay import overlay_png
from mrseg.reporting.rows import Row
from mrseg.study.facts import ScanFacts


def figures_of(record: Record, *, with_page: bool = False) -> dict[str, bytes]:
    """Draw the figures and pages that go with a result, and return their bytes by role.

    The person's page is drawn if the result has norms, or `with_page`.
    """
    figures = {"figure": overlay_png(record)} if record.settings.figure else {}
    if record.norms_used or with_page:
        from mrseg.reporting.person.page import page_html  # a plain run is spared its import

        row, norms = row_and_norms(record)
        page = PAGE_HEADING + "\n" + page_html(record.stem, [row], norms, record)
        figures["page"] = page.encode(errors="replace")
    return figures | change_files(record)


def norms_for(person: ScanFacts, norms: Norms) -> bytes:
    """Return the `norms_used` of a result: the person's facts and the norms, as JSON."""
    return norms_bytes(norms, mrseg_person=asdict(person))


def row_and_norms(record: Record) -> tuple[Row, Norms | None]:
    """Return a result's row with the person's facts, and the norms that it was given, if any."""
    facts, norms = ScanFacts(), None
    try:
        if record.norms_used:
            document = json.loads(record.norms_used)
            facts, norms = ScanFacts.from_json(document["mrseg_person"]), norms_from(document)
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"{record.stem}_norms-used.json is damaged ({error}). Restore or remove it."
        ) from error
    return Row.of_result(vars(record), id=record.stem, facts=facts), norms
