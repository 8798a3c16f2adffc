"""Norms from a folder of controls, and each row's centiles under the norms of its folder."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mrseg.cohort.tables.mixtures import mixed_models
from mrseg.errors import InputError, OutputError
from mrseg.io.atomic import explained, made_folder, write_bytes
from mrseg.io.ownership import is_ours
from mrseg.norms.model import Key, Norms, fit_norms
from mrseg.norms.people import Subject
from mrseg.norms.stored import BEGINNING, norms_bytes, read_norms
from mrseg.qa.text import listed
from mrseg.reporting.protocol import subject_of
from mrseg.reporting.rows import Row, by_person
from mrseg.study.facts import require_settled

NORMS_NAME = "norms_used.json"
_GROUP_HEADING = "group|diagnosis|dx|condition|patient|case"


@dataclass(frozen=True)
class Centiles:
    """This holds each row's centiles and caveats by its id. Without norms, both are empty."""

    values: Mapping[str, Mapping[Key, float]] = field(default_factory=dict)
    caveats: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Sequence[Row], norms: Norms | None) -> Centiles:
        if norms is None:
            return cls()
        people = [subject_of(row) for row in rows if row.status == "ok"]
        return cls(
            {person.id: norms.centiles(person) for person in people},
            {person.id: norms.caveats(person) for person in people},
        )

    def notices(self) -> list[str]:
        whose = defaultdict(list)
        for scan_id, caveats in self.caveats.items():
            for caveat in caveats:
                whose[caveat].append(scan_id)
        return [f"{listed(ids, 3)}: {caveat}" for caveat, ids in whose.items()]


def norms_of(rows: Sequence[Row], where: Mapping[str, str]) -> tuple[Norms, list[str]]:
    """Return the norms of the rows whose covariates are as in `where`, and notices about them."""
    for name, value in where.items():
        rows = _having(rows, name, value)
    if mixed := mixed_models(rows):
        raise InputError(mixed)
    usable = [row for row in rows if row.status == "ok" and row.rating != "fail"]
    require_settled([row.facts for row in usable], ["age", "sex"])
    firsts: dict[object, tuple[Row, Subject]] = {}
    for visits in by_person(usable).values():
        pairs = ((row, subject_of(row)) for row in visits)
        row, person = min(pairs, key=lambda pair: bool(pair[1].lacks))
        firsts.setdefault((row.checksum or row.id, row.settings.volume), (row, person))
    chosen = {row.id for row, _ in firsts.values()}
    remarks = {
        "Left out for want of a result": [row.id for row in rows if row.status != "ok"],
        "Left out, as rated fail": [row.id for row in rows if row.rating == "fail"],
        "Left out, so that a person counts once": [r.id for r in usable if r.id not in chosen],
        "Kept despite warnings": [row.id for row, _ in firsts.values() if row.warnings],
    }
    notices = [f"{what}: {listed(ids)}." for what, ids in remarks.items() if ids]
    notices += _mixed_groups(usable)
    try:
        norms, more = fit_norms([person for _, person in firsts.values()])
    except InputError as error:
        chosen_by = [f"--where chose {len(rows)} scans."] if where else []
        raise InputError(" ".join([str(error), *chosen_by, *notices])) from error
    return norms, notices + more


def write_norms(norms: Norms, path: Path) -> None:
    with explained(path):
        if path.exists() and not is_ours(path, BEGINNING):
            raise OutputError(f"{path} would be replaced, but holds no norms. Choose another name.")
        with made_folder(path.parent):
            write_bytes(norms_bytes(norms), path)


def norms_in(output: Path) -> Norms | None:
    """Return the norms that were last given for this folder, or None."""
    return read_norms(output / NORMS_NAME) if os.path.lexists(output / NORMS_NAME) else None


def _having(rows: Sequence[Row], name: str, value: str) -> list[Row]:
    cells = [row.facts.covariates.get(name, "").strip() for row in rows]
    if kept := [r for r, cell in zip(rows, cells, strict=True) if cell.lower() == value.lower()]:
        return kept
    if values := sorted(set(cells) - {""}):
        raise InputError(f"No scan has {name}={value}. Give one of: {listed(values, 10)}.")
    names = list(dict.fromkeys(name for row in rows for name in row.facts.covariates))
    raise InputError(f"No scan has a {name!r}. The covariates are: {listed(names, 20) or 'none'}.")


def _mixed_groups(rows: Sequence[Row]) -> list[str]:
    groups = defaultdict(set)
    for row in rows:
        for name, text in row.facts.covariates.items():
            if text and re.fullmatch(_GROUP_HEADING, name.lower()):
                groups[name].add(text.lower())
    return [
        f"These people differ in {name} ({listed(sorted(values))}). If some are not healthy, "
        f"choose the controls with --where {name}=VALUE."
        for name, values in groups.items()
        if len(values) > 1
    ]
