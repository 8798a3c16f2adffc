"""Each voxel's partial-volume fraction of each structure.

The network and the warped atlas together say which structure lies where. The structures then share
out the tissues' fractions by that prior, so their edges lie where the tissue model found them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import Atlas, Part
from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.record import HYPOINTENSITIES, TISSUES
from mrseg.registration.warp import Warp
from mrseg.shapes.classes import ABNORMAL_WHITE
from mrseg.structures.prior import StructurePrior
from mrseg.threads import each, runs

ABNORMAL_PART = Part(HYPOINTENSITIES, ABNORMAL_WHITE, "#c846ff", looks_like="WM")
FOREIGN = 1e-3  # how much of a structure looks like another tissue than its own
# Beside the nuclei, that is much more. Their edges fade, the claustrum is in no structure, and the
# ventricles hold choroid plexus.
SOLID_ALIKE, SOLID_IN_FLUID = 0.7, 0.15
LEAST = np.float32(1e-4)  # a fraction or prior that is worth keeping
_POINTS = 400  # about so many tell how much of a structure was seen
_CHUNK = 32768  # voxels, which are named a run at a time to save memory


class Sparse(NamedTuple):
    """Values at the voxels that a structure reaches, by their numbers in the region."""

    voxels: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Structures:
    labels: Array  # (n,): the code of each voxel's largest fraction, or 0
    beneath: Array  # the same, with abnormal WM as the structure that it lies in
    fractions: dict[Part, Sparse]
    outside: dict[Part, float]  # the share of each of the atlas's that the scan does not show


def name_structures(
    region: Region,
    prior: StructurePrior,
    tissues: Array,
    abnormal: Array,
    unseen: Field,
    *,
    apart: bool,
) -> Structures:
    """Return the structures, from the (3, n) fractions of CSF, GM and normal WM.

    `abnormal` is the (n,) fraction of abnormal WM. It has a label of its own, and unless it is kept
    `apart` it also counts in the white matter around it. `unseen` is where the scan has no data.
    """
    places = prior.warp.places(region.grid).reshape(3, -1)
    labels = np.zeros(region.size, np.min_scalar_type(max(p.code for p in prior.atlas.parts)))

    def name(run: slice) -> dict[Part, Sparse]:
        own = places.take(region.index[run], axis=1)
        pairs, priors = prior.at(region.points(run), own)
        parts = [pair[0] for pair in pairs]
        normal = _fractions(parts, priors, tissues[:, run])
        whole = _with_abnormal(normal, parts, priors, abnormal[run])
        fractions, unnamed = normal if apart else whole, 1 - whole.sum(axis=0)
        left = np.clip(0.5 - own[0], 0, 1)  # the atlas's midline is a millimetre wide
        sides = np.array([(0, 0), *((pair[0].code, pair[-1].code) for pair in pairs)])
        labels[run] = sides[np.vstack([unnamed, whole]).argmax(axis=0), 1 * (left < 0.5)]
        return {
            part: _sparse(row * share, run.start)
            for pair, row in zip(pairs, fractions, strict=True)
            for part, share in zip(pair, (left, 1 - left) if pair[1:] else (1,), strict=True)
        }

    pieces = each(name, runs(region.size, _CHUNK))
    joined = {part: _joined(p[part] for p in pieces if part in p) for part in prior.atlas.parts}
    joined[ABNORMAL_PART] = _sparse(abnormal, 0)
    outlined = np.where(abnormal > tissues.max(axis=0), HYPOINTENSITIES, labels).astype(
        labels.dtype
    )
    return Structures(outlined, labels, joined, unseen_shares(prior.atlas, prior.warp, unseen))


def _fractions(parts: list[Part], priors: Array, tissues: Array) -> Array:
    """Return the parts' (parts, m) fractions. `priors` has a last row for what has no name.

    Each tissue goes to the parts that are made of it. A nucleus's edge fades, so there the tissue
    says little: the nuclei take their shares with GM and WM nearly alike, and the others the rest.
    """
    made_of = np.array([_made_of(kind) for kind in (*(p.looks_like for p in parts), "CSF")])
    fractions = _shared_out(tissues, priors, made_of)
    deep = np.array([*(part.deep for part in parts), False])
    if deep.any():
        least = np.where(made_of[:, :1] == 1, SOLID_IN_FLUID, SOLID_ALIKE).astype(np.float32)
        made_of[:, 1:] = np.maximum(made_of[:, 1:], least)
        nuclei = _shared_out(tissues, priors, made_of)[deep]
        left = np.maximum(tissues.sum(axis=0) - nuclei.sum(axis=0), 0)
        fractions *= left / (fractions[~deep].sum(axis=0) + np.float32(1e-12))
        fractions[deep] = nuclei
    return fractions[:-1]


def _with_abnormal(normal: Array, parts: list[Part], priors: Array, abnormal: Array) -> Array:
    """Return the fractions with abnormal WM added to the parts that hold WM and are no nucleus."""
    white = np.array([not p.deep and p.looks_like not in ("CSF", "GM") for p in parts], bool)
    voxels, whole = np.flatnonzero(abnormal), normal.copy()
    shares = priors[:-1][white][:, voxels] + LEAST
    whole[np.ix_(white, voxels)] += abnormal[voxels] * shares / shares.sum(axis=0)
    return whole


def _shared_out(tissues: Array, priors: Array, made_of: Array) -> Array:
    """Return each tissue's fraction divided among the structures by Bayes's rule, and summed."""
    return priors * (made_of @ (tissues / (made_of.T @ priors)))


def _made_of(looks_like: str) -> Array:
    """Its weight for each tissue. A class with a brightness of its own lies between GM and WM."""
    own = (looks_like,) if looks_like in TISSUES else TISSUES[1:]
    return np.array([1 if tissue in own else FOREIGN for tissue in TISSUES], np.float32)


def _sparse(values: Array, first: int) -> Sparse:
    """Return those values that are worth keeping, for voxels that are numbered from `first`."""
    kept = np.flatnonzero(values > LEAST)
    return Sparse((kept + first).astype(np.int32), values[kept])


def _joined(pieces: Iterator[Sparse]) -> Sparse:
    """Return the pieces, of which there may be none, as one."""
    nothing = _sparse(np.zeros(0, np.float32), 0)
    return Sparse(*map(np.concatenate, zip(nothing, *pieces, strict=True)))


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
