"""The report's views of each scan, each with and without labels, and where they are kept."""

from __future__ import annotations

import hashlib
import io
import os
import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from PIL import ImageDraw, ImageFont, ImageOps

from mrseg.io.atomic import explained, write_bytes
from mrseg.warning_codes import sides_are_known

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence

    from PIL.Image import Image

    from mrseg.record import Record
    from mrseg.reporting.figures.mosaic import Cut, Mosaic

PREVIEW_FOLDER = "report_files"
_LAYERS = ("scan", "labels")
_WIDTH, _HEIGHT = 1280, 1000  # room to zoom on a laptop, at about 0.25 MB a picture
# A scan's name and a view's. The whole brain's view has none.
_PICTURE = re.compile(r"([^_]+)(?:_([a-z0-9-]+))?_labels\.jpg")


def preview_name(scan_id: str) -> str:
    """Return a name for a scan's pictures that is safe in a URL and on any file system."""
    digest = hashlib.sha256(scan_id.encode("utf-8", "surrogatepass")).hexdigest()[:16]
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', scan_id)[:40].strip('-')}-{digest}".lstrip("-")


def has_preview(
    folder: str | os.PathLike[str],
    scan_id: str,
    *,
    newer_than: str | os.PathLike[str] | None = None,
) -> bool:
    """Return whether a scan's pictures are complete, and not older than the file `newer_than`."""
    try:
        written = min(path.stat().st_mtime_ns for path in _paths(folder, scan_id, ""))
        return newer_than is None or written >= os.stat(newer_than).st_mtime_ns
    except OSError:
        return False


def stored_views(folder: Path) -> dict[str, list[str]]:
    """Return, by `preview_name`, the names of the views whose pictures are in the folder."""
    views = defaultdict(list)
    for path in (folder / PREVIEW_FOLDER).glob("*.jpg"):
        if found := _PICTURE.fullmatch(path.name):
            views[found[1]].append(found[2] or "")
    return {name: sorted(found) for name, found in views.items() if "" in found}


def remove_previews(folder: str | os.PathLike[str], scan_id: str) -> None:
    """Remove all of the report's pictures of one scan."""
    for picture in Path(folder, PREVIEW_FOLDER).glob(f"{preview_name(scan_id)}_*.jpg"):
        picture.unlink(missing_ok=True)


def write_preview(record: Record, folder: str | os.PathLike[str], scan_id: str) -> None:
    """Draw a result for the report that `write_report` writes into the same folder."""
    with explained(Path(folder)):
        remove_previews(folder, scan_id)
    known = sides_are_known(record.warning_codes)
    for view, caption, mosaic, draw, opacity in _views(record):
        for path, shown in zip(_paths(folder, scan_id, view), (0, opacity), strict=True):
            picture = mosaic.compose(partial(draw, scale=mosaic.scale, opacity=shown))
            if view != "hippocampi":  # each of its slices names its own edges
                picture = mosaic.with_sides(picture, known=known)
            file = io.BytesIO()
            _captioned(picture, caption).save(
                file, "JPEG", quality=80, subsampling=0 if shown else 2
            )
            write_bytes(file.getvalue(), path)


def _views(record: Record) -> Iterator[tuple[str, str, Mosaic, Callable[..., Image], float]]:
    """Yield each view's name, caption, layout, the function that draws a slice, and its opacity."""
    from mrseg.reporting.figures.details import details_of
    from mrseg.reporting.figures.hippocampi import hippocampi
    from mrseg.reporting.figures.mosaic import arrange, cuts_through
    from mrseg.reporting.figures.paint import OPACITY, Scene
    from mrseg.reporting.figures.slices import SAGITTAL

    scene, fit = Scene.of(record), partial(arrange, width=_WIDTH, max_height=_HEIGHT)
    details = details_of(record, scene)
    for detail in (*details, *hippocampi(details, record)):
        name = re.sub(r"[^a-z0-9]+", "-", detail.name.lower())
        yield name, detail.caption, fit(_folded(detail.cuts)), detail.picture, 1

    def whole(cut: Cut, scale: float, opacity: float) -> Image:
        """Draw one slice of the whole brain, with the tissues' labels at this opacity."""
        return scene.picture(cut.frame, cut.index, scale, opacity=opacity)

    rows = [cuts_through(scene, plane, 3 if plane is SAGITTAL else 4) for plane in scene.planes]
    yield "", "", fit(rows), whole, OPACITY


def _captioned(picture: Image, caption: str) -> Image:
    """Return the picture with the caption above it, or as it is if there is no caption."""
    if caption:
        picture = ImageOps.expand(picture, (0, 36, 0, 0))
        ImageDraw.Draw(picture).text((24, 4), caption, font=ImageFont.load_default(22))
    return picture


def _folded(cuts: Sequence[Cut]) -> list[Sequence[Cut]]:
    """Return the slices in one row, or in two if there are more than three."""
    return [cuts] if len(cuts) <= 3 else [cuts[: -(len(cuts) // 2)], cuts[-(len(cuts) // 2) :]]


def _paths(folder: str | os.PathLike[str], scan_id: str, view: str) -> list[Path]:
    """Return the files of one view of a scan: the picture without labels, and that with them."""
    name = f"{preview_name(scan_id)}_{view}".rstrip("_")
    return [Path(folder, PREVIEW_FOLDER, f"{name}_{layer}.jpg") for layer in _LAYERS]
