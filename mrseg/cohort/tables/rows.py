"""The rows of an output folder, from its sidecars and its ledger alone."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mrseg.cohort.running.ledger import Entry, Ledger, ledgers_in
from mrseg.cohort.running.staleness import Place, as_reason, changes_since
from mrseg.errors import InputError
from mrseg.io.results.failure import FAILURE_ENDING, read_failure, sidecar_of
from mrseg.io.results.names import SIDECAR_ENDING
from mrseg.io.results.sidecar import ForeignSidecarError, find_sidecars, read_sidecar
from mrseg.qa.text import listed
from mrseg.reporting.rows import Row
from mrseg.study.facts import Fact, ScanFacts, doubts_of
from mrseg.study.identity import subject_and_session
from mrseg.study.participants import KnownScan, Participants

_UNFINISHED = "It has no result yet. If no job is at work on it, run the command again."
_NO_RESULT = "The table of participants lists it, but it has no result. Its scan may have failed."
_LEFT_BEHIND = (
    "It was fitted with visits that have since been listed without it. List it with them again, "
    "or remove its result."
)
_OTHER_ORDER = (
    "Its visits were fitted in another order than the tables now give. Run the cohort again with "
    "--overwrite."
)


class _Selection(NamedTuple):
    """This says which results are read, and how much of each is kept."""

    within: Path
    is_lean: bool

    def holds(self, path: Path) -> bool:
        """Return whether a sidecar or a folder is among those to read."""
        return path.is_relative_to(self.within)

    def kept(self, row: Row) -> Row:
        """Return as much of a row as is kept."""
        return row.lean() if self.is_lean else row


def gather_rows(
    output: Path,
    notices: list[str] | None = None,
    *,
    added: Participants | None = None,
    all_expected: bool = False,
    lean: bool = False,
    within: Path | None = None,
) -> list[Row]:
    """Return a row for each scan that runs were given and each other result, in the order of ids.

    What there is to tell of the study's facts is appended to `notices`. `added` are participants
    beside those that the folder remembers. With `all_expected`, each has a row even if no batch was
    given a scan of them. `lean` rows lack their measures. With `within`, a folder or a sidecar,
    only the results there are read, under the ids that they have in the whole folder.
    """
    selection = _Selection(within or output, lean)
    faults: list[tuple[Path, str]] = []
    others = set(map(sidecar_of, find_sidecars(output, faults, also=(FAILURE_ENDING,))))
    unreadable = {
        path: f"{path} cannot be read: {why}. Mend its permissions or its link."
        for path, why in faults
        if not path.suffix[1:].isalpha() and path.name != "lost+found"  # neither is a result's
    }
    rows, listed_folders, taken = [], set(), set()
    for ledger in ledgers_in(output):
        entries = ledger.entries()
        sidecars = {entry.sidecar(ledger.output) for entry in entries}
        others -= sidecars
        listed_folders |= (
            {folder for path in sidecars for folder in path.parents} if unreadable else set()
        )
        inner = "".join(f"{part}/" for part in ledger.output.relative_to(output).parts)
        rows += [
            replace(row, id=inner + row.id)
            for row in _of_entries(ledger, entries, unreadable, selection)
        ]
        taken |= {inner + entry.id for entry in entries}
    unlisted = list(_of_other_results(output, sorted(others), taken, selection))
    unlisted += [
        Row(id=path.relative_to(output).as_posix(), image=str(path), status="failed", error=why)
        for path, why in unreadable.items()
        if path not in listed_folders and selection.holds(path)
    ]
    rows += unlisted
    participants = Ledger(output).participants().updated(added or Participants())
    study, unmatched = participants.join([KnownScan(r.id, r.image, r.facts) for r in rows])
    rows = [replace(row, facts=facts) for row, facts in zip(rows, study.scans, strict=True)]
    told = [*study.notices, *doubts_of(study.scans, ["time", "age", "sex"])]
    absent = list(_of_absent(() if within else unmatched, {row.id for row in rows}))
    if unlisted or all_expected:  # a job of `mrseg segment` may die, or never start
        rows += absent
    elif absent:
        told.append(f"No scan was given for these participants: {listed([r.id for r in absent])}.")
    if notices is not None:
        notices += told
    return sorted(_checked_for_order(rows), key=lambda row: row.id)


def without_numbers(row: Row, status: str, reason: str) -> Row:
    """Return a row with only the scan's id and facts, and the reason why it has no numbers."""
    return Row(id=row.id, image=row.image, facts=row.facts, status=status, error=reason)


def _of_entries(
    ledger: Ledger,
    entries: Sequence[Entry],
    unreadable: Mapping[Path, str],
    selection: _Selection,
) -> Iterator[Row]:
    """Yield the row of each of a ledger's entries. A visit is stale if its fit has other visits."""
    chosen = [entry for entry in entries if selection.holds(entry.sidecar(ledger.output))]
    needed = {scan_id for entry in chosen for scan_id in (entry.id, *entry.visits)}
    by_id = {
        e.id: selection.kept(_of_entry(ledger, e, unreadable)) for e in entries if e.id in needed
    }
    companions = {entry.id: entry.visits for entry in entries}
    for entry in chosen:
        subject, session = subject_and_session(entry.facts.subject, entry.facts.session, entry.id)
        subject = subject or next(iter(entry.visits), "")
        row = replace(by_id[entry.id], facts=replace(entry.facts, subject=subject, session=session))
        # A killed run may have given a person another visit, or redone only some of their visits.
        images = tuple(by_id[each].checksum if each in by_id else "" for each in entry.visits)
        place = Place(entry.visits.index(entry.id) + 1, images) if images else Place()
        if row.status == "ok" and (changes := place.changes_since(row.visit)):
            row = without_numbers(row, "stale", as_reason(changes))
        elif row.status == "ok" and any(
            companions.get(each) != entry.visits for each in entry.visits
        ):
            row = without_numbers(row, "stale", _LEFT_BEHIND)
        yield row


def _of_entry(ledger: Ledger, entry: Entry, unreadable: Mapping[Path, str]) -> Row:
    """Return the row of an entry's result, or one that says why it has none."""
    sidecar, bare = entry.sidecar(ledger.output), Row(id=entry.id, image=entry.image)
    if problem := ledger.problem(entry):
        return without_numbers(bare, problem.status, problem.reason)
    if row := _of_result(sidecar, entry.id, entry):
        return row
    fault = entry.fault or next(
        (why for at, why in unreadable.items() if at in sidecar.parents), ""
    )
    return without_numbers(bare, "failed" if fault else "pending", fault or _UNFINISHED)


def _of_other_results(
    output: Path, sidecars: Sequence[Path], taken: set[str], selection: _Selection
) -> Iterator[Row]:
    """Yield the rows of results that no ledger lists, with the facts of their names and fits."""
    stems = {path: path.name.removesuffix(SIDECAR_ENDING) for path in sidecars}
    repeats, first_ids = Counter([*stems.values(), *taken]), dict[object, str]()
    for path, stem in stems.items():
        name = stem if repeats[stem] == 1 else path.relative_to(output).with_name(stem).as_posix()
        scan_id = f"./{name}" if name in taken else name
        if selection.holds(path) and (row := _of_result(path, scan_id, None)):
            facts = ScanFacts(*subject_and_session("", "", stem))
            if visit := row.visit:
                facts = replace(
                    facts,
                    subject=facts.subject or first_ids.setdefault(visit.fitted_with, row.id),
                    order=Fact(visit.number, "the fit"),
                    years=None if visit.years is None else Fact(visit.years, "the fit"),
                )
            yield replace(selection.kept(row), facts=facts)


def _of_result(sidecar: Path, scan_id: str, entry: Entry | None) -> Row | None:
    """Return the row of a scan's last job if that failed, or else of its result if it has one."""
    if failure := read_failure(sidecar):
        return Row(id=scan_id, image=failure.image, status=failure.status, error=failure.message)
    return _of_sidecar(sidecar, scan_id, entry) if os.path.lexists(sidecar) else None


def _of_sidecar(path: Path, scan_id: str, entry: Entry | None) -> Row | None:
    """Return the row of a stored result, or None if the sidecar is another program's."""
    image = entry.image if entry else ""
    try:
        sidecar = read_sidecar(path)
    except ForeignSidecarError:
        return None
    except InputError as error:
        return Row(id=scan_id, image=image, status="failed", error=str(error))
    image = image or sidecar.sources[0].path or sidecar.sources[0].name
    if changes := changes_since(sidecar, entry.request if entry else None):
        return Row(id=scan_id, image=image, status="stale", error=as_reason(changes))
    return Row.of_result(
        sidecar.content,
        id=scan_id,
        image=image,
        sidecar=path,
        version=sidecar.mrseg_version,
        change_page=sidecar.files.get("change_page"),
    )


def _of_absent(participants: Sequence[ScanFacts], taken: set[str]) -> Iterator[Row]:
    """Yield a row for each listed participant without a scan, numbered if listed by name."""
    for number, facts in enumerate(participants, 1):
        name = "_".join(filter(None, [facts.subject, facts.session]))
        name = name if facts.subject and name not in taken else f"unmatched-{number}"
        taken.add(name)
        yield Row(id=name, facts=facts, status="missing", error=_NO_RESULT)


def _checked_for_order(rows: Sequence[Row]) -> Iterator[Row]:
    """Yield the rows, but as stale if their times contradict the order of their fit."""
    times: dict[object, list[tuple[int, float]]] = {}
    for row in rows:
        if row.visit and row.facts.years:
            times.setdefault(row.visit.fitted_with, []).append(
                (row.visit.number, row.facts.years.value)
            )
    for row in rows:
        years = [time for _, time in sorted(times.get(row.visit and row.visit.fitted_with, []))]
        yield row if years == sorted(years) else without_numbers(row, "stale", _OTHER_ORDER)
