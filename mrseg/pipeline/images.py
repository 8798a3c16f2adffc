"""This module puts values at the brain's voxels back into images on the input's grid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from nibabel import Nifti1Image

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.io.images.deferred import Deferred
from mrseg.pipeline.prepare import Prepared
from mrseg.pipeline.read import Origin

# Maps are rounded to multiples of this. They then add up to exactly 1, and compress far better.
MAP_STEP = 2.0**-12
_CHUNK = 65536


@dataclass(frozen=True, eq=False)
class Canvas:
    """A canvas turns values at the brain's voxels into NIfTI images on the first input's grid."""

    origin: Origin
    region: Region
    lean: bool = False  # maps are laid out only while they are used, and so one at a time

    def image(self, values: Array, *, whole: bool = False, outside: float = 0) -> Nifti1Image:
        """Return an image of a value for each labelled voxel, or for each of the `whole` mask.

        All other voxels have the value `outside`.
        """
        frame, grid, box = self.origin.frame, self.origin.first.grid, self.region.box
        where = self.region.whole if whole else self.region.mask

        def laid_out() -> Array:
            """Return the image's whole array, with its axes in the file's order."""
            array, view = frame.blank(values.dtype.type)
            if outside:
                array.fill(outside)
            view[box][where] = values
            return array

        if self.lean and values.dtype.kind == "f" and not grid.flat:
            return grid.image(cast(Array, Deferred(grid.shape, values.dtype, laid_out)))
        return grid.image(laid_out())

    def mask(self) -> Nifti1Image:
        """Return the brain's mask as an image, with any excluded voxels."""
        return self.image(np.ones(1, np.uint8), whole=True)

    def to_exclude(self, outline: Field) -> Nifti1Image:
        """Return a mask for --exclude: where `outline` is over 0.5, and what is excluded now."""
        array, view = self.origin.frame.blank(np.uint8)
        view[:] = outline.padded(1).onto(self.origin.grid) > 0.5
        if self.region.excluded is not None:
            view[self.region.box] |= self.region.excluded
        return self.origin.first.grid.image(array)

    def maps(self, names: tuple[str, ...], rows: Array) -> dict[str, Nifti1Image]:
        """Return an image of each row of (classes, n) values, by the name of its class."""
        return {name: self.image(row) for name, row in zip(names, rows, strict=True)}


def corrected_channels(prepared: Prepared, bias: Array | None) -> Iterator[Array]:
    """Yield each channel without its bias field, in its own unit, at the whole mask's voxels.

    Without a `bias` field, nothing is yielded.
    """
    if bias is not None:
        for channel, field in zip(prepared.channels, bias, strict=True):
            row = channel.raw - np.float32(channel.offset)
            row /= field
            row += channel.offset
            row[np.isnan(row)] = 0
            yield row


def most_likely(posteriors: Array) -> Array:
    """Return the number, from 1, of each voxel's likeliest class in (classes, n) posteriors.

    This is argmax + 1, but several times faster than numpy's along so short an axis.
    """
    labels = np.ones(posteriors.shape[1], np.uint8)
    for start in range(0, len(labels), _CHUNK):
        own, (best, *others) = labels[start : start + _CHUNK], posteriors[:, start : start + _CHUNK]
        for number, posterior in enumerate(others, 2):
            np.maximum(own, (posterior > best) * np.uint8(number), out=own)
            best = np.maximum(best, posterior)
    return labels


def rounded(fractions: Array) -> Array:
    """Return (classes, n) fractions as multiples of MAP_STEP that still add up to exactly 1.

    The running sum over the classes is rounded, so that no class gains on average.
    """
    fractions = fractions.copy()
    for start in range(0, fractions.shape[1], _CHUNK):
        part = fractions[:, start : start + _CHUNK]
        running, before = np.zeros_like(part[0]), np.zeros_like(part[0])
        for fraction in part[:-1]:
            running += fraction
            upto = np.minimum(np.rint(running / MAP_STEP) * MAP_STEP, 1)
            fraction[:], before = upto - before, upto
        part[-1] = 1 - before
    return fractions
