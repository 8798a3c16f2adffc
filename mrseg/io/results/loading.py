"""Open saved results again."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from mrseg.errors import InputError
from mrseg.io.results.names import SIDECAR_ENDING
from mrseg.io.results.sidecar import ForeignSidecarError, find_sidecars, read_sidecar
from mrseg.record import Record


def load_records(folder: str | os.PathLike[str]) -> list[Record]:
    """The finished results in a folder and below it, or the one of a given sidecar."""
    path = Path(folder)
    if path.is_file() and path.name.endswith(SIDECAR_ENDING):
        return [load_record(path)]
    if not path.is_dir():
        raise InputError(f"{path} is not a folder. Give the one that the results were saved in.")
    records = []
    for sidecar in find_sidecars(path):
        with suppress(ForeignSidecarError):
            records.append(load_record(sidecar))
    return records


def load_record(sidecar_path: Path) -> Record:
    from mrseg.io.results.packed_mask import unpack
    from mrseg.io.results.saved_images import open_images

    sidecar = read_sidecar(sidecar_path)
    packed = sidecar.packed_intracranial
    intracranial = None if packed is None else unpack(packed, sidecar.path)
    return Record(**sidecar.content, **open_images(sidecar), intracranial=intracranial)
