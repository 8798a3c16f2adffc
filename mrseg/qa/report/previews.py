"""The report's two pictures of each scan, with and without labels, and where they are kept."""

from __future__ import annotations

import hashlib
import io
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from mrseg.doubts import sides_are_known

if TYPE_CHECKING:
    from collections.abc import Sequence

    from mrseg.qa.figures.mosaic import Cut
    from mrseg.record import Record

PREVIEW_FOLDER = "report_files"
_LAYERS = ("scan", "labels")
_WIDTH, _HEIGHT = 1056, 900


def preview_name(scan_id: str) -> str:
    """Safe on any file system and in a URL, and different for ids that differ only in case."""
    digest = hashlib.sha256(scan_id.encode("utf-8", "surrogatepass")).hexdigest()[:16]
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', scan_id)[:40].strip('-')}-{digest}".lstrip("-")


def has_preview(
    folder: str | os.PathLike[str],
    scan_id: str,
    *,
    newer_than: str | os.PathLike[str] | None = None,
) -> bool:
    """Whether both pictures exist, and are not older than the file `newer_than`."""
    try:
        written = min(path.stat().st_mtime_ns for path in _paths(folder, scan_id))
        return newer_than is None or written >= os.stat(newer_than).st_mtime_ns
    except OSError:
        return False


def write_preview(record: Record, folder: str | os.PathLike[str], scan_id: str) -> None:
    """Draw a result for the report that `write_report` writes into the same folder."""
    import numpy as np
    from PIL import Image

    from mrseg.io.atomic import write_bytes
    from mrseg.qa.figures.details import details_of
    from mrseg.qa.figures.mosaic import arrange, cuts_through
    from mrseg.qa.figures.paint import OPACITY, Scene
    from mrseg.qa.figures.slices import SAGITTAL

    scene = Scene.of(record)
    rows = [cuts_through(scene, plane, 3 if plane is SAGITTAL else 4) for plane in scene.planes]
    mosaic = arrange(rows, width=_WIDTH, max_height=_HEIGHT)
    details = [
        (detail, arrange(_folded(detail.cuts), width=_WIDTH, max_height=2 * _HEIGHT // 3))
        for detail in details_of(record, scene)
    ]
    known = sides_are_known(record.warning_codes)

    def layer(opacity: float) -> bytes:
        picture = mosaic.compose(
            lambda cut: scene.picture(cut.frame, cut.index, mosaic.scale, opacity=opacity)
        )
        parts = [mosaic.with_sides(picture, known=known)]
        for detail, row in details:
            parts.append(row.with_sides(detail.compose(row, opacity=bool(opacity)), known=known))
        file = io.BytesIO()
        Image.fromarray(np.vstack([np.asarray(part) for part in parts])).save(
            file, "JPEG", quality=80, subsampling=0 if opacity else 2
        )
        return file.getvalue()

    for path, opacity in zip(_paths(folder, scan_id), (0, OPACITY), strict=True):
        write_bytes(layer(opacity), path)


def _folded(cuts: Sequence[Cut]) -> list[Sequence[Cut]]:
    """In two rows, if one would be crowded."""
    return [cuts] if len(cuts) <= 5 else [cuts[: len(cuts) // 2], cuts[len(cuts) // 2 :]]


def _paths(folder: str | os.PathLike[str], scan_id: str) -> list[Path]:
    name = preview_name(scan_id)
    return [Path(folder, PREVIEW_FOLDER, f"{name}_{layer}.jpg") for layer in _LAYERS]
