"""The head's generative model as an E-step and an M-step: intensities, bias field and warp.

A voxel's class is drawn from the warped atlas, and its intensity from that class's density. The
objective is the log-likelihood relative to a model without an atlas, so that what lies outside the
field of view counts for nothing.

References
----------
Ashburner and Friston 2005; Puonti, Iglesias and Van Leemput 2016. See docs/model.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import Atlas, HeadClass
from mrseg.em import Fit, run_em
from mrseg.em.driver import Callback
from mrseg.head.appearance import (
    BINS,
    MISSING,
    MISSING_VALUE,
    Appearance,
    binned,
    free_appearance,
    histograms,
    tied_appearance,
)
from mrseg.head.view import View, unshaded
from mrseg.image.bias import BiasBasis
from mrseg.image.lattice import Array, Field
from mrseg.registration.affine import affine_step, levers, strain_cost
from mrseg.registration.elastic import Stiffness, elastic_step, unfolded
from mrseg.registration.mixing import Proposal, mixed
from mrseg.registration.probes import CELL, Probes
from mrseg.registration.warp import Warp, determinant, least_determinant
from mrseg.threads import ahead

BIAS_DEGREE, BIAS_FREEDOM = 3, 6
# Per point, for the square of a first-order term. A supple field would hide a misplaced atlas.
BIAS_COST, BIAS_COST_WHILE_PLACING = 3e-3, 0.3
FLUID_PERCENTILE = 10  # of the ventricles and cisterns, from the end that lies further from WM
LEAST_SEEN = 0.05  # of the points; with fewer, the atlas has left the scan
COVERAGE_POWER = 0.75  # below 1, or an atlas that hangs out of the scan could win
FLUID_ZONE, FLUID_DEPTH_MM, WHITE_ZONE = 0.6, 8, 0.9  # priors that mark where each is read
LEAST_IN_ZONE = 10
ELASTIC_RATE = 0.7  # of a Gauss-Newton step
LEFT_OUTSIDE = 0.05  # the weight of what a stripped scan seems to have beyond the skull


class Level(NamedTuple):
    """One storey of the pyramid. The atlas is blurred, and never the scan."""

    blur: float  # mm
    stride: int  # of the atlas's voxels
    reach: float  # mm beyond the skull's inner surface


@dataclass(frozen=True, eq=False)
class State:
    warp: Warp
    bias: Array  # coefficients of the logarithm of the field's root, in the atlas's space
    appearance: Appearance | None = None
    proposal: Proposal | None = None  # of the step that led here


class Evidence(NamedTuple):
    roots: Array  # (n,), without their bias
    bins: Array
    appearance: Appearance
    posteriors: Array  # (classes, sample)


@dataclass(frozen=True, eq=False)
class Template:
    """The atlas at one level."""

    atlas: Atlas
    probes: Probes

    @cached_property
    def levers(self) -> Array:
        return levers(self.probes.points)

    @cached_property
    def functions(self) -> Array:
        """The bias field's, at the sample."""
        voxels = np.unravel_index(self.probes.index[self.probes.sample], self.probes.grid.shape)
        return _basis(self.atlas).at(np.array(voxels))

    @cached_property
    def priors(self) -> Array:
        """Without the level's blur."""
        return self.at(self.atlas.head())

    @cached_property
    def depth(self) -> Array:
        return self.at(self.atlas.depth())

    @cached_property
    def fluid_zone(self) -> Array:
        fluid = self.priors[HeadClass.CSF] + self.priors[HeadClass.VENTRICLES]
        return np.flatnonzero((fluid > FLUID_ZONE) & (self.depth > FLUID_DEPTH_MM))

    @cached_property
    def white_zone(self) -> Array:
        return np.flatnonzero(self.priors[HeadClass.WM] > WHITE_ZONE)

    def at(self, field: Field) -> Array:
        return field.data.reshape(*field.data.shape[:-3], -1).take(self.probes.index, axis=-1)


@cache
def template_at(atlas: Atlas, level: Level) -> Template:
    priors = atlas.head()
    near = np.zeros(priors.shape, bool)
    near[:: level.stride, :: level.stride, :: level.stride] = True
    near &= atlas.depth().data > -level.reach
    return Template(atlas, Probes.of(priors.blurred(level.blur) if level.blur else priors, near))


def flat_start(atlas: Atlas, affine: Array) -> State:
    return State(Warp.linear(affine), np.zeros(len(_basis(atlas))))


def log_field(atlas: Atlas, bias: Array) -> Field:
    return atlas.depth().like(_basis(atlas).combine(bias))


@cache
def _basis(atlas: Atlas) -> BiasBasis:
    return BiasBasis(atlas.depth().shape, atlas.depth().zooms, BIAS_DEGREE)


@dataclass(frozen=True, eq=False)
class HeadModel:
    """Without a `stiffness` it fits the affine, and with one the displacement."""

    view: View
    template: Template
    stripped: bool | None  # then the fill value says "no brain", and else "no data"; None: unknown
    stiffness: Stiffness | None = None
    ignored: Array | None = None  # the template's points that count as missing
    mobility: Array | None = None  # the share of its step that each control point takes

    def run(self, start: State, steps: int, callback: Callback | None = None) -> Fit[State]:
        start = replace(start, proposal=None)
        # The points that are seen change with the warp, so a step may lower their mean a little.
        return run_em(
            self, start, tol=0, max_iter=steps, callback=callback, keep_path=False, slack=math.inf
        )

    def roots(self, state: State) -> Array:
        """The scan at the template's points, without its bias."""
        roots = self.view.read(state.warp.affine, self.template.probes.bent(state.warp))
        if self.ignored is not None:
            roots[self.ignored] = MISSING_VALUE
        return unshaded(roots, self.template.at(log_field(self.template.atlas, state.bias)))

    def e_step(self, state: State) -> tuple[Evidence, float]:
        probes = self.template.probes
        roots = self.roots(state)
        bins = binned(roots, blank_is_data=self.stripped is not False)
        sample, priors = bins[probes.sample], probes.sample_priors
        appearance = state.appearance or free_appearance(histograms(sample, priors))
        fluid = self.fluid(roots) if self.stiffness else None
        for _ in range(1 if fluid is None else 2):
            posteriors = priors * appearance.likelihoods.take(sample, axis=1)
            posteriors /= posteriors.sum(axis=0)
            counts = histograms(sample, posteriors)
            if self.stripped:  # or the skull would learn to look like the brain's rim
                counts[: HeadClass.CSF, :BINS] *= LEFT_OUTSIDE
            appearance = (
                free_appearance(counts) if fluid is None else tied_appearance(counts, fluid)
            )
        seen = sample != MISSING
        gains = np.log((priors * appearance.likelihoods.take(sample, axis=1)).sum(axis=0))
        share = max(float(seen.mean()), 1e-6)
        objective = float(gains @ seen) / len(seen) / share**COVERAGE_POWER - strain_cost(
            state.warp.affine
        )
        return Evidence(roots, bins, appearance, posteriors), objective

    def m_step(self, evidence: Evidence, state: State) -> State:
        probes, warp = self.template.probes, state.warp
        seen = evidence.bins != MISSING
        if seen.mean() < LEAST_SEEN:
            return state
        bias = ahead(lambda: self._improved_bias(evidence, state.bias))
        forces = probes.forces(evidence.appearance.likelihoods, evidence.bins)
        if self.stiffness is None:
            proposal = affine_step(warp.affine, self.template.levers, forces, int(seen.sum()))
            # The densities start afresh at each place.
            return State(Warp.linear(mixed(proposal, state.proposal)), bias(), None, proposal)
        moves = probes.controls.like(warp.displacement.stretched(probes.controls.shape))
        target = elastic_step(moves, forces, probes.cells, CELL**3, self.stiffness, ELASTIC_RATE)
        step = (target.data - moves.data) * (1 if self.mobility is None else self.mobility)
        proposal = Proposal(step, moves.data + step)
        measure = determinant if self.mobility is None else least_determinant
        moves = unfolded(moves.like(mixed(proposal, state.proposal)), measure)
        return State(Warp(warp.affine, moves), bias(), evidence.appearance, proposal)

    def fluid(self, roots: Array) -> float | None:
        """The root of pure CSF's intensity."""
        fluid, white = (
            roots[zone] for zone in (self.template.fluid_zone, self.template.white_zone)
        )
        fluid, white = fluid[fluid >= 0], white[white >= 0]
        if min(len(fluid), len(white)) < LEAST_IN_ZONE:
            return None
        dark, bright = np.percentile(fluid, [FLUID_PERCENTILE, 100 - FLUID_PERCENTILE])
        return float(dark if np.median(white) > (dark + bright) / 2 else bright)

    def _improved_bias(self, evidence: Evidence, bias: Array) -> Array:
        """A Gauss-Newton step on GM and WM, whose means may move with it."""
        tissues, sample = [HeadClass.GM, HeadClass.WM], self.template.probes.sample
        roots, shares = evidence.roots[sample], evidence.posteriors[tissues]
        look = evidence.appearance
        gaps = roots - np.float32(look.means[tissues, None])
        spreads = np.float32(look.variances[tissues, None])
        # Student's weights, so that a lesion or a ventricle does not bend the field.
        weights = shares * (evidence.bins[sample] < BINS) / (spreads + gaps**2 / BIAS_FREEDOM)
        pull = (weights * gaps).sum(axis=0) * roots
        columns = np.vstack([self.template.functions, shares])
        price = BIAS_COST if self.stiffness else BIAS_COST_WHILE_PLACING
        cost = np.r_[price * len(roots) * _basis(self.template.atlas).roughness, 1e-3, 1e-3]
        normal = (columns * (weights.sum(axis=0) * roots**2)) @ columns.T + np.diag(cost)
        step = np.linalg.solve(normal, columns @ pull - cost * np.r_[bias, 0, 0])
        return np.clip(bias + step[: len(bias)], -1, 1)
