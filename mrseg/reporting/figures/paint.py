"""Pictures of slices: the scan in grey, labels over it and the mask's edge. Needs no matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from mrseg.image.boxes import profiles, span
from mrseg.image.morphology import dilated
from mrseg.io.images.grid import voxels_of
from mrseg.reporting.colors import EDGE, EXCLUDED, INTRACRANIAL, rgb
from mrseg.reporting.figures.slices import PLANES, Plane, SmoothMask, Upright, half_level_line, take

if TYPE_CHECKING:
    from nibabel import Nifti1Image

    from mrseg.record import Record

OPACITY = 0.62
_MARGIN = 0.035  # around a stripped brain, as a share of its length
_HEAD_MARGIN = 0.11  # enough to show the skull and scalp
_SKULL_MARGIN = 0.08  # the same, where the inside of the skull is known
_BLOCKY = 4  # pixels a voxel from which voxels are drawn as the squares that they are


@dataclass(frozen=True)
class Panel:
    """A panel is the part of a plane that is shown, in mm from the slice's first voxel."""

    plane: Plane
    to_mm: NDArray[Any]  # (2, 2)
    centre: NDArray[Any]  # (across, up)
    extent: NDArray[Any]

    def size(self, scale: float) -> tuple[int, int]:
        """Return the panel's width and height in pixels, at `scale` pixels a mm."""
        width, height = np.maximum(1, self.extent * scale + 1e-6).astype(int)
        return int(width), int(height)

    def show(self, pixels: NDArray[Any], scale: float, *, smooth: bool = True) -> Image.Image:
        """Return the part of a uint8 slice (up, across[, colour]) in view, in true proportions."""
        smooth = smooth and scale * np.diag(self.to_mm).min() < _BLOCKY
        method = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
        return self._resampled(pixels, scale, method)

    def contour(self, surface: SmoothMask, index: int, scale: float) -> Image.Image:
        """Return the line in which a slice cuts a surface, as a mask to paint through."""
        axes = [self.plane.across, self.plane.up]
        to_mm = self.to_mm / surface.steps[axes]
        coarse = Panel(self.plane, to_mm, self.centre + to_mm @ surface.origin[axes], self.extent)
        section = surface.section(self.plane, index)
        field = coarse._resampled(section, scale, Image.Resampling.BILINEAR)
        return half_level_line(np.asarray(field))

    def _resampled(
        self, pixels: NDArray[Any], scale: float, method: Image.Resampling
    ) -> Image.Image:
        """Return a slice's pixels resampled to the panel, at `scale` pixels a mm."""
        width, height = self.size(scale)
        to_voxels = np.linalg.inv(self.to_mm)
        linear = to_voxels * (1 / scale, -1 / scale)
        start = to_voxels @ self.centre + 0.5 - linear @ (width / 2, height / 2)
        return Image.fromarray(np.ascontiguousarray(pixels)).transform(
            (width, height),
            Image.Transform.AFFINE,
            np.column_stack([linear, start]).ravel().tolist(),
            method,
        )


class Scene:
    """A scene holds labels and the scan beneath them, turned upright and framed on the mask."""

    def __init__(
        self,
        anatomy: Upright,
        *,
        labels: NDArray[Any],
        colors: Sequence[str],
        mask: NDArray[Any],
        scan: NDArray[Any] | None,
        intracranial: Nifti1Image | None = None,
    ) -> None:
        self.anatomy = anatomy
        self.labels = anatomy.turn(labels)
        self.mask = anatomy.turn(mask)
        self.scan = None if scan is None else anatomy.turn(scan)
        self.profiles = profiles(self.mask)
        self.spans = np.array([span(profile) for profile in self.profiles])
        self._skull = None if intracranial is None else SmoothMask(intracranial, anatomy)
        self._palette = np.array([rgb(color) for color in (EXCLUDED, *colors)], dtype=np.float32)
        self.window, self._has_head = self._survey()

    @classmethod
    def of(cls, record: Record) -> Scene:
        """Return the scene of a result's labels over its scan, or else over its corrected scan."""
        scan = record.scan if record.scan is not None else next(iter(record.corrected), None)
        return cls(
            Upright.of(record),
            labels=voxels_of(record.labels),
            colors=[entry.color for entry in record.classes],
            mask=voxels_of(record.mask),
            scan=None if scan is None else voxels_of(scan),
            intracranial=record.intracranial,
        )

    def over(self, scan: NDArray[Any]) -> Scene:
        """Return a scene with the same labels and frames over another scan of the same grid."""
        other = copy(self)
        other.scan = self.anatomy.turn(scan)
        other.window, _ = other._survey()
        return other

    @property
    def planes(self) -> tuple[Plane, ...]:
        """Return the three anatomical planes, or only its own plane for a single slice."""
        flat = [
            plane
            for plane in PLANES
            if self.spans[plane.through, 0] == self.spans[plane.through, 1]
        ]
        return tuple(flat[:1]) or PLANES

    def frame(self, plane: Plane) -> Panel:
        """Return the panel that shows the whole brain in this plane, and any skull around it."""
        spans, margin = self.spans, _HEAD_MARGIN if self._has_head else _MARGIN
        if self._skull:
            both = np.hstack([spans, self._skull.spans])
            spans, margin = np.c_[both.min(axis=1), both.max(axis=1)], _SKULL_MARGIN
        lengths = spans[:, 1] - spans[:, 0] + 1
        shown = [axis for axis in range(3) if len(self.planes) > 1 or axis != plane.through]
        margin *= (lengths * self.anatomy.zooms)[shown].max()
        axes = [plane.across, plane.up]
        to_mm = self.anatomy.in_plane(plane)
        centre = to_mm @ spans[axes].mean(axis=1)
        return Panel(plane, to_mm, centre, np.abs(to_mm) @ lengths[axes] + 2 * margin)

    def slice_at(self, plane: Plane, share: float) -> int:
        """Return the index of the slice below which this share of the mask lies."""
        cumulative = np.cumsum(self.profiles[plane.through])
        return int(np.searchsorted(cumulative, share * cumulative[-1]))

    def grey(self, plane: Plane, index: int) -> NDArray[Any]:
        """Return a slice of the scan as grey values from 0 to 255."""
        if self.scan is None:
            return np.zeros(take(self.labels, plane, index).shape, dtype=np.float32)
        low, high = self.window
        values = take(self.scan, plane, index).astype(np.float64)
        values = np.nan_to_num(np.clip(values, low, high), nan=low)
        return ((values - low) * (255 / (high - low))).astype(np.float32)

    def picture(self, frame: Panel, index: int, scale: float, *, opacity: float) -> Image.Image:
        """Draw one slice with its labels and outlines, or the scan alone at an opacity of 0."""
        grey = self.grey(frame.plane, index)
        if opacity == 0:
            return frame.show(grey.astype(np.uint8), scale).convert("RGB")
        labels = take(self.labels, frame.plane, index)
        inside = take(self.mask, frame.plane, index) != 0
        excluded = inside & (labels == 0)
        opacity = 1 if self.scan is None else opacity
        weight = np.float32(opacity) * (inside | (labels != 0))
        weight[excluded] = min(1, 1.5 * opacity)
        colours = self._palette.take(labels.astype(np.intp), axis=0, mode="clip")
        picture = frame.show(tint(grey, colours, weight), scale)
        if self._skull:
            picture.paste(rgb(INTRACRANIAL), mask=frame.contour(self._skull, index, scale))
        picture.paste(rgb(EDGE), mask=_outline(frame, inside, scale))
        return picture

    def _survey(self) -> tuple[tuple[float, float], bool]:
        """Return the intensities to show as black and white, and whether there is a whole head."""
        if self.scan is None:
            return (0.0, 1.0), False
        lattice = tuple(
            slice(first, last + 1, max(1, (last - first) // 32)) for first, last in self.spans
        )
        values = self.scan[lattice].astype(np.float64)
        finite, inside = np.isfinite(values), self.mask[lattice] != 0
        brain, around = values[finite & inside], values[finite & ~inside]
        if not len(brain):
            return (0.0, 1.0), False
        low, high = np.percentile(brain, (0.5, 99))
        reach = high - low or abs(high) or 1.0
        # Black is zero where that is near, as radiologists expect, and not the darkest tissue.
        low = 0.0 if 0 <= low < 2 * reach else low - 0.1 * reach
        high += 0.15 * (high - low) or reach
        lit = np.count_nonzero(around > low + 0.2 * (high - low))
        return (float(low), float(high)), bool(lit > 0.05 * len(around))


def tint(grey: NDArray[Any], colours: NDArray[Any], weight: NDArray[Any]) -> NDArray[Any]:
    """Return a grey slice with colours (..., 3) laid over it, each with the opacity `weight`."""
    grey = grey[..., None]
    return (grey + weight[..., None] * (colours - grey) + 0.5).astype(np.uint8)


def _outline(frame: Panel, inside: NDArray[Any], scale: float) -> Image.Image:
    """Return a mask of the pixels just outside a region, for a line that hides none of it."""
    region = np.asarray(frame.show(inside * np.uint8(255), scale)) > 127
    return Image.fromarray(dilated(region[None])[0] & ~region)
