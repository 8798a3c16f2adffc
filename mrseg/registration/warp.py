"""A smooth warp of the atlas onto the scan, after the affine one, by the demons method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.image.bias import regress_bias
from mrseg.image.lattice import Array, Field, transform

LEVELS = (6.0, 20), (3.0, 8)  # voxel size in mm, and steps
FLUID = 1.5  # in voxels: how far a force spreads
ELASTIC = 0.6  # in voxels: how much the whole displacement is smoothed at each step
DAMPING = 0.3


@dataclass(frozen=True, eq=False)
class Warp:
    to_atlas: Array  # 4x4, from the scan's mm to the atlas's
    displacement: Field  # (3, ...) in the scan's mm, added before `to_atlas`

    def pull(self, source: Field, grid: Field, where: Array | None = None) -> Array:
        """An atlas field's values at the voxels of any tiling of the displacement's box."""
        moves = self.displacement.stretched(grid.shape)
        moves = moves.reshape(3, -1) if where is None else moves[:, where]
        return source.at(transform(self.to_atlas, grid.points(where) + moves))


def warp_atlas(channels: Field, inside: Field, known: Field, to_scan: Array, atlas: Atlas) -> Warp:
    """Fit the warp to the channel that shows the anatomy best.

    `channels` are 0 outside the brain, whose share of each voxel is `inside`. Voxels where `known`
    is 0, such as lesions, exert no force. What lies outside the brain is taken for CSF in both
    images, so it does not matter how much fluid the mask holds.
    """
    maps = atlas.layers("gm", "wm")
    warp = Warp(np.linalg.inv(to_scan), inside.like(np.zeros((3, 1, 1, 1), np.float32)))
    for spacing, steps in LEVELS:
        share, trust = inside.shrunk(spacing), known.shrunk(spacing).data
        tissues = maps.shrunk(spacing / 1.5)
        fits = [
            _match_intensities(channel, share, trust, warp.pull(tissues, share))
            for channel in channels.shrunk(spacing).data
        ]
        fixed, contrast, _ = max(fits, key=lambda fit: fit[2])
        moving = tissues.like(np.tensordot(contrast, tissues.data, 1))
        warp = _demons(share.like(fixed), moving, trust, warp, steps)
    return warp


def _match_intensities(
    values: Array, share: Field, trust: Array, maps: Array
) -> tuple[Array, Array, float]:
    """The scan without its shading and with CSF at 0, GM's and WM's levels, and the fit's R²."""
    full = (share.data > 0.95) & (trust > 0.95)
    if full.sum() < 100:
        full = share.data > 0
    brightness = share.like(values / np.maximum(share.data, 1e-3))
    shading, levels, explained = regress_bias(brightness, full, maps[:, full.ravel()])
    fixed = values / shading - levels[0] * share.data
    span = np.ptp([0, *levels[1:]]) + 1e-12
    contrast = (levels[1:] / span).astype(np.float32)
    fixed = np.clip(fixed / span, min(0, *contrast) - 0.1, max(0, *contrast) + 0.1)
    return fixed.astype(np.float32), contrast, explained


def _demons(fixed: Field, moving: Field, trust: Array, warp: Warp, steps: int) -> Warp:
    spacing = float(fixed.zooms.mean())
    moves = warp.displacement.stretched(fixed.shape)
    points = fixed.points()
    for _ in range(steps):
        warped = moving.at(transform(warp.to_atlas, points + moves.reshape(3, -1)))
        warped = warped.reshape(fixed.shape)
        slopes = fixed.like((fixed.data + warped) / 2).gradient()
        gap = (fixed.data - warped) * trust
        stiffness = (slopes * slopes).sum(axis=0) + (gap / spacing) ** 2
        pushes = fixed.like(np.concatenate([slopes * gap, stiffness[None]]))
        pushes = pushes.blurred(FLUID * spacing)
        moves += 3 * pushes.data[:3] / (pushes.data[3] + (DAMPING * 0.3 / spacing) ** 2)
        moves = fixed.like(moves).blurred(ELASTIC * spacing).data
    return Warp(warp.to_atlas, fixed.like(moves))
