"""What pure CSF looks like in this scan. The fit holds CSF's mean to that.

In a young brain nearly all CSF is mixed with GM, and a free mean drifts towards GM's, by a
different amount on each scan.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array
from mrseg.image.region import Region
from mrseg.tissue.anatomy import Anatomy, interior
from mrseg.tissue.classes import Classes
from mrseg.tissue.model import CENTRE, Parameters
from mrseg.tissue.voxels import Voxels

PURE_SHARE = 0.001  # of a brain is nearly pure CSF, even with slit-like ventricles
LEAST_VOXELS = 10
TAIL = 0.5  # in noise SDs: the purest voxels lie this far beyond CSF's mean
LIKELY_CSF = 0.3  # in a user's prior
USUAL_LEVEL = {"t1": 0.3, "t2": 2.8, "pd": 1.4, "flair": 0.2}  # relative to a median brain voxel


class Fluid(NamedTuple):
    tissue: int  # CSF's place among the tissues
    voxels: Array  # (m,) numbers in the region
    values: Array  # (channels, m), before bias correction
    weights: Array  # (m, 2): of the purest, and of the ventricles' middling ones; each adds up to 1

    def holding(
        self, params: Parameters, field: Array, channels: slice, *, noise: bool
    ) -> Parameters:
        """With CSF's mean at these voxels' level, given the bias `field` there."""
        means = params.means.copy()
        level, middling = (self.values[channels] / field @ self.weights - CENTRE).T
        inwards = np.sign(np.delete(means, self.tissue, axis=0).mean(axis=0) - level)
        sd = np.sqrt(np.diag(params.covariances[self.tissue]))
        # Wide ventricles are mostly pure. A mean beyond theirs would bend the bias field to suit.
        tail = np.clip((middling - level) * inwards, 0, TAIL * sd)
        means[self.tissue] = level + noise * tail * inwards
        return params._replace(means=means)


def find_fluid(
    classes: Classes,
    voxels: Voxels,
    anatomy: Anatomy,
    lead: int,
    means: Array,
) -> Fluid | None:
    """None unless there is a class CSF, and it is the `lead` channel's darkest or brightest."""
    values, region = voxels.values, voxels.region
    names = [name.upper() for name in classes.tissues]
    if "CSF" not in names:
        return None
    csf = names.index("CSF")
    bright = csf == means[:, lead].argmax()
    if not bright and csf != means[:, lead].argmin():
        return None
    if classes.from_atlas and not anatomy.readings[lead].empty_ventricles:
        likely = classes.log_map("ventricles") > 0.5
    else:
        deep = anatomy.inside.like(interior(anatomy.inside)).stretched(region.shape)
        likely = deep[region.mask] > 0.5
        if len(classes.log_maps):
            likely &= classes.log_maps.whole(csf) > np.log(LIKELY_CSF)
    ranked = _by_purity(values[lead], region, np.flatnonzero(likely & voxels.usable), bright)
    if len(ranked) < LEAST_VOXELS:
        return None
    count = min(max(int(PURE_SHARE * region.size), LEAST_VOXELS), len(ranked))
    chosen = np.concatenate([ranked[:count], ranked[(len(ranked) - count) // 2 :][:count]])
    weights = np.zeros((2 * count, 2))  # they fade out, so no voxel's rank matters much
    weights[:count, 0], weights[count:, 1] = np.arange(count, 0, -1), np.bartlett(count)
    return Fluid(csf, chosen, values[:, chosen], weights / weights.sum(axis=0))


def assume_fluid(
    classes: Classes, values: Array, sample: Array, contrasts: tuple[str, ...]
) -> Fluid:
    """For a mask that holds no pure CSF."""
    usual = np.array([USUAL_LEVEL[contrast] for contrast in contrasts], np.float32)
    even = np.full((len(sample), 2), 1 / len(sample))
    return Fluid(classes.tissues.index("CSF"), sample, values[:, sample] * usual[:, None], even)


def _by_purity(channel: Array, region: Region, candidates: Array, bright: bool) -> Array:
    """The purest first. Their neighbours alone choose them, so their own noise is not chosen."""
    box, places = region.put_padded(channel, np.nan), region.padded_places(candidates)
    strides = [s for s, size in zip(region.padded_strides, region.shape, strict=True) if size > 2]
    around = np.zeros(len(places), np.float32)
    for stride in strides:
        around += box[places + stride] + box[places - stride]
    known = np.flatnonzero(np.isfinite(around))
    order = np.argsort(-around[known] if bright else around[known], kind="stable")
    return candidates[known[order]]
