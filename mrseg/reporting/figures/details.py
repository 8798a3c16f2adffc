"""Structures, lesions and channels as outlines on the bare scan, in the slices that show them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from mrseg.image.boxes import span
from mrseg.image.morphology import dilated
from mrseg.io.images.grid import voxels_of
from mrseg.measures.rows import mean_thickness
from mrseg.qa.measures import DEFECTS
from mrseg.qa.twins import is_outlined
from mrseg.record import LESION
from mrseg.reporting.colors import EDGE, EXCLUDED, outline_color, rgb
from mrseg.reporting.figures.cortex import CortexPictures
from mrseg.reporting.figures.mosaic import Cut, Mosaic, cuts_through, key_cut
from mrseg.reporting.figures.paint import Panel, Scene
from mrseg.reporting.figures.slices import AXIAL, CORONAL, SAGITTAL, take

if TYPE_CHECKING:
    from mrseg.record import Record, Structure

# Each slice is the one with most of a structure. Together they meet every kind.
_LANDMARKS = (
    (AXIAL, "Thalamus"),
    (AXIAL, "Amygdala"),
    (CORONAL, "Accumbens"),
    (CORONAL, "Left-Hippocampus"),
    (SAGITTAL, "Left-Hippocampus"),
    (SAGITTAL, "4th-Ventricle"),
)
_CLOSE_UP_MM = 112.0
_DIMMED = [round(0.75 * grey) for grey in range(256)] * 3  # so that pale lines show on WM
_LESION_SLICES = 5
_APART_MM = 6  # nearer slices would show the same lesions again


@dataclass(frozen=True)
class Detail:
    """A detail is a set of regions to outline, with a row of slices through them."""

    name: str
    caption: str
    scene: Scene
    regions: NDArray[Any]  # in the scene's order of axes
    colors: dict[int, str]  # of the regions that are outlined
    cuts: Sequence[Cut]
    around: bool  # the line lies outside a region, so that it hides nothing of a small one
    dimmed: bool = False
    painter: Callable[[Cut, float, float], Image.Image] | None = None  # in place of outlines

    def picture(self, cut: Cut, scale: float, *, opacity: float = 1) -> Image.Image:
        """Draw one slice of the scan with the regions' outlines at this opacity."""
        if self.painter:
            return self.painter(cut, scale, opacity)
        bare = self.scene.picture(cut.frame, cut.index, scale, opacity=0)
        bare = bare.point(_DIMMED) if self.dimmed else bare
        if opacity == 0:
            return bare
        regions, picture = take(self.regions, cut.frame.plane, cut.index), bare.copy()
        for code in np.unique(regions):
            if code in self.colors:
                inside = cut.frame.show((regions == code) * np.uint8(255), scale)
                _draw_rim(picture, inside, self.colors[code], around=self.around)
        return picture if opacity == 1 else Image.blend(bare, picture, opacity)

    def compose(self, mosaic: Mosaic, *, opacity: float = 1) -> Image.Image:
        """Draw all the slices of a mosaic, with the outlines, as one picture."""
        return mosaic.compose(lambda cut: self.picture(cut, mosaic.scale, opacity=opacity))


def details_of(record: Record, scene: Scene) -> list[Detail]:
    """Return a detail for each thing that a result has beyond tissues, such as lesions."""
    details = []
    if record.unexplained is not None:
        details.append(_unexplained(voxels_of(record.unexplained), scene))
    if record.structures is not None:
        details.append(_structures(voxels_of(record.structures), record.structure_table, scene))
    if record.parcels is not None:
        details += _cortex(record, scene)
    if record.lesions is not None and LESION in record.names:
        details.append(_lesions(record, scene))
    return details + [_channel(record, scene, n) for n in range(1, len(record.corrected))]


def _channel(record: Record, scene: Scene, number: int) -> Detail:
    """Return the detail of a further channel, with WM's edge to show how well it is aligned."""
    cuts = [key_cut(scene, plane) for plane in scene.planes]
    excluded = (scene.mask != 0) & (scene.labels == 0)
    plane = scene.planes[0]
    if (counts := excluded.sum(axis=(plane.across, plane.up))).any():
        cuts.append(Cut(scene.frame(plane), int(counts.argmax())))
    white = [entry.index for entry in record.classes if entry.name == "WM"]
    regions = np.where(excluded, np.uint8(2), np.isin(scene.labels, white))
    caption = f"Channel {number + 1} ({record.contrasts[number]}) within the mask, with WM's edge"
    if counts.any():
        caption += " and what was excluded"
    over = scene.over(voxels_of(record.corrected[number]))
    colors = {1: EDGE, 2: EXCLUDED}
    return Detail(f"channel {number + 1}", caption, over, regions, colors, cuts, around=True)


def _structures(labels: NDArray[Any], table: Sequence[Structure], scene: Scene) -> Detail:
    """Return the detail of the structures, in close views of the slices that have most of them."""
    regions = scene.anatomy.turn(labels)
    colors = {entry.index: outline_color(entry) for entry in table if is_outlined(entry.name)}
    # Every other millimetre is enough to choose slices by.
    steps = np.maximum(1, (2 / scene.anatomy.zooms).astype(int))
    coarse = np.ascontiguousarray(regions[:: steps[0], :: steps[1], :: steps[2]])
    cuts = []
    for plane, landmark in _LANDMARKS:
        marked = np.isin(coarse, [entry.index for entry in table if landmark in entry.name])
        counts = marked.sum(axis=(plane.across, plane.up))
        if plane in scene.planes and counts.any():
            index = int(steps[plane.through] * counts.argmax())
            outlined = np.isin(take(regions, plane, index), list(colors))
            cuts.append(Cut(_close_up(scene.frame(plane), outlined), index))
    cuts = cuts or [key_cut(scene, plane) for plane in scene.planes]
    caption = "Structures, with their volumes in mL (left, right)"
    return Detail("structures", caption, scene, regions, colors, cuts, around=False, dimmed=True)


def _cortex(record: Record, scene: Scene) -> Iterator[Detail]:
    """Yield the detail of the parcels, and those of any surfaces and thickness."""
    pictures = CortexPictures(record, scene)
    parcels = Detail(
        "parcels", "Cortical parcels", scene, pictures.regions, {}, pictures.slices(), around=False
    )
    yield replace(parcels, painter=pictures.parcels)
    if record.surfaces:
        caption = "The white surface (yellow) and the pial surface (red), with "
        caption += f"{record.quality.get(DEFECTS)} defects mended"
        cuts = pictures.slices(for_surfaces=True)
        yield replace(
            parcels, name="surfaces", caption=caption, cuts=cuts, painter=pictures.surfaces
        )
    if record.thickness is not None and (mean := mean_thickness(record.parcel_table)):
        caption, cuts = f"Cortical thickness, {mean:.2f} mm on average", pictures.views()
        yield replace(
            parcels, name="thickness", caption=caption, cuts=cuts, painter=pictures.thickness
        )


def _close_up(frame: Panel, shown: NDArray[Any]) -> Panel:
    """Return the frame narrowed to a square around the pixels that are set in `shown`."""
    ends = np.array([span(np.asarray(shown.any(axis=axis))) for axis in (0, 1)])
    return replace(frame, centre=frame.to_mm @ ends.mean(axis=1), extent=np.full(2, _CLOSE_UP_MM))


def _lesions(record: Record, scene: Scene) -> Detail:
    """Return the detail of the lesions, on the FLAIR if any, in the slices that have most."""
    entry = record.classes[record.names.index(LESION)]
    channel = record.contrasts.index("FLAIR") if "FLAIR" in record.contrasts else 0
    if 0 < channel < len(record.corrected):
        scene = scene.over(voxels_of(record.corrected[channel]))
    else:
        channel = 0
    # Thick slices are sharp only in their own plane.
    zooms = scene.anatomy.zooms
    plane = max(scene.planes, key=lambda plane: round(zooms[plane.through] / zooms.min()))
    counts = (scene.labels == entry.index).sum(axis=(plane.across, plane.up))
    indices = _fullest(counts, _APART_MM / zooms[plane.through])
    cuts = [Cut(scene.frame(plane), index) for index in indices]
    contrast, count = record.contrasts[channel], len(record.lesions or ())
    caption = f"Lesions ({count}) on the {contrast}, in the slices that have most"
    if not cuts:
        caption = f"The {contrast}, in which no lesion was found"
        cuts = cuts_through(scene, plane, _LESION_SLICES)
    colors = {entry.index: entry.color}
    return Detail("lesions", caption, scene, scene.labels, colors, cuts, around=True)


def _unexplained(mask: NDArray[Any], scene: Scene) -> Detail:
    """Return the detail of the region that no tissue explains, in its largest slices."""
    region = scene.anatomy.turn(mask)
    cuts = [
        Cut(scene.frame(plane), int(region.sum(axis=(plane.across, plane.up)).argmax()))
        for plane in scene.planes
    ]
    caption = "The region that no healthy tissue explains"
    return Detail("unexplained", caption, scene, region, {1: EXCLUDED}, cuts, around=True)


def _fullest(counts: NDArray[Any], apart: float) -> list[int]:
    """Return the indices of up to five slices with the highest counts, `apart` slices apart."""
    chosen: list[int] = []
    while counts.any() and len(chosen) < _LESION_SLICES:
        chosen.append(int(counts.argmax()))
        counts = counts * (np.abs(np.arange(len(counts)) - chosen[-1]) >= apart)
    return sorted(chosen)


def _draw_rim(picture: Image.Image, region: Image.Image, color: str, *, around: bool) -> None:
    """Draw a line two pixels wide along a region's edge, inside it or `around` it."""
    if not (box := region.getbbox()):
        return
    left, top, right, bottom = box
    inside = np.asarray(region.crop((left - 2, top - 2, right + 2, bottom + 2))) > 127
    beyond = inside if around else ~inside
    grown = dilated(dilated(beyond[None]))[0]
    picture.paste(rgb(color), (left - 2, top - 2), Image.fromarray(grown & ~beyond))
