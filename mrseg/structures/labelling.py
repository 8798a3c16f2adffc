"""Shares each tissue out among the structures that are made of it, by their warped priors.

The deep structures are found first, by their own brightness, and the border between GM and WM is
redrawn around them. So a structure's label never contradicts its tissue's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrseg.atlas.model import BRAIN_CLASSES, Atlas, Part
from mrseg.image.lattice import Array, Field
from mrseg.structures.fine_warp import FineFit
from mrseg.structures.shades import Shades
from mrseg.threads import each, runs

CSF, GM, WM = range(3)
_ROWS = {"CSF": CSF, "GM": GM, "WM": WM}
REACH_MM, STRAY = 4.0, 0.05  # how far a structure that strays may do so, and its prior there
IN_VENTRICLE = 0.3  # the weight of "no structure" for GM and WM in the ventricles
SURELY_VENTRICLE = 0.9  # a prior, above which what looks like GM is plexus or a flow artefact
LEAST = np.float32(1e-5)
INVERSE_MM = 2.5
_CHUNK = 65536  # voxels, which are named a run at a time to save memory


@dataclass(frozen=True, eq=False)
class Named:
    labels: Array  # (n,) FreeSurfer's codes, or 0
    voxels: dict[Part, float]  # the sum of each structure's shares


@dataclass(frozen=True, eq=False)
class _Map:
    """A structure's prior, or its probability, at the voxels that it reaches."""

    part: Part
    index: Array
    values: Array

    @property
    def rows(self) -> list[int]:
        return [_ROWS[tissue] for tissue in self.part.made_of]


def name_structures(
    shades: Shades, fit: FineFit, atlas: Atlas, posteriors: Array, shares: Array
) -> Named:
    """`posteriors` and `shares` are (3, n), and are revised in place around the deep structures."""
    region = shades.region
    grid = Field(region.mask, region.affine)
    places = fit.warp.places(grid, INVERSE_MM).reshape(3, -1).take(region.index, axis=1)
    brain = atlas.brain()
    fluids = brain.like(brain.data[:2].copy())
    fields = {part: _prior_of(part, atlas) for part in atlas.parts}
    labels, voxels = np.empty(region.size, np.uint8), dict.fromkeys(atlas.parts, 0.0)

    def name(run: slice) -> dict[Part, float]:
        named = _named(
            list(_priors(fields, places[:, run])),
            fluids.at(places[:, run]),
            fit.brightness.likelihoods.take(shades.bins[run], axis=1),
            posteriors[:, run],
            shares[:, run],
        )
        labels[run] = named.labels
        return named.voxels

    for counts in each(name, runs(region.size, _CHUNK)):
        for part, count in counts.items():
            voxels[part] += count
    return Named(labels, voxels)


def _named(
    priors: list[_Map], fluids: Array, likelihoods: Array, posteriors: Array, shares: Array
) -> Named:
    deep = [prior for prior in priors if prior.part.looks_like]
    others = [prior for prior in priors if not prior.part.looks_like]
    outside, ventricles = fluids
    _flood(ventricles, posteriors, shares)
    unnamed = np.stack([outside, *[IN_VENTRICLE * ventricles] * 2]) + LEAST
    weights = unnamed.copy()  # of each tissue, summed over the others that are made of it
    for prior in others:
        for row in prior.rows:
            weights[row, prior.index] += prior.values

    claims = _claims(deep, weights, likelihoods)
    zone, expected, claimed = _totals(deep, claims, len(outside))
    kept = weights[GM, zone] / (weights[GM, zone] + expected)  # of the GM, by the others
    voxels = {c.part: float(c.values @ shares[GM:, c.index].sum(axis=0)) for c in claims}
    claims = [
        _Map(c.part, c.index, c.values * posteriors[GM:, c.index].sum(axis=0)) for c in claims
    ]
    taken = [_make_room(maps, zone, claimed, kept) for maps in (posteriors, shares)]

    per_weight = shares / weights
    for prior in others:
        voxels[prior.part] = float(
            sum(prior.values @ per_weight[r, prior.index] for r in prior.rows)
        )
    np.divide(posteriors, weights, out=per_weight)
    posteriors[GM, zone] += taken[0]
    shares[GM, zone] += taken[1]
    labels = _likeliest(posteriors.argmax(axis=0), per_weight, unnamed, others, claims)
    return Named(labels, voxels)


def _flood(ventricles: Array, *tissue_maps: Array) -> None:
    """Raters and the atlas count the choroid plexus with its ventricle."""
    inner = np.flatnonzero(ventricles > SURELY_VENTRICLE)
    sureness = np.interp(ventricles[inner], (SURELY_VENTRICLE, 1), (0, 1))
    for maps in tissue_maps:
        plexus = (sureness * maps[GM, inner]).astype(np.float32)
        maps[GM, inner] -= plexus
        maps[CSF, inner] += plexus


def _priors(fields: dict[Part, Field], places: Array) -> Iterator[_Map]:
    lowest, highest = places.min(axis=1), places.max(axis=1)
    for part, prior in fields.items():
        low, high = prior.affine[:3, 3], prior.affine[:3] @ [*np.subtract(prior.shape, 1), 1]
        if (highest < low).any() or (lowest > high).any():
            continue
        within = np.ones(places.shape[1], bool)
        for axis, first, last in zip(places, low.tolist(), high.tolist(), strict=True):
            within &= (axis > first) & (axis < last)
        index = np.flatnonzero(within)
        values = prior.at(places.take(index, axis=1))
        reached = np.flatnonzero(values > LEAST)
        yield _Map(part, index[reached], values[reached])


def _prior_of(part: Part, atlas: Atlas) -> Field:
    if not part.strays:
        return atlas.part(part.code)
    wide = atlas.part(part.code).padded(int(2.5 * REACH_MM))
    return wide.like(wide.data + STRAY * wide.shrunk(2).blurred(REACH_MM).stretched(wide.shape))


def _claims(deep: list[_Map], weights: Array, likelihoods: Array) -> list[_Map]:
    """Each deep structure's posterior among the solid tissues."""
    by_name = dict(zip(BRAIN_CLASSES, likelihoods, strict=True))
    total = weights[GM] * by_name["GM"] + weights[WM] * by_name["WM"]
    joints = [p.values * by_name[p.part.looks_like][p.index] for p in deep]
    for prior, joint in zip(deep, joints, strict=True):
        total[prior.index] += joint
    return [_Map(p.part, p.index, j / total[p.index]) for p, j in zip(deep, joints, strict=True)]


def _totals(deep: list[_Map], claims: list[_Map], size: int) -> tuple[Array, Array, Array]:
    """The voxels that any deep structure reaches, and the sums of their priors and claims there."""
    sums = np.zeros((2, size), np.float32)
    for prior, claim in zip(deep, claims, strict=True):
        sums[:, prior.index] += prior.values, claim.values
    zone = np.flatnonzero(sums[0])
    return zone, sums[0, zone], sums[1, zone]


def _make_room(maps: Array, zone: Array, claimed: Array, kept: Array) -> Array:
    """Takes the deep structures' part out of GM and WM, and returns it."""
    solid = maps[GM, zone] + maps[WM, zone]
    maps[GM, zone] *= (1 - claimed) * kept
    maps[WM, zone] = np.maximum(solid * (1 - claimed) - maps[GM, zone], 0)
    return solid * claimed


def _likeliest(
    tissue: Array, per_weight: Array, unnamed: Array, others: list[_Map], claims: list[_Map]
) -> Array:
    """The most probable structure among those that are made of each voxel's tissue."""
    scale, best = (np.take_along_axis(a, tissue[None], axis=0)[0] for a in (per_weight, unnamed))
    best *= scale
    labels = np.zeros(len(tissue), np.uint8)
    for offer in *(_Map(p.part, p.index, p.values * scale[p.index]) for p in others), *claims:
        fitting = np.isin(range(3), offer.rows)[tissue[offer.index]]
        wins = np.flatnonzero(fitting & (offer.values > best[offer.index]))
        labels[offer.index[wins]], best[offer.index[wins]] = offer.part.code, offer.values[wins]
    return labels
