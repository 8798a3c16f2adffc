"""The tissue model's parameters, fitted in rounds on a small sample and then on a larger one."""

from __future__ import annotations

import numpy as np

from mrseg.em import Fit, run_em
from mrseg.image.bias import BiasBasis
from mrseg.image.lattice import Array
from mrseg.image.region import Region
from mrseg.tissue.classes import Classes
from mrseg.tissue.fluid import Fluid
from mrseg.tissue.model import CENTRE, Parameters, TissueModel

SAMPLE = 40_000
THINNING = 5  # the first rounds take one in so many voxels of the sample
LEAST_TO_THIN = 10_000
SDS_A_SPREAD = 6  # at the start, in the range that holds two thirds of the voxels
TOLERANCE, ROUGH_TOLERANCE = 1e-5, 2.5e-4
MOST_STEPS = 300
FLUID_TAIL = 0.5  # in noise SDs: the purest voxels lie this far beyond CSF's mean
ROUNDING = 1e-3  # of float32 log-densities, when a scan has next to no noise


def estimate(
    classes: Classes,
    values: Array,
    chosen: Array,
    log_maps: Array,
    region: Region,
    basis: BiasBasis,
    means: Array,
    fluid: Fluid | None,
    *,
    hold_means: bool = False,
    lead: int | None = None,
) -> Fit[Parameters]:
    """Fit to the `chosen` ones of the (channels, n) values, starting from `means`.

    A `lead` channel is first fitted alone, and keeps its means, its noise and its weights. Mixed
    voxels seldom lie on a line in two real contrasts, and a joint fit would bend to make them.
    """
    sample = values[:, chosen]
    functions = basis.at(region.voxels(chosen))
    spread = np.diff(np.percentile(sample, [16, 84], axis=1), axis=0)[0] + 1e-2
    params = Parameters(
        means=means.astype(float) - CENTRE,
        covariances=np.tile(np.diag((spread / SDS_A_SPREAD) ** 2), (len(means), 1, 1)).astype(
            float
        ),
        log_weights=np.zeros(len(classes.groups)),
        bias=np.zeros((len(values), len(basis))),
    )
    held, anchor = np.full(means.shape, hold_means), None
    if lead is not None:
        own = slice(lead, lead + 1)
        its_fluid = fluid and fluid._replace(values=fluid.values[own])
        alone = estimate(
            classes, values[own], chosen, log_maps, region, basis, means[:, own], its_fluid
        ).params
        params.means[:, own], params.bias[own], held[:, lead] = alone.means, alone.bias, True
        params = params._replace(log_weights=alone.log_weights)
        anchor = lead, float(alone.covariances[0, 0, 0])
    if fluid is not None:
        csf, places, pure = fluid
        held[csf] = True
        shading = basis.at(region.voxels(places)) - functions.mean(axis=1, keepdims=True)

    thinning = THINNING if len(chosen) > LEAST_TO_THIN else 1
    for round_, stride in enumerate((thinning, thinning, 1)):
        if fluid is not None:
            level = np.median(pure * np.exp(-params.bias @ shading), axis=1) - CENTRE
            inwards = np.sign(np.delete(params.means, csf, axis=0).mean(axis=0) - level)
            noise = np.sqrt(np.diag(params.covariances[csf]))
            params.means[csf] = level + bool(round_) * FLUID_TAIL * noise * inwards
        some = functions[:, ::stride]
        model = TissueModel(
            classes,
            np.ascontiguousarray(sample[:, ::stride]),
            np.ascontiguousarray(log_maps[:, ::stride]),
            some - some.mean(axis=1, keepdims=True),
            basis.roughness,
            held,
            anchor,
        )
        fit = run_em(
            model,
            # Each sample has its own floor, and a start below it would lose at the first step.
            params._replace(covariances=model.constrained(params.covariances)),
            tol=ROUGH_TOLERANCE if stride > 1 else TOLERANCE,
            max_iter=MOST_STEPS,
            accelerate=True,
            keep_path=False,
            slack=ROUNDING,
        )
        params = fit.params
    return fit


def separation(params: Parameters, first: int, second: int) -> float:
    """How many noise SDs lie between two tissues' means."""
    gap = params.means[first] - params.means[second]
    noise = (params.covariances[first] + params.covariances[second]) / 2
    return float(np.sqrt(gap @ np.linalg.solve(noise, gap)))
