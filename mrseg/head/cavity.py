"""The intracranial volume, from the skull and the scalp alone.

The head's warp follows the brain, and drags the skull along when the brain shrinks. So the atlas's
skull, scalp and air are registered to the scan once more, without anything that lies inside them.
They give the cavity's size. Its shape, which is only drawn, is the head's warp's.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import INTRACRANIAL, Atlas, HeadClass
from mrseg.head.appearance import BLANK_VALUE, MISSING_VALUE
from mrseg.head.brain_mask import Posteriors
from mrseg.head.fit import Head
from mrseg.head.model import centre_of, scaling
from mrseg.head.view import View
from mrseg.image.lattice import Array, Field
from mrseg.record import Stage
from mrseg.registration.affine import Affine
from mrseg.registration.elastic import Elastic, Stiffness
from mrseg.registration.likelihoods import Regression
from mrseg.registration.model import register
from mrseg.registration.warp import Warp

# Beyond the inner table. Any nearer, the brain would blur into it; the far end is past the skin.
SHELL_MM = 3, 22
SPACING = 5.3  # mm, of the shell's points; finer ones cost time, and coarser ones scatter more
# Roots are cut off at these parts of WM's and of the scalp's. With more, suppressing the fat would
# move the scalp, and a brain that outshines it, as in FLAIR, would push the shell away.
OF_WM, OF_SCALP = 0.8, 1.2
# The shell starts so much larger than the head's warp, which shrinks with the brain. From inside,
# it can take the fluid for bone and the marrow for scalp.
START_SCALE = 1.04
STIFFNESS = Stiffness(5, 1000, detail=30)  # a softer skull would take the marrow for the scalp
BLUR_MM = 1  # with less, the thin outer table counts in one contrast and not in another
TOLERANCE = 1e-5
NEAR_MM = 4  # how far the shell's points may yet move towards a cut
# A patch of skull and scalp of which more is blank was removed. Less may be bone, or a thin scalp.
PATCH_MM, MOST_BLANK = 10, 0.35
DURA_MM = 0.6  # the atlas's cavity ends with the fluid, and the intracranial volume at the bone
OFFSETS = np.arange(-4, 9)  # mm from the head's warp; a skull further off is a failed fit
# A scalp is seen if this share of these depths is so bright, relative to WM. Suppressed fat must
# pass, and the noise around a stripped brain must not.
SCALP_MM, VISIBLE, LEAST_SCALP = (-16, -6), 0.12, 0.25


@dataclass(frozen=True, eq=False)
class Cavity:
    volume_ml: float
    unseen: float  # the share of it that lies outside the scan
    unseen_tissue_ml: float  # the atlas's GM and WM in that part
    depth: Field  # mm inside it; coarse, in the scan's space
    stages: Mapping[str, Stage]

    @property
    def mask(self) -> Field:
        return self.depth.like(self.depth.data > 0)

    @property
    def within_dura(self) -> Array:
        """The fraction of each coarse voxel."""
        return _inside(self.depth.data - DURA_MM, self.depth)


def find_cavity(head: Head, atlas: Atlas, found: Posteriors) -> Cavity | None:
    """None if the scan shows no skull."""
    if head.stripped or not _shows_scalp(head, atlas):
        return None
    volume_ml, stages = _fit_skull(head, atlas)

    grid = head.warp.displacement
    places = head.warp.places(grid).reshape(3, -1)
    depth, voxel_ml = atlas.depth().at(places), abs(np.linalg.det(grid.affine)) / 1000
    sizes = [_inside(depth + offset, grid).sum() * voxel_ml for offset in OFFSETS]
    if not sizes[0] < volume_ml < sizes[-1]:
        return None
    offset = float(np.interp(volume_ml, sizes, OFFSETS))
    inside = _inside(depth + offset, grid)
    held = np.flatnonzero(inside)
    unseen = held[~head.view.scanned(grid.points()[:, held])]
    tissue = atlas.head().at(places[:, unseen])[[HeadClass.GM, HeadClass.WM]]
    return Cavity(
        volume_ml=volume_ml,
        unseen=float(inside[unseen].sum() / inside.sum()),
        unseen_tissue_ml=float(tissue.sum() * voxel_ml),
        depth=found.brain.like(found.depth + offset),
        stages=stages,
    )


def _fit_skull(head: Head, atlas: Atlas) -> tuple[float, dict[str, Stage]]:
    """The volume in mL. The atlas's points stay and the scan moves, so none is ever the brain's."""
    shell, roots, means = _shell(atlas), head.view.roots, head.appearance.means
    brightest = min(OF_WM * means[HeadClass.WM], OF_SCALP * means[HeadClass.SOFT_TISSUE])
    image = roots.like(np.clip(roots.data / np.float32(brightest), 0, 1)).blurred(BLUR_MM)

    def seen(warp: Warp) -> tuple[Field, Regression]:
        usable = _usable(head.view, shell, warp)
        constant = np.ones((np.count_nonzero(usable), 1))
        return shell.where.unmasked(usable), Regression(image, shell.priors[usable], constant)

    warp = Warp.linear(np.linalg.inv(head.warp.affine @ scaling(atlas, START_SCALE)))
    where, likelihood = seen(warp)
    warp, affine = register(Affine(where.points(where.data), warp), likelihood, TOLERANCE)
    where, likelihood = seen(warp)
    warp, elastic = register(Elastic(where, warp, STIFFNESS), likelihood, TOLERANCE)
    volume_ml = float(np.sum(warp.jacobian().data * shell.cavity_ml, dtype=float))
    return volume_ml, {"skull: affine": affine, "skull: warp": elastic}


def _usable(view: View, shell: _Shell, warp: Warp) -> Array:
    """Which of the shell's points lie clear of the scan's cuts, and of a face that was removed."""
    places = warp.to_atlas(shell.where.points(shell.where.data))
    solid = 1 - shell.priors[:, 1]
    layers = shell.where.unmasked(np.stack([solid * (view.read(places) == BLANK_VALUE), solid]))
    blank, total = layers.blurred(PATCH_MM).data[:, shell.where.data]
    usable = blank < MOST_BLANK * total
    for step in NEAR_MM * np.vstack([np.eye(3), -np.eye(3)]):
        usable &= view.read(places + step[:, None]) != MISSING_VALUE
    return usable


class _Shell(NamedTuple):
    where: Field
    priors: Array  # (n, 2), of lying within the outer table, and of air; the rest is scalp
    cavity_ml: Array  # in each voxel of the grid


@cache
def _shell(atlas: Atlas) -> _Shell:
    depths = atlas.depth()
    grid = depths.lattice(SPACING, centre_of(atlas), depths.points(depths.data > -SHELL_MM[1]))
    depth, priors = depths.onto(grid), atlas.head().onto(grid)
    where = (depth < -SHELL_MM[0]) & (depth > -SHELL_MM[1])
    within = priors[HeadClass.SKULL] + priors[INTRACRANIAL].sum(axis=0)
    return _Shell(
        grid.like(where),
        np.column_stack([within[where], priors[HeadClass.AIR][where]]),
        _inside(depth + DURA_MM, grid) * abs(np.linalg.det(grid.affine)) / 1000,
    )


def _inside(depth: Array, grid: Field) -> Array:
    """The fraction of each voxel that lies above the depth 0."""
    return np.clip(depth / np.float32(grid.zooms.mean()) + 0.5, 0, 1)


def _shows_scalp(head: Head, atlas: Atlas) -> bool:
    depth = atlas.depth()
    zone = (depth.data > SCALP_MM[0]) & (depth.data < SCALP_MM[1])
    scalp, brain = (
        head.view.under(head.warp.affine, depth.points(z)) for z in (zone, depth.data > 0)
    )
    least = np.sqrt(VISIBLE) * head.appearance.means[HeadClass.WM]
    return bool(np.mean(scalp > least) > LEAST_SCALP * np.mean(brain >= 0))
