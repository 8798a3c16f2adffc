"""From likely voxels to lesions: neighbours, size and surroundings weed out what only looks so."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.tissue.lesions.model import CSF, WM, LesionModel, Signs, logit, probability
from mrseg.tissue.lesions.parts import connected, rims
from mrseg.tissue.neighbours import neighbour_field

NOISE_BLUR_MM = 0.7
# The septum, the ventricles' lining, flow artefacts and cortex all lie beside fluid.
FLUID_BLUR_MM, BESIDE_FLUID = 1.5, 30.0  # log-odds against a voxel, if all around it were CSF
BLACK = 0.4  # on T1, real fluid lies within this share of the way from CSF to GM
FAINT = 0.01  # a probability that neighbours cannot raise to a lesion's
COUPLING = 0.25
CANDIDATE = 0.25  # the probability at which a lesion's surroundings are looked at
LEAST_ML = 0.01
RIM_MM = 1.5
THICK_MM, THICKER = 2.5, 1.5  # a rim does not cross slices so thick, and so many times a pixel
# Log-odds for a lesion by the share of WM in the tissue around it, with FLAIR and without.
SURROUNDINGS = {True: ((0, 0.8), (-7.2, 2.4)), False: ((0, 0.85), (-25, 0))}
CONFLUENT_ML = 1.0  # larger lesions touch GM as a rule, so there it counts less against them


@dataclass(frozen=True, eq=False)
class Outlines:
    chances: Array  # (n,): the probability of a lesion; 0 but in those that count, and their rims
    numbers: Array  # (n,): the lesion that a voxel is in or beside, from 1; else 0
    fluid: Array  # (n,): the probability of real CSF


class _Parts(NamedTuple):
    """Voxels by their numbers in the region, and the part that each is in or beside."""

    core: Array
    of_core: Array
    rim: Array
    of_rim: Array
    millilitres: Array  # of each part


def find_lesions(signs: Signs, region: Region, threshold: float) -> Outlines:
    """The odds are scaled so that a probability of `threshold` becomes 0.5."""
    signs = replace(signs, values=_smoothed(signs, region))
    fluid = signs.posteriors[CSF] * (signs.values[signs.lead] < darkest(signs))
    model = LesionModel.of(signs)
    beside = _near(fluid, region, signs.bright).take(region.index[model.index])
    model = model.without(BESIDE_FLUID * beside)

    chances = np.zeros(region.size, np.float32)
    chances[model.index] = model.fit()
    index = np.flatnonzero(chances > FAINT)
    if len(index):
        pull = neighbour_field(np.stack([1 - chances, chances]), index, region, COUPLING)
        log_odds = logit(chances[index]) + pull[1] - pull[0] - math.log(threshold / (1 - threshold))
        candidates = _parts(index[probability(log_odds) > CANDIDATE], region)
        log_odds += _verdicts(candidates, signs, fluid, region)[index]
        chances[index] = probability(log_odds)

    lesions = _parts(index[chances[index] > 0.5], region)
    numbers, kept = np.zeros(region.size, np.int32), np.zeros(region.size, np.float32)
    numbers[lesions.rim], numbers[lesions.core] = lesions.of_rim + 1, lesions.of_core + 1
    faint = np.intersect1d(lesions.rim, index[chances[index] <= 0.5], assume_unique=True)
    for voxels in lesions.core, faint:
        kept[voxels] = chances[voxels]
    return Outlines(kept, numbers, fluid)


def darkest(signs: Signs) -> float:
    """Real fluid is darker than this. The tissue model takes some lesions for CSF too."""
    if signs.bright:
        return signs.wm.level[signs.lead]
    return signs.fluid[signs.lead] + BLACK * (signs.gm.level - signs.fluid)[signs.lead]


def _near(fluid: Array, region: Region, bright: bool) -> Array:
    """The share of fluid around each voxel of the box. What was excluded is no fluid."""
    box = region.put(fluid)
    box += ~region.whole
    # On T1, fluid from the next slice looks like a lesion, however thick the slices are.
    zooms = region.zooms if bright else np.minimum(region.zooms, FLUID_BLUR_MM)
    return Field(box, np.diag([*zooms, 1])).blurred(FLUID_BLUR_MM).data


def _smoothed(signs: Signs, region: Region) -> Array:
    """What is missing or outside counts as WM, which speaks for no lesion."""
    smooth = np.empty_like(signs.values)
    for row, channel, level in zip(smooth, signs.values, signs.wm.level, strict=True):
        gaps = channel - level
        missing = np.isnan(gaps)
        gaps[missing] = 0
        row[:] = region.field(gaps).blurred(NOISE_BLUR_MM).data[region.mask] + level
        row[missing] = np.nan
    return smooth


def _parts(voxels: Array, region: Region) -> _Parts:
    """Those that are large enough."""
    parts = connected(voxels, region)
    millilitres = np.bincount(parts) * region.zooms.prod() / 1000
    large = millilitres >= LEAST_ML
    core, of_core = voxels[large[parts]], (np.cumsum(large) - 1)[parts[large[parts]]]
    across_slices = region.zooms >= max(THICK_MM, THICKER * region.zooms.min())
    reach = np.where(across_slices, 0, np.ceil(RIM_MM / region.zooms)).astype(int)
    return _Parts(core, of_core, *rims(core, of_core, reach, region), millilitres[large])


def _verdicts(parts: _Parts, signs: Signs, fluid: Array, region: Region) -> Array:
    """Log-odds for each voxel, from the part that it is in or beside."""
    white, solid = (
        np.bincount(parts.of_rim, weights, len(parts.millilitres))
        for weights in (signs.posteriors[WM][parts.rim], 1 - fluid[parts.rim])
    )
    verdicts = np.interp(white / (solid + 1e-3), *SURROUNDINGS[signs.bright])
    verdicts = np.maximum(verdicts, verdicts / (1 + parts.millilitres / CONFLUENT_ML))
    everywhere = np.full(region.size, -np.inf, np.float32)
    everywhere[parts.core], everywhere[parts.rim] = verdicts[parts.of_core], verdicts[parts.of_rim]
    return everywhere
