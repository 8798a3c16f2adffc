"""Gathers from a fit of the tissues what speaks for a lesion."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.image.lattice import Array
from mrseg.image.region import spread_sample
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels

CELL_MM = 4.0  # the atlas's prior of a lesion has no finer detail
BLACK = 0.4  # on T1, real fluid lies within this share of the way from CSF to GM
SURE_PRIOR = 0.6  # where a tissue's intensity is measured
LEAST_SD = 0.02  # of the brain's median: below it, a clean scan's every blemish would stand out
SAMPLE = 100_000  # voxels


class Intensity(NamedTuple):
    """A tissue's median and robust SD in each channel."""

    level: Array
    sd: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """What speaks for a lesion at each of n voxels."""

    values: Array  # (channels, n), corrected
    contrasts: tuple[str, ...]
    posteriors: Mapping[str, Array]  # by class
    fluid: Array  # (channels,): CSF's level
    grey: Array  # the atlas's priors, with the nuclei
    white: Array
    usual: Array  # the atlas's prior of a lesion

    @property
    def bright(self) -> bool:
        return "flair" in self.contrasts

    @property
    def lead(self) -> int:
        return self.contrasts.index("flair" if self.bright else "t1")

    @cached_property
    def gm(self) -> Intensity:
        low, middle, high = self._quartiles("GM", self.grey)
        dark_fluid = np.isin(self.contrasts, ("t1", "flair"))  # the side that it is mixed into
        return _intensity(middle, np.where(dark_fluid, high - middle, middle - low))

    @cached_property
    def wm(self) -> Intensity:
        low, middle, high = self._quartiles("WM", self.white)
        return _intensity(middle, np.minimum(high - middle, middle - low))  # lesions widen one side

    @property
    def darkest(self) -> float:
        """Real fluid is darker than this. The tissue model takes some lesions for CSF too."""
        if self.bright:
            return self.wm.level[self.lead]
        return self.fluid[self.lead] + BLACK * (self.gm.level - self.fluid)[self.lead]

    def _quartiles(self, tissue: str, prior: Array) -> Array:
        some = spread_sample(len(prior), SAMPLE)
        sure = some[(self.posteriors[tissue][some] > 0.5) & (prior[some] > SURE_PRIOR)]
        return np.nanpercentile(self.values[:, sure if len(sure) else some], [25, 50, 75], axis=1)


def evidence_of(
    fit: Labelled,
    voxels: Voxels,
    plan: Plan,
    atlas: Atlas | None,
    some: Array | slice = slice(None),
) -> Evidence:
    """At `some` of the voxels. Without the `atlas`, lesions are as likely in any WM."""
    region, classes = voxels.region, plan.classes
    values = voxels.values[:, some]
    if fit.bias is not None:
        values = values / region.kept(fit.bias)[:, some]

    of_row: Callable[[int], Array] = classes.log_maps.whole
    if not isinstance(some, slice):
        of_row = classes.log_maps.at(some).__getitem__

    def prior(label: str) -> Array:
        return reduce(np.add, (np.exp(of_row(row)) for row in classes.of_label(label)))

    usual = np.zeros(values.shape[1], np.float32)
    if atlas and plan.warp:
        coarse = plan.anatomy.inside.tiling(CELL_MM)
        layer = atlas.lesion().at(plan.warp.places(coarse).reshape(3, -1)).reshape(coarse.shape)
        usual = coarse.like(layer).stretched(region.shape)[region.mask][some]
    posteriors = dict(zip(fit.names, fit.posteriors[:, some], strict=True))
    fluid = fit.means[classes.tissues.index("CSF")].astype(np.float32)
    return Evidence(values, fit.contrasts, posteriors, fluid, prior("GM"), prior("WM"), usual)


def _intensity(level: Array, half_range: Array) -> Intensity:
    return Intensity(
        level.astype(np.float32), np.maximum(half_range / 0.6745, LEAST_SD, dtype="f4")
    )
