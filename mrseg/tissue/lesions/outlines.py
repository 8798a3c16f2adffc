"""From likely voxels to lesions: neighbours, size and surroundings weed out what only looks so."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.tissue.lesions.model import CSF, WM, LesionModel, Signs, logit, probability
from mrseg.tissue.neighbours import neighbour_field

NOISE_BLUR_MM = 0.7
# The septum, the ventricles' lining, flow artefacts and cortex all lie beside fluid.
FLUID_BLUR_MM, BESIDE_FLUID = 1.5, 30.0  # log-odds against a voxel, if all around it were CSF
BLACK = 0.4  # on T1, real fluid lies within this share of the way from CSF to GM
FAINT = 0.01  # a probability that neighbours cannot raise to a lesion's
COUPLING = 0.25
CANDIDATE = 0.25  # the probability at which a lesion's surroundings are looked at
LEAST_ML = 0.01
RIM_MM, THICK_MM = 1.5, 2.5  # a lesion's surroundings do not reach across thicker slices
# Log-odds for a lesion by the share of WM in the tissue around it, with FLAIR and without.
SURROUNDINGS = {True: ((0, 0.8), (-7.2, 2.4)), False: ((0, 0.85), (-25, 0))}
CONFLUENT_ML = 1.0  # larger lesions touch GM as a rule, so there it counts less against them


@dataclass(frozen=True, eq=False)
class Outlines:
    chances: Array  # (n,): the probability of a lesion; 0 but in those that count, and their rims
    numbers: Array  # (n,): the lesion that a voxel is in or beside, from 1; else 0
    fluid: Array  # (n,): the probability of real CSF


def find_lesions(signs: Signs, region: Region, threshold: float) -> Outlines:
    """The odds are scaled so that a probability of `threshold` becomes 0.5."""
    signs = replace(signs, values=_smoothed(signs.values, region))
    fluid = signs.posteriors[CSF] * (signs.values[signs.lead] < _darkest(signs))
    model = LesionModel.of(signs)
    beside = _near(fluid, region, signs.bright).take(region.index[model.index])
    model = model.without(BESIDE_FLUID * beside)

    chances = np.zeros(region.size, np.float32)
    chances[model.index] = model.fit()
    index = np.flatnonzero(chances > FAINT)
    if len(index):
        pull = neighbour_field(np.stack([1 - chances, chances]), index, region, COUPLING)
        log_odds = logit(chances[index]) + pull[1] - pull[0] - math.log(threshold / (1 - threshold))
        chances[:] = 0
        chances[index] = probability(log_odds)
        log_odds += _verdicts(chances > CANDIDATE, signs, fluid, region)[index]
        chances[index] = probability(log_odds)

    cores, numbers, large = _parts(chances > 0.5, region)
    numbers = (np.cumsum(large) * large)[numbers]
    chances[(numbers == 0) | ((chances > 0.5) & ~large[cores])] = 0
    return Outlines(chances, numbers, fluid)


def _darkest(signs: Signs) -> float:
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


def _smoothed(values: Array, region: Region) -> Array:
    def blurred(row: Array) -> Array:
        return region.field(row).blurred(NOISE_BLUR_MM).data.take(region.index)

    everywhere = blurred(np.ones(region.size, np.float32))
    smooth = np.empty_like(values)
    for row, channel in zip(smooth, values, strict=True):
        missing = np.isnan(channel)
        weight = blurred(~missing) if missing.any() else everywhere
        row[:] = blurred(np.where(missing, 0, channel)) / np.where(missing, np.nan, weight)
    return smooth


def _parts(marked: Array, region: Region) -> tuple[Array, Array, Array]:
    """Each voxel's connected part, the same with their rims, and which parts are large enough."""
    parts, count = ndimage.label(region.put(marked), np.ones((3, 3, 3)))
    cores = parts.take(region.index)
    large = np.bincount(cores, minlength=count + 1) * region.zooms.prod() >= 1000 * LEAST_ML
    large[0] = False
    reach = np.where(region.zooms < THICK_MM, np.ceil(RIM_MM / region.zooms), 0).astype(int)
    for number, box in enumerate(ndimage.find_objects(parts), 1):
        if large[number]:
            wide = tuple(
                slice(max(s.start - r, 0), s.stop + r) for s, r in zip(box, reach, strict=True)
            )
            rim = ndimage.maximum_filter(parts[wide] == number, 2 * reach + 1)
            parts[wide][rim & (parts[wide] == 0)] = -number
    return cores, np.abs(parts.take(region.index)), large


def _verdicts(marked: Array, signs: Signs, fluid: Array, region: Region) -> Array:
    """Log-odds for each voxel, from the part that it is in or beside."""
    cores, grown, large = _parts(marked, region)
    rim = np.flatnonzero(grown != cores)
    white, solid = (
        np.bincount(grown[rim], weights, len(large))
        for weights in (signs.posteriors[WM, rim], 1 - fluid[rim])
    )
    verdicts = np.interp(white / (solid + 1e-3), *SURROUNDINGS[signs.bright])
    if signs.bright:  # on T1, a large part beside GM is more often cortex
        millilitres = np.bincount(cores, minlength=len(large)) * region.zooms.prod() / 1000
        verdicts = np.maximum(verdicts, verdicts / (1 + millilitres / CONFLUENT_ML))
    return np.where(large, verdicts, -np.inf).astype(np.float32)[grown]
