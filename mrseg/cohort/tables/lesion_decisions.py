"""This module applies the files that pages of change save, in which reviewers reject lesions.

A file counts once: it then moves into its result's folder, so that it overrules no later edit.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from mrseg.errors import InputError, MrsegError
from mrseg.io.atomic import explained, made_folder
from mrseg.io.results.edits import folder_for_edits
from mrseg.io.results.sidecar import Sidecar, read_sidecar
from mrseg.io.tables.read import Table, is_table_file, read_table
from mrseg.reporting.lines import lesion_key
from mrseg.reporting.rows import Row

_PATTERN = "*lesion-decisions*"
_DECISIONS = {"reject": True, "keep": False}


def files_of_decisions(folders: Iterable[Path], rows: Sequence[Row]) -> list[Path]:
    """Return the files of decisions that lie in these folders, or beside a visit's result."""
    places = {*folders, *(row.sidecar.parent for row in rows if row.visit and row.sidecar)}
    found = (path for place in places for path in place.glob(_PATTERN))
    return sorted(path for path in found if is_table_file(path))


def apply_decisions(files: Iterable[Path], rows: Sequence[Row]) -> Iterator[str]:
    """Paint each file's decisions into its visit, and yield a notice of each that was not used."""
    tables = {}
    for path in files:
        try:
            tables[path] = read_table(
                path, required=["key", "decision"], optional=["lesion", "time"]
            )
        except InputError as error:
            yield f"No decisions on lesions were read from {path.name}. {error}"
    sidecars = [read_sidecar(row.sidecar) for row in rows if row.visit and row.sidecar]
    for path in sorted(tables, key=lambda path: (tables[path][0]["time"], path.stat().st_mtime)):
        try:
            yield from _apply(path, tables[path], sidecars)
        except MrsegError as error:
            yield f"The decisions on lesions in {path.name} were not applied. {error}"


def _apply(path: Path, table: Table, sidecars: Sequence[Sidecar]) -> Iterator[str]:
    """Paint one file's decisions into the visit that has its lesions, and move the file there.

    It yields a notice of any lesions that the visit no longer has.
    """
    from mrseg.pipeline.corrections.decisions import paint_decisions  # scipy is slow to import

    for line in table:
        if line["decision"].lower() not in _DECISIONS:
            raise InputError(f"Line {line.line} has {line['decision']!r}. Write reject or keep.")
    for sidecar in sidecars:
        content = sidecar.content
        changes = *(content["lesion_changes"] or ()), *content["rejected_changes"]
        indices = {lesion_key(content["visit"], change): change.index for change in changes}
        if not (known := [line for line in table if line["key"] in indices]):
            continue
        decided = {indices[line["key"]]: _DECISIONS[line["decision"].lower()] for line in known}
        paint_decisions(sidecar.path, decided)
        folder = folder_for_edits(sidecar.path.parent, content["stem"])
        with explained(path), made_folder(folder):
            shutil.move(path, folder / path.name)
        if others := [line["lesion"] for line in table if line not in known]:
            yield (
                f"{path.name}: lesion(s) {', '.join(others)} have been redrawn since, so those "
                "decisions were not applied. Decide again on the present page of change."
            )
        return
    raise InputError(
        "No result here has those lesions: they were redrawn, or the visits were fitted again. "
        "Decide again on the present page of change, and remove that file."
    )
