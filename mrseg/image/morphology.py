"""Erosion, closing and the like with round kernels in mm, as thresholds of a Gaussian blur."""

from __future__ import annotations

import numpy as np

from mrseg.image.lattice import Array, Field


def share_near(mask: Field, sigma: float) -> Array:
    """At a flat edge: 0.84 one `sigma` inside it, 0.5 on it, and 0.16 one `sigma` outside."""
    return mask.blurred(sigma).data


def closed(mask: Field, sigma: float) -> Array:
    return mask.data | (share_near(mask.like(share_near(mask, sigma) > 0.16), sigma) > 0.84)


def attached(mask: Array, seeds: Array) -> Array:
    """The connected parts of a mask that hold a fair share of the seeds."""
    from scipy import ndimage

    parts, count = ndimage.label(mask)
    held = np.bincount(parts[seeds], minlength=count + 1)
    held[0] = 0
    return (held > 0.01 * held.sum())[parts]


def largest_part(mask: Array, structure: Array | None = None) -> Array:
    """Return the largest connected part of a mask. Voxels join by faces, or by `structure`."""
    from scipy import ndimage

    parts, count = ndimage.label(mask, structure)
    return parts == np.bincount(parts[mask]).argmax() if count else mask


def regrown(core: Array, within: Array, steps: int) -> Array:
    for _ in range(steps):
        core = core | (dilated(core) & within)
    return core


def dilated(mask: Array) -> Array:
    grown = mask.copy()
    for axis in range(3):
        source, target = np.moveaxis(mask, axis, 0), np.moveaxis(grown, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return grown


def eroded(mask: Array) -> Array:
    """Return the mask less its outermost voxels. The image's own faces are no edge."""
    return ~dilated(~mask)


def rim_of(mask: Array) -> Array:
    """Return the mask's outermost voxels."""
    return mask & ~eroded(mask)


def filled(mask: Array) -> Array:
    """With holes filled slice by slice, so that those that open onto a cut face count too."""
    from scipy import ndimage

    axis = int(np.argmin(mask.shape)) if min(mask.shape) < max(mask.shape) / 2 else 0
    in_plane = ndimage.generate_binary_structure(3, 1)
    np.moveaxis(in_plane, axis, 0)[[0, 2]] = False
    return ndimage.binary_fill_holes(mask, in_plane)
