"""What an output folder remembers between runs: which scan has which id, and why one failed.

Whether a scan is finished is never kept here: only its sidecar says that.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mrseg.cohort.finding.ids import (
    choose_ids,
    identity,
    possible_ids,
    with_own_folder,
)
from mrseg.cohort.running.staleness import Request, checksum_if_readable, why_stale
from mrseg.cohort.scan import SUMMARY_NAMES, ListedScan, Outcome
from mrseg.errors import InputError
from mrseg.io import atomic
from mrseg.io.files import tree
from mrseg.io.images.dicom.address import split
from mrseg.io.results.failure import remove_failure, sidecar_digest
from mrseg.io.results.names import sidecar_name
from mrseg.io.results.sidecar import may_hold_results, read_sidecar
from mrseg.io.safe_names import digest, folded, folder_name
from mrseg.reporting.report.previews import remove_previews
from mrseg.settings import Settings
from mrseg.study.facts import ScanFacts
from mrseg.study.participants import Participants
from mrseg.study.stored import from_release_3

STATE_FOLDER = ".mrseg"


@dataclass(frozen=True)
class Entry:
    """An entry is a scan's place in the output folder, with what its last run knew of it."""

    id: str
    image: str
    origin: str
    folder: str  # relative to the output folder
    stem: str
    facts: ScanFacts = field(default_factory=ScanFacts)
    request: Request = field(default_factory=Request)
    visits: tuple[str, ...] = ()  # the ids of all that are fitted together, in order; or none
    fault: str = ""  # why it could not be run, if that was known beforehand

    @classmethod
    def from_json(cls, stored: dict[str, Any], facts: ScanFacts) -> Entry:
        """Return the entry that any release stored in this form, with its facts."""
        stored = {key: value for key, value in stored.items() if key != "metadata"}
        parts: dict[str, Any] = {
            "facts": facts,
            "request": Request(**stored.get("request", {"paths": {"image": stored["image"]}})),
            "visits": tuple(stored.get("visits", ())),
        }
        return cls(**stored | parts)

    def sidecar(self, output: Path) -> Path:
        return Path(output, self.folder, sidecar_name(self.stem))


class Ledger:
    """The ledger reads and writes what an output folder remembers between runs."""

    def __init__(self, output: Path) -> None:
        self.output = output
        self._state = output / STATE_FOLDER
        self._list = self._state / "scans.json"

    def exists(self) -> bool:
        return self._list.exists()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs that share the folder from writing its common files."""
        with atomic.explained(self.output):
            self._state.mkdir(parents=True, exist_ok=True)
            with atomic.locked(self._state / "lock"):
                yield

    def entries(self) -> list[Entry]:
        if not self.exists():
            return []
        try:
            stored = json.loads(self._list.read_bytes())["scans"]
            if all("facts" in each for each in stored):
                facts: Iterable[ScanFacts] = (ScanFacts.from_json(each["facts"]) for each in stored)
            else:
                facts = from_release_3(each.get("metadata", {}) for each in stored)
            return list(map(Entry.from_json, stored, facts))
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self._list} cannot be read ({error}). Remove it, and run the whole cohort "
                "again: finished results are kept."
            ) from error

    def participants(self) -> Participants:
        """Return the tables of participants that runs into this folder were given."""
        return Participants.stored_in(self._state / "participants.json")

    def store(self, participants: Participants) -> None:
        """Add a table of participants to those of other jobs, for every later table of results."""
        if participants.tables:
            with self.locked():
                merged = self.participants().updated(participants)
                atomic.write_bytes(merged.as_bytes(), self._state / "participants.json")

    def ids_of(self, scans: Sequence[ListedScan]) -> list[str]:
        """Return the ids that `register` would give these scans, without writing anything."""
        return self._names(scans, {entry.id: entry for entry in self.entries()})[0]

    def register(
        self, scans: Sequence[ListedScan], settings: Settings | None = None
    ) -> list[Entry]:
        """Give each scan its place. One that was here before keeps its id, whatever came since."""
        stamps: dict[str, str] = {}
        requests = [Request.of(scan.inputs, stamps) for scan in scans]
        with self.locked():
            before = self.entries()
            known = {entry.id: entry for entry in before}
            ids, names = self._names(scans, known)
            self._follow_renamed(scans, set(ids), known, settings or Settings())
            self._forget_withdrawn(known, set(ids), {scan.origin for scan in scans})
            taken = {folded(entry.folder) for entry in known.values()} | set(SUMMARY_NAMES)
            people: dict[str, list[str]] = {}
            for scan, scan_id in zip(scans, ids, strict=True):
                if scan.person and not scan.fault:  # a bad visit stops no other
                    people.setdefault(scan.person, []).append(scan_id)
            for scan, scan_id, request in zip(scans, ids, requests, strict=True):
                earlier = known.get(scan_id)
                if scan.place:
                    place = scan.place
                elif earlier:
                    place = earlier.folder, earlier.stem
                else:
                    name = folder_name(names.get(scan_id, scan_id), taken)
                    taken.add(folded(name))
                    place = name, name
                if os.path.lexists(os.path.join(self.output, place[0], sidecar_name(place[1]))):
                    request = request.with_checksums(earlier.request if earlier else None)
                visits = () if scan.fault else tuple(people.get(scan.person, ()))
                known[scan_id] = Entry(
                    *(scan_id, scan.image, scan.origin, *place),
                    facts=_latest_facts(scan, earlier),
                    request=request,
                    visits=visits if len(visits) > 1 else (),
                    fault=scan.fault,
                )
            if (after := [known[scan_id] for scan_id in sorted(known)]) != before:
                lines = ",\n".join(json.dumps(entry, default=vars) for entry in after)
                document = f'{{"format_version": 1, "scans": [\n{lines}\n]}}\n'
                atomic.write_bytes(document.encode(), self._list)
        return [known[scan_id] for scan_id in ids]

    def record(self, entry: Entry, outcome: Outcome) -> None:
        path = self._problem_path(entry.id)
        is_noted = outcome.reason == entry.fault and outcome.status == "failed"  # in its entry
        if outcome.ok or (is_noted and not os.path.lexists(entry.sidecar(self.output))):
            with atomic.explained(path):
                path.unlink(missing_ok=True)
                remove_failure(entry.sidecar(self.output))
        else:
            problem = {"id": entry.id, "status": outcome.status, "reason": outcome.reason}
            problem["sidecar"] = sidecar_digest(entry.sidecar(self.output))
            atomic.write_bytes(json.dumps(problem, indent=1).encode(), path)

    def problem(self, entry: Entry) -> Outcome | None:
        """Return why a scan failed or is stale, or None if it has had a new result since."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            problem = json.loads(self._problem_path(entry.id).read_bytes())
            if problem["sidecar"] == sidecar_digest(entry.sidecar(self.output)):
                return Outcome(entry.id, problem["status"], problem["reason"])
        return None

    def _names(
        self, scans: Sequence[ListedScan], known: dict[str, Entry]
    ) -> tuple[list[str], dict[str, str]]:
        """Return each scan's id, and by id the shorter name for the folder of any new one."""
        ids = [scan.id for scan in scans]
        if all(ids):
            return ids, {}
        given = set(ids)
        free = [entry for entry in known.values() if entry.id not in given]
        by_image: dict[str, list[str]] = {}  # a scan that is given twice has two ids
        for entry in free:
            by_image.setdefault(entry.image and identity(entry.image), []).append(entry.id)
        ids = [scan.id or (by_image.get(identity(scan.image)) or [""]).pop(0) for scan in scans]

        if not all(ids):
            claimed = set(ids)
            new = {at: scan.image for at, scan in enumerate(scans) if not ids[at]}
            left = [entry for entry in free if entry.id not in claimed]
            for at, scan_id in self._moved_or_copied(new, left):
                ids[at] = scan_id
        unnamed = [at for at, scan_id in enumerate(ids) if not scan_id]
        kept = [entry for entry in free if not self._is_withdrawn(entry, set())]
        taken = {*ids, *(entry.id for entry in kept), *(entry.folder for entry in kept)}
        chosen = choose_ids([scans[at].image for at in unnamed], taken)
        used, names = set(map(folded, [*taken, *chosen])), {}
        for at, name in zip(unnamed, chosen, strict=True):
            ids[at] = with_own_folder(name, scans[at].image, used)
            used.add(folded(ids[at]))
            names[ids[at]] = name
        return ids, names

    def _follow_renamed(
        self,
        scans: Sequence[ListedScan],
        ids: set[str],
        known: dict[str, Entry],
        settings: Settings,
    ) -> None:
        """Move an entry to its new id where a manifest has renamed a scan, to keep its result."""
        newcomers = [scan for scan in scans if scan.id and not scan.place and scan.id not in known]
        origins = {scan.origin for scan in newcomers}
        left: dict[str, list[Entry]] = {}  # by the checksum of the result's scan
        for entry in known.values() if newcomers else ():
            is_named_by_path = entry.origin == split(entry.image).container
            is_given_up = entry.origin in origins or not os.path.lexists(entry.origin)
            if entry.id not in ids and (is_named_by_path or is_given_up):
                with suppress(InputError):
                    source = read_sidecar(entry.sidecar(self.output)).sources[0]
                    left.setdefault(source.sha256, []).append(entry)
        for scan in newcomers if left else ():
            alike = left.get(checksum_if_readable(scan.image), [])
            for entry in sorted(alike, key=lambda entry: entry.image != scan.image):
                if not why_stale(entry.sidecar(self.output), scan.inputs, settings, None):
                    known[scan.id] = replace(known.pop(entry.id), id=scan.id)
                    alike.remove(entry)
                    remove_previews(self.output, entry.id)  # or the id's next scan shows them
                    break

    def _moved_or_copied(
        self, images: dict[int, str], entries: list[Entry]
    ) -> Iterator[tuple[int, str]]:
        """Yield the position and earlier id of each of the `images` that was moved or copied.

        Such an image has the file name and checksum of a result's scan. If that scan is still in
        place, the new path must be able to give the id too: P2/T1w.nii is not P1's, even if it is
        a copy of theirs.
        """
        if not entries:
            return
        ids_by_path = {at: possible_ids(image) for at, image in images.items()}
        gone = {entry.id for entry in entries if not os.path.lexists(entry.image)}
        worth_reading = gone.union(*ids_by_path.values())  # a cohort has thousands of sidecars
        ids_by_source: dict[tuple[str, str], list[str]] = {}
        for entry in entries:
            if entry.id in worth_reading:
                with suppress(InputError):
                    source = read_sidecar(entry.sidecar(self.output)).sources[0]
                    ids_by_source.setdefault((source.name, source.sha256), []).append(entry.id)
        if not ids_by_source:
            return  # which spares the images' checksums
        for at, image in images.items():
            ids = ids_by_source.get((os.path.basename(image), checksum_if_readable(image)), [])
            if scan_id := next((i for i in ids if i in gone or i in ids_by_path[at]), None):
                ids.remove(scan_id)
                yield at, scan_id

    def _forget_withdrawn(self, known: dict[str, Entry], ids: set[str], origins: set[str]) -> None:
        for entry in list(known.values()):
            if entry.id not in ids and self._is_withdrawn(entry, origins):
                self._problem_path(known.pop(entry.id).id).unlink(missing_ok=True)

    def _is_withdrawn(self, entry: Entry, origins: set[str]) -> bool:
        """Return whether a scan without a result was deleted, or taken off its manifest."""
        gone = entry.origin in origins or not os.path.lexists(entry.origin)
        return gone and not os.path.lexists(entry.sidecar(self.output))

    def _problem_path(self, scan_id: str) -> Path:
        return self._state / f"problems/{digest(scan_id)[:24]}.json"


def ledgers_in(folder: Path) -> Iterator[Ledger]:
    """Yield the folder's ledger, and those of any batches that were written to folders below it."""
    for parent, folders, _ in tree(folder):
        if STATE_FOLDER in folders:
            yield Ledger(Path(parent))
        folders[:] = filter(may_hold_results, folders)


def _latest_facts(scan: ListedScan, earlier: Entry | None) -> ScanFacts:
    """Return a scan's facts. One that is given by its path keeps those of an earlier manifest."""
    if scan.id or not earlier or scan.facts.covariates:
        return scan.facts
    if scan.facts.years:
        return replace(earlier.facts, years=scan.facts.years, order=scan.facts.order)
    return earlier.facts
