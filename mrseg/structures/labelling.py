"""Each voxel's partial-volume fraction of each structure.

The deep structures take their priors' share of the solid tissue. The others share out the
tissues' fractions in what is left, by their priors. The tissues themselves stay as they are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import Atlas, Part
from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.record import TISSUES
from mrseg.registration.warp import Warp
from mrseg.threads import each, runs

# Folds and ventricles differ, so a structure that is made of one tissue may lie about this far
# beyond its prior, with this share of it.
REACH_MM, BEYOND = 4.0, 0.05
FOREIGN = 1e-3  # how much of a structure looks like another tissue than its own
SOLID_IN_FLUID = 0.1  # plexus and vessels, which the deep structures beside them must not take
LEAST = np.float32(1e-5)
_POINTS = 400  # about so many tell how much of a structure was seen
_CHUNK = 65536  # voxels, which are named a run at a time to save memory


class Sparse(NamedTuple):
    """Values at the voxels that a structure reaches, by their numbers in the region."""

    voxels: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Structures:
    labels: Array  # (n,): the code of each voxel's largest fraction, or 0
    fractions: dict[Part, Sparse]
    outside: dict[Part, float]  # the share of each that the scan does not show

    def fraction(self, code: int) -> Array:
        """(n,), of the structure with this code."""
        whole = np.zeros(len(self.labels), np.float32)
        index, values = next(own for part, own in self.fractions.items() if part.code == code)
        whole[index] = values
        return whole


def name_structures(
    region: Region, warp: Warp, atlas: Atlas, tissues: Array, unseen: Field
) -> Structures:
    """From the (3, n) fractions of CSF, GM and WM. `unseen` is where the scan has no data."""
    places = warp.places(region.grid).reshape(3, -1)
    fields = {part: _widened(part, atlas.part(part.code)) for part in atlas.parts}
    kind = np.min_scalar_type(max(part.code for part in fields))
    labels = np.zeros(region.size, kind)

    def name(run: slice) -> dict[Part, Sparse]:
        own = places.take(region.index[run], axis=1)
        found = _fractions(dict(_priors(fields, own)), tissues[:, run])
        largest = tissues[:, run].sum(axis=0)
        rest = 1 - largest  # lesions
        for index, fractions in found.values():
            largest[index] -= fractions
        np.maximum(largest, rest, out=largest)
        for part, (index, fractions) in found.items():
            wins = np.flatnonzero(fractions > largest[index])
            labels[run][index[wins]], largest[index[wins]] = part.code, fractions[wins]
        return {
            part: Sparse((index[kept] + run.start).astype(np.int32), fractions[kept])
            for part, (index, fractions) in found.items()
            for kept in [fractions > 10 * LEAST]
        }

    pieces = each(name, runs(region.size, _CHUNK))
    nothing = Sparse(np.zeros(0, np.int32), np.zeros(0, np.float32))
    joined = {
        part: Sparse(
            *map(np.concatenate, zip(*(p.get(part, nothing) for p in pieces), strict=True))
        )
        for part in fields
    }
    return Structures(labels, joined, unseen_shares(atlas, warp, unseen))


def _fractions(priors: dict[Part, Sparse], tissues: Array) -> dict[Part, Sparse]:
    named, deep = np.zeros((2, tissues.shape[1]), np.float32)
    expected = np.zeros_like(tissues)
    for part, (index, prior) in priors.items():
        named[index] += prior
        deep[index] += prior * part.deep
        for row, share in zip(expected, _made_of(part.looks_like), strict=True):
            row[index] += share * prior
    unnamed = np.maximum(1 - named, LEAST) * _made_of("CSF")[:, None]
    per_prior = tissues / (expected + unnamed)

    total, others = (unnamed * per_prior).sum(axis=0), {}
    for part, (index, prior) in priors.items():
        if not part.deep:
            others[part] = prior * (_made_of(part.looks_like) @ per_prior.take(index, axis=1))
            total[index] += others[part]
    solid = 1 - (1 - SOLID_IN_FLUID) * (expected[0] + unnamed[0])
    of_deep = tissues[1:].sum(axis=0) / np.maximum(np.maximum(deep, solid), LEAST)
    of_others = (tissues.sum(axis=0) - deep * of_deep) / (total + np.float32(1e-12))
    return {
        part: Sparse(
            index, prior * of_deep[index] if part.deep else others[part] * of_others[index]
        )
        for part, (index, prior) in priors.items()
    }


def _made_of(looks_like: str) -> Array:
    """Its weight for each tissue. A class with a brightness of its own lies between GM and WM."""
    own = (looks_like,) if looks_like in TISSUES else TISSUES[1:]
    return np.array([1 if tissue in own else FOREIGN for tissue in TISSUES], np.float32)


def _priors(fields: dict[Part, Field], places: Array) -> Iterator[tuple[Part, Sparse]]:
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
        yield part, Sparse(index[reached], values[reached])


def unseen_shares(atlas: Atlas, warp: Warp, unseen: Field) -> dict[Part, float]:
    """Return the share of each structure's prior that the warp lays where the scan has no data."""
    shares = {}
    for part in atlas.parts:
        prior = atlas.part(part.code)
        coarse = prior.shrunk(np.cbrt(prior.data.sum() / _POINTS))
        held = coarse.data > LEAST
        gaps = unseen.nearest(warp.to_scan(coarse.points(held)))
        shares[part] = round(float(np.average(gaps, weights=coarse.data[held])), 3)
    return shares


def _widened(part: Part, prior: Field) -> Field:
    if part.deep or part.looks_like not in TISSUES:
        return prior
    wide = prior.padded(int(2.5 * REACH_MM))
    return wide.like(wide.data + BEYOND * wide.shrunk(2).blurred(REACH_MM).stretched(wide.shape))
