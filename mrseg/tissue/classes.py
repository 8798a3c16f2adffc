"""Which tissues the model has, which of them mix, and where each is to be expected."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from mrseg.atlas import icbm as atlas
from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region, spread_sample
from mrseg.record import TISSUES
from mrseg.registration.warp import Warp
from mrseg.threads import Workers
from mrseg.tissue.partial_volume import Components

CSF, GM, WM, NUCLEI = range(4)
VENTRICLES, NO_GM = 4, 5  # the atlas's two further maps
ANYWHERE = 0.02  # the prior of CSF and WM where the atlas has none: the warp is not exact
HARDLY = 0.002  # that of grey matter far from any in the atlas
GM_REACH_MM = 3.0  # folds differ between brains, so cortex may lie this far from the atlas's
VENTRICLE_LOG_ODDS = 2.0  # for CSF in the ventricles, which hold GM-like choroid plexus


@dataclass(frozen=True, eq=False)
class Classes:
    tissues: tuple[str, ...]
    label_of: tuple[int, ...]  # each tissue's class, from 0: the deep nuclei count as GM
    pairs: tuple[tuple[int, int], ...]
    components: Components
    # A component's prior at a voxel is its group's weight times exp(exponents @ log_maps).
    exponents: Array  # (components, maps)
    log_maps: Array  # (maps, n)
    alike: bool = True  # in their spread, as brain tissues are; a user's class may be the scalp

    @property
    def from_atlas(self) -> bool:
        return len(self.log_maps) > len(self.tissues)

    @property
    def names(self) -> tuple[str, ...]:
        return self.tissues[: max(self.label_of) + 1]

    @property
    def groups(self) -> tuple[str, ...]:
        return (*self.tissues, *(f"{self.tissues[a]}+{self.tissues[b]}" for a, b in self.pairs))

    @property
    def to_class(self) -> Array:
        """(tissues, classes), of 0 and 1."""
        return np.eye(len(self.names))[list(self.label_of)]

    @property
    def owner(self) -> Array:
        """(components, classes): a mixed voxel belongs to the class that makes up most of it."""
        return np.eye(len(self.names))[(self.components.shares @ self.to_class).argmax(axis=1)]


def chain(names: tuple[str, ...], size: int) -> Classes:
    """No spatial prior; each class mixes with the next."""
    pairs = tuple(pairwise(range(len(names))))
    components = Components.of(len(names), pairs)
    no_exponents, no_maps = components.shares[:, :0], np.zeros((0, size), np.float32)
    return Classes(names, tuple(range(len(names))), pairs, components, no_exponents, no_maps)


def from_priors(names: tuple[str, ...], priors: Array) -> Classes:
    """A class for each of the user's (classes, n) maps. Each mixes with the two it meets most."""
    priors = priors / np.maximum(priors.sum(axis=0), 1e-6)
    sample = priors[:, spread_sample(priors.shape[1], 100_000)]
    # Neighbours in the sample lie close in space, so this also works for maps of 0 and 1.
    meetings = sample[:, 1:] @ sample[:, :-1].T
    meetings = meetings + meetings.T
    np.fill_diagonal(meetings, -1)
    closest = np.argsort(-meetings, axis=1, kind="stable")[:, :2]
    everyone = combinations(range(len(names)), 2)
    pairs = tuple((a, b) for a, b in everyone if b in closest[a] or a in closest[b])
    components = Components.of(len(names), pairs)
    log_maps = np.log(priors + np.float32(HARDLY))
    label_of = tuple(range(len(names)))
    return Classes(names, label_of, pairs, components, components.shares, log_maps, alike=False)


def from_atlas(warp: Warp, inside: Field, region: Region, workers: Workers) -> Classes:
    """The three tissues, and the deep grey nuclei with a brightness of their own."""
    pairs = (CSF, GM), (GM, WM), (NUCLEI, WM), (CSF, NUCLEI), (CSF, WM)
    components = Components.of(4, pairs)
    shares = components.shares
    exponents = np.pad(shares, ((0, 0), (0, 2)))
    exponents[shares[:, NUCLEI] > 0, NUCLEI] = 1  # or its mixtures would stray from the nuclei
    exponents[shares[:, CSF] > 0.5, VENTRICLES] = VENTRICLE_LOG_ODDS
    # CSF mixed with WM looks just like GM, so it is allowed only where there is no GM.
    exponents[(shares[:, CSF] > 0) & (shares[:, WM] > 0), NO_GM] = 1

    near = inside.blurred(1.5).data > 0.005
    pulled = warp.pull(_atlas_priors(), inside, near)
    log_maps = np.empty((len(pulled), region.size), np.float32)

    def refine(number: int) -> None:
        coarse = np.zeros(inside.shape, np.float32)
        coarse[near] = np.log(pulled[number])
        log_maps[number] = inside.like(coarse).stretched(region.shape)[region.mask]

    workers.each(refine, range(len(pulled)))
    return Classes((*TISSUES, "nuclei"), (CSF, GM, WM, GM), pairs, components, exponents, log_maps)


def _atlas_priors() -> Field:
    """ICBM's maps were classified by intensity. These are corrected by anatomy."""
    source = atlas.layers("gm", "wm", "nuclei", "brainstem", "ventricles", "lining")
    gm, wm, nuclei, brainstem, ventricles, lining = source.data
    csf = np.clip(1 - gm - wm, 0, 1)
    deep, gm, wm = nuclei * (gm + wm), gm * (1 - nuclei), wm * (1 - nuclei)
    tracts, rim = 0.8 * gm * brainstem, gm * (1 - 0.8 * brainstem) * lining
    csf, gm, wm = csf + rim / 2, gm - tracts - rim, wm + tracts + rim / 2
    nearby = source.like(gm).blurred(GM_REACH_MM).data
    no_gm = np.maximum(lining, np.clip(1 - nearby / 0.15, 0, 1) * wm)
    gm = gm + 0.1 * nearby * (1 - lining)
    maps = csf + ANYWHERE, gm + HARDLY, wm + ANYWHERE, deep + HARDLY / 2
    return source.like(np.stack([*maps, np.exp(ventricles), no_gm + ANYWHERE]))
