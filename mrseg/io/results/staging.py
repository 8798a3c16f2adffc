"""The hidden folder in which a result is prepared, and from which it is swapped into place.

A swap that replaces someone's edit first lists its moves in that folder. If the writer is killed,
the next one takes them back, so that the edit is there again with the fit that it was made on.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mrseg.io import atomic
from mrseg.io.encode import maker_of
from mrseg.io.files import tree
from mrseg.io.results.outputs import family_of
from mrseg.io.results.sidecar import may_hold_results

_JOURNAL = "moves.json"


@contextmanager
def staging_folder(folder: Path, stem: str) -> Iterator[Path]:
    """Wait for the sole right to write a result, and yield an empty folder to prepare it in."""
    with _cleared(folder, prefix := _prefix(stem)):
        staging = folder / f"{prefix}-{os.urandom(4).hex()}"
        try:
            staging.mkdir()
            yield staging
        finally:
            _discard(staging)


def list_moves(staging: Path, moves: Sequence[tuple[Path, Path]]) -> None:
    """Record the moves of a swap, so that they are taken back unless the last one is made."""
    names = [[os.path.relpath(path, staging.parent) for path in move] for move in moves]
    atomic.write_bytes(json.dumps(names).encode(), staging / _JOURNAL)


def remove_staging(folder: Path, stem: str) -> None:
    """Clear up after a killed writer of one result, and put back any edit that it had moved."""
    if any(folder.glob(f"{_prefix(stem)}*")):
        with suppress(OSError), _cleared(folder, _prefix(stem)):
            pass


def restore_interrupted(folder: Path) -> None:
    """Put back each edited result, in a folder or below it, whose replacement was killed."""
    for parent, folders, _ in tree(folder):
        for name in folders:
            if name.startswith(atomic.TEMPORARY_PREFIX) and Path(parent, name, _JOURNAL).exists():
                with (
                    atomic.explained(Path(parent)),
                    _cleared(Path(parent), name.rpartition("-")[0]),
                ):
                    pass
        folders[:] = filter(may_hold_results, folders)


@contextmanager
def _cleared(folder: Path, prefix: str) -> Iterator[None]:
    """Hold a result's lock, once the staging folders of its killed writers are gone."""
    with atomic.locked(folder / f"{prefix}.lock"):
        for abandoned in folder.glob(f"{prefix}-*"):
            _discard(abandoned)
        yield


def _discard(staging: Path) -> None:
    """Remove a staging folder, after taking back the listed moves if they are not all made."""
    if (journal := staging / _JOURNAL).exists():
        listed = json.loads(journal.read_bytes())
        moves = [(staging.parent / source, staging.parent / target) for source, target in listed]
        if moves[-1][0].exists():
            # An image that someone has saved over a new file since must not go with the folder.
            atomic.take_back([move for move in moves if not _was_saved_over(move, staging)])
            for emptied in {target.parent for _, target in moves}:
                with suppress(OSError):
                    emptied.rmdir()
        journal.unlink()  # first, as the list is false once any of the files is gone
    shutil.rmtree(staging, ignore_errors=True)


def _was_saved_over(move: tuple[Path, Path], staging: Path) -> bool:
    source, target = move
    return source.parent == staging and target.suffix == ".gz" and maker_of(target) != "mrseg"


def _prefix(stem: str) -> str:
    key = hashlib.sha256(os.fsencode(family_of(stem).casefold())).hexdigest()[:12]
    return atomic.TEMPORARY_PREFIX + key
