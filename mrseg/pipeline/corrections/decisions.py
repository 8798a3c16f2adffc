"""This module paints a reviewer's decisions on changed lesions into a visit's image of changes.

From there on they are an edit like any other, which `stored.py` measures.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mrseg.errors import InputError
from mrseg.io.atomic import explained, write_bytes
from mrseg.io.encode import gzip_chunks, nifti_chunks
from mrseg.io.images.geometry import grid_of
from mrseg.io.results import edits, loading
from mrseg.io.results.edits import CHANGE_LABELS
from mrseg.io.results.sidecar import read_sidecar
from mrseg.measures.edits import owners_of
from mrseg.pipeline.corrections.stored import UNMEASURED_CHANGES
from mrseg.record import CHANGE_CODES


def paint_decisions(path: Path, is_rejected: Mapping[int, bool]) -> None:
    """Erase the lesions that are rejected, by their index, and put back those that no longer are.

    A lesion comes back as it was fitted. `path` is the result's sidecar. Raises InputError, and
    changes nothing, if that cannot be done.
    """
    sidecar = read_sidecar(path)
    file, record = sidecar.files[CHANGE_LABELS], loading.record_of(sidecar)
    if CHANGE_LABELS not in sidecar.seals or UNMEASURED_CHANGES in record.warnings:
        raise InputError("It is the result of an earlier release. Redo it with --overwrite.")
    archived = edits.read_archive(sidecar)[CHANGE_LABELS]
    fitted, present = (
        edits.edited_voxels(data, archived, CHANGE_LABELS, file.name)[0]
        for data in (archived, edits.content_of(file))
    )
    grid, rows = grid_of(record.labels), [*(record.lesion_changes or ()), *record.rejected_changes]
    was, now = (owners_of(labels, rows, grid.affine) for labels in (fitted, present))
    painted = present.astype(np.uint8)
    for number, row in enumerate(rows, 1):
        if is_rejected.get(row.index):
            painted[now == number] = 0
        elif row.index in is_rejected and not (now == number).any():
            painted[was == number] = CHANGE_CODES[row.kind]
    with explained(file):
        write_bytes(b"".join(gzip_chunks(nifti_chunks(grid.image(painted)))), file)
