"""A finer warp of the atlas onto the corrected scan, once the tissues are known."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.em import run_em
from mrseg.head.appearance import BLANK, MISSING
from mrseg.image.lattice import Array, transform
from mrseg.image.region import spread_sample
from mrseg.registration.elastic import Stiffness, elastic_step, unfolded
from mrseg.registration.probes import CELL, Probes
from mrseg.registration.warp import Warp
from mrseg.structures.brightness import FIRST_NUCLEUS, Brightness
from mrseg.structures.shades import Shades

# Structures are named best by a stiff warp, since their intensities do the rest. For MNI space the
# warp alone must match them, so a supple one goes on from there.
STIFF, STIFF_STEPS = Stiffness(2.5, 20), 8
SUPPLE, SUPPLE_STEPS = Stiffness(0.2, 2), 10
SHARPNESS = 2  # the atlas's blur stands for errors of the warp, which a fine one makes less of
NEAR_BRAIN, IN_BRAIN = 0.97, 0.1  # priors of lying outside it
LOST_BLUR_MM, LOST = 4, 0.1
SAMPLE = 100_000


class FineFit(NamedTuple):
    warp: Warp
    brightness: Brightness


def fine_warps(shades: Shades, posteriors: Array, warp: Warp, atlas: Atlas) -> Iterator[FineFit]:
    """The stiff fit, and then the supple one. `posteriors` (3, n) are those of CSF, GM and WM."""
    priors = atlas.brain()
    near_brain, sharp = priors.data[0] < NEAR_BRAIN, priors.data**SHARPNESS
    priors = priors.like(sharp / sharp.sum(axis=0))
    probes = Probes.of(priors, near_brain)
    sample = spread_sample(shades.region.size, SAMPLE)
    brightness = Brightness.of(shades.bins[sample], posteriors[:, sample])
    in_brain = priors.like(priors.data[0]).shrunk(probes.controls.zooms[0]).data < 0.5
    fit = FineFit(warp.after(atlas.to_mni(), in_brain), brightness)
    # Brain that the mask or the padding leaves out must not squeeze the atlas into the rest.
    blank = shades.bins_at(transform(fit.warp.affine, probes.bent(fit.warp))) == BLANK
    lost = np.zeros(priors.shape, np.float32)
    lost.ravel()[probes.index] = blank & (probes.maps[0, 0] < IN_BRAIN)
    unseen = np.flatnonzero(priors.like(lost).blurred(LOST_BLUR_MM).data.take(probes.index) > LOST)
    for stiffness, steps in (STIFF, STIFF_STEPS), (SUPPLE, SUPPLE_STEPS):
        model = _FineModel(shades, probes, unseen, stiffness)
        # The points that are seen change with the warp, so a step may lower their mean a little.
        fit = run_em(model, fit, tol=0, max_iter=steps, keep_path=False, slack=math.inf).params
        yield fit


def from_mni(fit: FineFit, atlas: Atlas) -> Warp:
    """The fitted warp, from MNI space to the scan."""
    warp = fit.warp.after(atlas.from_mni(), atlas.depth().data > 0)
    return Warp(warp.affine, unfolded(warp.displacement))


@dataclass(frozen=True, eq=False)
class _FineModel:
    shades: Shades
    probes: Probes
    unseen: Array  # points
    stiffness: Stiffness

    @cached_property
    def deep(self) -> Array:
        return np.flatnonzero(self.probes.maps[0, FIRST_NUCLEUS:].max(axis=0) > 0.05)

    def e_step(self, fit: FineFit) -> tuple[Array, float]:
        probes = self.probes
        bins = self.shades.bins_at(transform(fit.warp.affine, probes.bent(fit.warp)))
        bins[self.unseen] = MISSING
        joint = probes.sample_priors * fit.brightness.likelihoods.take(bins[probes.sample], axis=1)
        return bins, float(np.log(joint.sum(axis=0)).mean())

    def m_step(self, bins: Array, fit: FineFit) -> FineFit:
        probes = self.probes
        brightness = fit.brightness.refitted(bins[self.deep], probes.maps[0][:, self.deep])
        forces = probes.forces(brightness.likelihoods, bins)
        moves = elastic_step(fit.warp.displacement, forces, probes.cells, CELL**3, self.stiffness)
        return FineFit(Warp(fit.warp.affine, unfolded(moves)), brightness)
