"""What an output folder remembers between runs: which scan has which id, and why one failed.

Whether a scan is finished is never kept here: only its sidecar says that.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from mrseg.cohort.find import identity
from mrseg.cohort.ids import choose_ids, digest, folded, folder_name
from mrseg.cohort.scan import SUMMARY_NAMES, Outcome, Scan
from mrseg.cohort.staleness import why_stale
from mrseg.errors import InputError
from mrseg.io import atomic
from mrseg.io.results.names import sidecar_name
from mrseg.io.results.sidecar import read_sidecar
from mrseg.settings import Settings

STATE_FOLDER = ".mrseg"


@dataclass(frozen=True)
class Entry:
    """A scan's place in the output folder."""

    id: str
    image: str
    origin: str
    folder: str  # relative to the output folder
    stem: str

    def sidecar(self, output: Path) -> Path:
        return output / self.folder / sidecar_name(self.stem)


class Ledger:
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
            return [Entry(**entry) for entry in json.loads(self._list.read_bytes())["scans"]]
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(
                f"{self._list} cannot be read ({error}). Remove it, and run the whole cohort "
                "again: finished results are kept."
            ) from error

    def register(self, scans: Sequence[Scan], settings: Settings | None = None) -> list[Entry]:
        """Give each scan its place. One that was here before keeps its id, whatever came since."""
        with self.locked():
            before = self.entries()
            known = {entry.id: entry for entry in before}
            ids = self._ids(scans, known)
            self._follow_renamed(scans, set(ids), known, settings or Settings())
            self._forget_withdrawn(known, set(ids), {scan.origin for scan in scans})
            taken = {folded(entry.folder) for entry in known.values()} | set(SUMMARY_NAMES)
            for scan, scan_id in zip(scans, ids, strict=True):
                if scan.place:
                    place = scan.place
                elif scan_id in known:
                    place = known[scan_id].folder, known[scan_id].stem
                else:
                    name = folder_name(scan_id, taken)
                    taken.add(folded(name))
                    place = name, name
                known[scan_id] = Entry(scan_id, scan.image, scan.origin, *place)
            if (after := [known[scan_id] for scan_id in sorted(known)]) != before:
                document = {"format_version": 1, "scans": list(map(asdict, after))}
                atomic.write_bytes(json.dumps(document, indent=1).encode(), self._list)
        return [known[scan_id] for scan_id in ids]

    def record(self, entry: Entry, outcome: Outcome) -> None:
        path = self._problem_path(entry.id)
        if outcome.ok:
            with atomic.explained(path):
                path.unlink(missing_ok=True)
        else:
            problem = {"id": entry.id, "status": outcome.status, "reason": outcome.reason}
            problem["sidecar"] = self._sidecar_digest(entry)
            atomic.write_bytes(json.dumps(problem, indent=1).encode(), path)

    def problem(self, entry: Entry) -> Outcome | None:
        """Why the scan failed or is stale, unless it has had a new result since."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            problem = json.loads(self._problem_path(entry.id).read_bytes())
            if problem["sidecar"] == self._sidecar_digest(entry):
                return Outcome(entry.id, problem["status"], problem["reason"])
        return None

    def _ids(self, scans: Sequence[Scan], known: dict[str, Entry]) -> list[str]:
        ids = [scan.id for scan in scans]
        if all(ids):
            return ids
        given = set(ids)
        free = [entry for entry in known.values() if entry.id not in given]
        by_image = {identity(entry.image): entry.id for entry in reversed(free) if entry.image}
        ids = [scan.id or by_image.get(identity(scan.image), "") for scan in scans]

        if not all(ids):
            claimed = set(ids)
            moved = self._moved([entry for entry in free if entry.id not in claimed])
            for at, scan in enumerate(scans):
                if moved and not ids[at]:
                    ids[at] = _take_namesake(scan.image, moved)
        unnamed = [at for at, scan_id in enumerate(ids) if not scan_id]
        kept = {entry.id for entry in free if not self._is_withdrawn(entry, set())}
        chosen = choose_ids([scans[at].image for at in unnamed], kept | set(ids))
        for at, scan_id in zip(unnamed, chosen, strict=True):
            ids[at] = scan_id
        return ids

    def _follow_renamed(
        self, scans: Sequence[Scan], ids: set[str], known: dict[str, Entry], settings: Settings
    ) -> None:
        """A scan that its manifest has renamed keeps its result, and is not listed twice."""
        newcomers = [scan for scan in scans if scan.id and not scan.place and scan.id not in known]
        origins = {scan.origin for scan in newcomers}
        left = [
            entry
            for entry in (known.values() if newcomers else ())
            if entry.id not in ids
            and (entry.origin in origins or not os.path.lexists(entry.origin))
        ]
        by_image = {identity(entry.image): entry.id for entry in left}
        moved = self._moved(left)
        for scan in newcomers:
            former = by_image.pop(identity(scan.image), "")
            entry = known.get(former or (_take_namesake(scan.image, moved) if moved else ""))
            if entry and not why_stale(entry.sidecar(self.output), scan.inputs, settings):
                known[scan.id] = replace(known.pop(entry.id), id=scan.id)

    def _moved(self, entries: list[Entry]) -> dict[tuple[str, str], list[str]]:
        """The ids of results whose scan is no longer where it was, by its name and checksum."""
        moved: dict[tuple[str, str], list[str]] = {}
        for entry in entries:
            if not os.path.lexists(entry.image):
                with suppress(InputError):
                    source = read_sidecar(entry.sidecar(self.output)).sources[0]
                    moved.setdefault((source.name, source.sha256), []).append(entry.id)
        return moved

    def _forget_withdrawn(self, known: dict[str, Entry], ids: set[str], origins: set[str]) -> None:
        for entry in list(known.values()):
            if entry.id not in ids and self._is_withdrawn(entry, origins):
                self._problem_path(known.pop(entry.id).id).unlink(missing_ok=True)

    def _is_withdrawn(self, entry: Entry, origins: set[str]) -> bool:
        """Whether a scan without a result was deleted, or taken off its manifest."""
        gone = entry.origin in origins or not os.path.lexists(entry.origin)
        return gone and not os.path.lexists(entry.sidecar(self.output))

    def _problem_path(self, scan_id: str) -> Path:
        return self._state / "problems" / f"{digest(scan_id)[:24]}.json"

    def _sidecar_digest(self, entry: Entry) -> str:
        try:
            return hashlib.sha256(entry.sidecar(self.output).read_bytes()).hexdigest()
        except (OSError, ValueError):
            return ""


def ledgers_in(folder: Path) -> Iterator[Ledger]:
    """That of the folder, and those of any batches that were written to folders below it."""
    for parent, folders, _ in os.walk(folder):
        if STATE_FOLDER in folders:
            yield Ledger(Path(parent))
        folders[:] = [name for name in folders if not name.startswith(".")]


def _take_namesake(image: str, moved: dict[tuple[str, str], list[str]]) -> str:
    from mrseg.io.images.read import checksum

    with suppress(InputError, OSError):
        if ids := moved.get((os.path.basename(image), checksum(image))):
            return ids.pop(0)
    return ""
