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
from mrseg.io.atomic import explained, made_folder, write_bytes
from mrseg.io.ownership import check_replaceable, is_ours
from mrseg.io.results.loading import load_record
from mrseg.io.results.outputs import PAGE_HEADING
from mrseg.norms.model import Norms
from mrseg.norms.stored import norms_bytes
from mrseg.reporting.report.previews import preview_name
from mrseg.reporting.rows import Row, by_person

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
        from mrseg.reporting.person.page import page_html  # drawing takes long to import

        check_replaceable(self.path, PAGE_HEADING.encode())
        assert self.rows[-1].sidecar
        html = page_html(self.id, self.rows, self.norms, load_record(self.rows[-1].sidecar))
        with explained(self.path), made_folder(self.path.parent):
            write_bytes((self._beginning + html).encode(errors="replace"), self.path)
        return Outcome(self.id, "drawn")

    def is_due(self) -> bool:
        return not is_ours(self.path, self._beginning.encode())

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
        for row in visits:
            stamp.update(ascii((name, row.id, row.facts, row.rating)).encode())
            with suppress(OSError):  # then drawing it says why
                stamp.update(row.sidecar.read_bytes() if row.sidecar else b"")
        plain = re.fullmatch(r"\w[\w.+-]{0,99}", name, re.ASCII) and repeats[name.casefold()] == 1
        path = output / PAGE_FOLDER / f"{name if plain else preview_name(name)}.html"
        pages.append(Page(name, visits, norms, path, stamp.hexdigest()[:32]))
    return pages


def remove_other_pages(output: Path, current: Collection[Path]) -> None:
    """Remove mrseg's pages but the current ones, as their numbers are out of date."""
    for path in set((output / PAGE_FOLDER).glob("*.html")) - set(current):
        if is_ours(path, PAGE_HEADING.encode()):
            path.unlink(missing_ok=True)
