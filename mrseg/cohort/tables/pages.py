"""A page for each person of a folder, drawn again only when what it shows has changed."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mrseg._version import __version__
from mrseg.cohort.scan import Outcome
from mrseg.cohort.tables.centiles import by_person, people_of, time_of, years_of
from mrseg.cohort.tables.protocol import acquisition_of
from mrseg.cohort.tables.rows import Row
from mrseg.errors import OutputError
from mrseg.io.atomic import explained, made_folder, write_bytes
from mrseg.io.results.loading import load_record
from mrseg.io.results.outputs import PAGE_HEADING
from mrseg.io.results.sidecar import read_sidecar
from mrseg.norms.model import Norms
from mrseg.norms.stored import norms_bytes
from mrseg.reporting.report.previews import preview_name

PAGE_FOLDER = "person_pages"


@dataclass(frozen=True)
class Page:
    """The task of writing one person's page."""

    id: str
    rows: Sequence[Row]  # in the order of time
    norms: Norms | None
    path: Path
    stamp: str = ""  # changes with anything that the page shows

    def __call__(self, threads: int) -> Outcome:
        from mrseg.reporting.person.page import ShownScan, page_html  # drawing takes long to import

        if self.path.exists() and not _begins(self.path, PAGE_HEADING):
            raise OutputError(f"{self.path} would be replaced, but is not mrseg's. Move it.")
        sidecars = [row.sidecar for row in self.rows if row.sidecar]
        scans = [
            ShownScan(
                person=person,
                name=row.session or row.id,
                years=years_of(row),
                order=time_of(row),
                findings=read_sidecar(sidecar).findings,
                facts=[*acquisition_of(row).values(), f"model version {row.model_version}"],
                warnings=_warnings(row),
            )
            for row, person, sidecar in zip(self.rows, people_of(self.rows), sidecars, strict=True)
        ]
        html = page_html(self.id, scans, self.norms, load_record(sidecars[-1]))
        with explained(self.path), made_folder(self.path.parent):
            write_bytes((self._beginning + html).encode(errors="replace"), self.path)
        return Outcome(self.id, "drawn")

    def is_due(self) -> bool:
        return not _begins(self.path, self._beginning)

    @property
    def _beginning(self) -> str:
        return f"{PAGE_HEADING}<!-- {self.stamp} -->\n"


def pages_of(output: Path, rows: Sequence[Row], norms: Norms | None) -> list[Page]:
    people = by_person(rows)
    repeats = Counter(name.casefold() for name in people)
    basis = hashlib.sha256(__version__.encode() + (norms_bytes(norms) if norms else b""))
    pages = []
    for name, visits in people.items():
        stamp = basis.copy()
        for row, person in zip(visits, people_of(visits), strict=True):
            shown = name, row.id, row.session, row.years, person.age, person.sex, _warnings(row)
            stamp.update(ascii(shown).encode())
            with suppress(OSError):  # then drawing it says why
                stamp.update(row.sidecar.read_bytes() if row.sidecar else b"")
        plain = re.fullmatch(r"\w[\w.+-]{0,99}", name, re.ASCII) and repeats[name.casefold()] == 1
        path = output / PAGE_FOLDER / f"{name if plain else preview_name(name)}.html"
        pages.append(Page(name, visits, norms, path, stamp.hexdigest()[:32]))
    return pages


def remove_other_pages(output: Path, current: Collection[Path]) -> None:
    """An outdated page would show numbers that the tables no longer have."""
    for path in set((output / PAGE_FOLDER).glob("*.html")) - set(current):
        if _begins(path, PAGE_HEADING):
            path.unlink(missing_ok=True)


def _warnings(row: Row) -> list[str]:
    verdicts = {
        "fail": "A reviewer rated this result as failed.",
        "disputed": "Reviewers disagree.",
    }
    rated = [verdicts[row.rating]] if row.rating in verdicts else []
    return [*rated, *map(str, row.warnings), *(f"Corrected by hand: {each}" for each in row.edits)]


def _begins(path: Path, text: str) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(text)) == text.encode()
    return False
