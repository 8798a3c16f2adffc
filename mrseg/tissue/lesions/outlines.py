"""From likely voxels to lesions: neighbours, size and surroundings weed out what only looks so."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.record import Stage
from mrseg.tissue.lesions.evidence import Evidence
from mrseg.tissue.lesions.model import LesionModel, logit, probability
from mrseg.tissue.neighbours import neighbour_field

NOISE_BLUR_MM = 0.7
# The septum, the ventricles' lining, flow artefacts and cortex all lie beside fluid.
FLUID_BLUR_MM, BESIDE_FLUID = 1.5, 30.0  # log-odds against a voxel, if all around it were CSF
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
    probabilities: Array  # (n,): of a lesion; 0 but in those that count, and their rims
    numbers: Array  # (n,): the lesion that a voxel is in or beside, from 1; else 0
    fluid: Array  # (n,): the probability of real CSF
    stages: dict[str, Stage]


class _Parts(NamedTuple):
    """Voxels by their numbers in the region, and the part that each is in or beside."""

    core: Array
    of_core: Array
    rim: Array
    of_rim: Array
    millilitres: Array  # of each part


def find_lesions(evidence: Evidence, region: Region, threshold: float) -> Outlines:
    """The odds are scaled so that a probability of `threshold` becomes 0.5."""
    evidence = replace(evidence, values=_smoothed(evidence, region))
    fluid = evidence.posteriors["CSF"] * (evidence.values[evidence.lead] < evidence.darkest)
    model = LesionModel.of(evidence)
    beside = _near(fluid, region, evidence.bright).take(region.index[model.index])
    model = model.without(BESIDE_FLUID * beside)

    probabilities = np.zeros(region.size, np.float32)
    probabilities[model.index], stages = model.fit()
    index = np.flatnonzero(probabilities > FAINT)
    if len(index):
        pull, stages["lesion neighbours"] = neighbour_field(
            np.stack([1 - probabilities, probabilities]), index, region, COUPLING
        )
        log_odds = (
            logit(probabilities[index]) + pull[1] - pull[0] - math.log(threshold / (1 - threshold))
        )
        candidates = _parts(index[probability(log_odds) > CANDIDATE], region)
        log_odds += _rim_log_odds(candidates, evidence, fluid, region)[index]
        probabilities[index] = probability(log_odds)

    lesions = _parts(index[probabilities[index] > 0.5], region)
    numbers, kept = np.zeros(region.size, np.int32), np.zeros(region.size, np.float32)
    numbers[lesions.rim], numbers[lesions.core] = lesions.of_rim + 1, lesions.of_core + 1
    faint = np.intersect1d(lesions.rim, index[probabilities[index] <= 0.5], assume_unique=True)
    for voxels in lesions.core, faint:
        kept[voxels] = probabilities[voxels]
    return Outlines(kept, numbers, fluid, stages)


def _near(fluid: Array, region: Region, bright: bool) -> Array:
    """The share of fluid around each voxel of the box. What was excluded is no fluid."""
    box = region.put(fluid)
    box += ~region.whole
    # On T1, fluid from the next slice looks like a lesion, however thick the slices are.
    zooms = region.zooms if bright else np.minimum(region.zooms, FLUID_BLUR_MM)
    return Field(box, np.diag([*zooms, 1])).blurred(FLUID_BLUR_MM).data


def _smoothed(evidence: Evidence, region: Region) -> Array:
    """What is missing or outside counts as WM, which speaks for no lesion."""
    smooth = np.empty_like(evidence.values)
    for row, channel, level in zip(smooth, evidence.values, evidence.wm.level, strict=True):
        gaps = channel - level
        missing = np.isnan(gaps)
        gaps[missing] = 0
        row[:] = region.field(gaps).blurred(NOISE_BLUR_MM).data[region.mask] + level
        row[missing] = np.nan
    return smooth


def _parts(voxels: Array, region: Region) -> _Parts:
    """Those that are large enough."""
    box = np.zeros(region.shape, bool)
    box.ravel()[region.index[voxels]] = True
    parts = ndimage.label(box, np.ones((3, 3, 3)))[0].take(region.index[voxels]) - 1
    millilitres = np.bincount(parts) * region.zooms.prod() / 1000
    large = millilitres >= LEAST_ML
    core, of_core = voxels[large[parts]], (np.cumsum(large) - 1)[parts[large[parts]]]
    across_slices = region.zooms >= max(THICK_MM, THICKER * region.zooms.min())
    reach = np.where(across_slices, 0, np.ceil(RIM_MM / region.zooms)).astype(int)
    return _Parts(core, of_core, *rims(core, of_core, reach, region), millilitres[large])


def rims(voxels: Array, parts: Array, reach: Array, region: Region) -> tuple[Array, Array]:
    """The region's other voxels within `reach` steps along each axis, and a part beside each.

    Lesions are few, so lists of voxels are many times quicker than a filter over the box.
    """
    places = cores = region.index[voxels].astype(np.intp)
    _, rows, columns = region.shape
    for size, stride, far in zip(region.shape, (rows * columns, columns, 1), reach, strict=True):
        steps = np.array(sorted(range(-far, far + 1), key=abs))[:, None]  # the nearest wins
        along = places // stride % size + steps
        inside = (along >= 0) & (along < size)
        places, first = np.unique((places + steps * stride)[inside], return_index=True)
        parts = np.broadcast_to(parts, inside.shape)[inside][first]
    outer = np.delete(np.arange(len(places)), np.searchsorted(places, cores))
    numbers = np.searchsorted(region.index, places[outer].astype(region.index.dtype))
    held = region.mask.take(places[outer])
    return numbers[held], parts[outer[held]]


def _rim_log_odds(parts: _Parts, evidence: Evidence, fluid: Array, region: Region) -> Array:
    """Log-odds for each voxel, from the part that it is in or beside."""
    white, solid = (
        np.bincount(parts.of_rim, weights, len(parts.millilitres))
        for weights in (evidence.posteriors["WM"][parts.rim], 1 - fluid[parts.rim])
    )
    log_odds = np.interp(white / (solid + 1e-3), *SURROUNDINGS[evidence.bright])
    log_odds = np.maximum(log_odds, log_odds / (1 + parts.millilitres / CONFLUENT_ML))
    everywhere = np.full(region.size, -np.inf, np.float32)
    everywhere[parts.core], everywhere[parts.rim] = log_odds[parts.of_core], log_odds[parts.of_rim]
    return everywhere
