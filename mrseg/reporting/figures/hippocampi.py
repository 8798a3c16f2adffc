"""Slices close enough to show whether an outline follows the hippocampus."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mrseg.record import Structure
from mrseg.reporting.figures.details import Detail
from mrseg.reporting.figures.mosaic import Cut
from mrseg.reporting.figures.paint import Scene
from mrseg.reporting.figures.slices import CORONAL, SAGITTAL, Plane

_ALONG = (0.8, 0.4, 0.12)  # of its volume lies behind the slices of its head, body and tail
_CAPTION = "The left hippocampus, then the right: across its head, body and tail, and along it"
_ACROSS_MM, _LENGTH_MM = 42.0, 60.0


def hippocampi(details: Sequence[Detail], table: Sequence[Structure]) -> Iterator[Detail]:
    """Yield a detail with close views of both hippocampi, if the result has structures."""
    codes = [
        each.index
        for each in sorted(table, key=lambda each: each.name)
        if "Hippocampus" in each.name
    ]
    # The border with the amygdala is the hardest. Any further outline would hide the others.
    colors = {
        each.index: each.color for each in table if each.index in codes or "Amygdala" in each.name
    }
    for detail in (each for each in details if each.name == "structures"):
        cuts = []
        for voxels in (np.argwhere(detail.regions == code) for code in codes):
            if len(voxels):
                cuts += [_cut(detail.scene, voxels, CORONAL, share, _ACROSS_MM) for share in _ALONG]
                cuts.append(_cut(detail.scene, voxels, SAGITTAL, 0.5, _LENGTH_MM))
        if cuts:
            yield replace(detail, name="hippocampi", caption=_CAPTION, colors=colors, cuts=cuts)


def _cut(scene: Scene, voxels: np.ndarray, plane: Plane, share: float, width: float) -> Cut:
    """Return a view `width` mm wide of the slice below which `share` of these voxels lie."""
    index = int(np.quantile(voxels[:, plane.through], share, method="nearest"))
    seen = voxels[voxels[:, plane.through] == index][:, [plane.across, plane.up]]
    frame = scene.frame(plane)
    centre = frame.to_mm @ (seen.min(axis=0) + seen.max(axis=0)) / 2
    return Cut(replace(frame, centre=centre, extent=np.array([width, _ACROSS_MM])), index)
