"""The tissue model from its plan to the end: noise, parameters, then every voxel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrseg.doubts import Doubt
from mrseg.em import Fit
from mrseg.image.bias import DEGREE, BiasBasis
from mrseg.image.lattice import Array
from mrseg.image.region import Region
from mrseg.record import TISSUES
from mrseg.tissue import noise
from mrseg.tissue.contrast import SUFFIXES, keeps_order
from mrseg.tissue.estimate import estimate, separation
from mrseg.tissue.labelled import Labelled, histogram_of
from mrseg.tissue.labelling import label_voxels
from mrseg.tissue.model import CENTRE, Parameters
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels

LEAST_SEPARATION = 2.0  # in SDs; two Gaussians that are closer make one peak, and EM merges them
RESAMPLED_NOISE = 2.0  # the variance that resampling adds to a channel, relative to its own
STIFF_FIELD = Doubt(
    "linear_bias_field",
    "GM and WM are hard to tell from shading in this scan, so only a simple slope was corrected. "
    "Check in the figure that the labels are even across the brain.",
)
BY_SHARES = Doubt(
    "means_from_shares",
    "The fit could not keep GM and WM apart, so their brightness was set from their usual "
    "shares of a brain. The border between them is less sure: check the figure.",
)
# Without priors a supple field can flatten WM into GM, so a fit that merges them is redone.
# Each attempt has the field's degree, whether the means are held, and what to warn of.
ATTEMPTS = (DEGREE, False, None), (1, False, STIFF_FIELD), (1, True, BY_SHARES)


@dataclass(frozen=True, eq=False)
class _Estimate:
    fit: Fit[Parameters]
    basis: BiasBasis
    doubt: Doubt | None


def fit_tissues(
    voxels: Voxels, plan: Plan, *, bias: bool, denoise: bool, smoothness: float
) -> Labelled:
    """Fit on the plan's sample, and label every voxel."""
    region, classes = voxels.region, plan.classes
    values = _denoised(voxels, plan) if denoise else voxels.values
    denoised = values is not voxels.values
    found = _estimate(values, region, plan, bias)
    params = found.fit.params

    fields = None
    if bias:
        fields = found.basis.fields(
            params.bias, region.whole, centred_on=region.voxels(plan.chosen)
        )
    shading = (
        np.broadcast_to(np.float32(1), values.shape) if fields is None else region.kept(fields)
    )
    sample = values[0, plan.chosen] / shading[0, plan.chosen]
    last = found.fit.expectations
    flat = last.flat * float(last.prior_total.mean())
    trusted = _wary_of_others(params, plan.lead) if voxels.resampled else params
    posteriors, shares = label_voxels(classes, trusted, flat, values, shading, region, smoothness)

    means = params.means + CENTRE
    masses = classes.owner.T * found.fit.expectations.responsibilities.mean(axis=1)
    curves = classes.components.on_first_channel(means, params.covariances)
    return Labelled(
        names=classes.names,
        posteriors=posteriors,
        shares=shares,
        bias=fields,
        contrasts=plan.contrasts,
        atlas_used=plan.warp is not None,
        means=means,
        covariances=params.covariances,
        parameters=_parameters(plan, found, masses, denoised),
        trace=found.fit.trace,
        converged=found.fit.converged,
        histogram=histogram_of(sample, region.size, masses, *curves),
        warnings=(*plan.warnings, *_doubts(plan, found, means)),
    )


def _denoised(voxels: Voxels, plan: Plan) -> Array:
    """The values themselves, if their noise does no harm."""
    classes = plan.classes
    levels = np.array([noise.noise_level(channel, voxels.region) for channel in voxels.values])
    of_classes = plan.means[[classes.labels.index(name) for name in classes.names]]
    if not noise.is_harmful(levels, of_classes):
        return voxels.values
    return noise.denoise(voxels.values, voxels.region, levels)


def _estimate(values: Array, region: Region, plan: Plan, bias: bool) -> _Estimate:
    classes = plan.classes
    leads = plan.warp and len(values) > 1 and plan.contrasts[plan.lead] == "t1"
    lead = plan.lead if leads else None

    def fitted(degree: int, means: Array, hold: bool, doubt: Doubt | None) -> _Estimate:
        basis = BiasBasis(region.shape, region.zooms, degree if bias else 0)
        sample = values, plan.chosen, plan.log_maps
        fit = estimate(
            classes, *sample, region, basis, means, plan.fluid, hold_means=hold, lead=lead
        )
        return _Estimate(fit, basis, doubt)

    for degree, hold, doubt in ATTEMPTS:
        found = fitted(degree, plan.means, hold, doubt)
        params = found.fit.params
        if not plan.anatomical or plan.warp:
            break
        if separation(params, *map(classes.tissues.index, ("GM", "WM"))) > LEAST_SEPARATION:
            break
    numbered = not plan.anatomical and not len(plan.log_maps)
    if numbered and (np.diff(params.means[:, 0]) < 0).any():  # their names promise an order
        return fitted(DEGREE, params.means[params.means[:, 0].argsort()] + CENTRE, True, None)
    return found


def _wary_of_others(params: Parameters, lead: int) -> Parameters:
    """Slices that lay elsewhere hold another mix of tissues, so the lead channel counts most."""
    others = np.diag(np.arange(params.means.shape[1]) != lead)
    return params._replace(covariances=params.covariances * (1 + RESAMPLED_NOISE * others))


def _parameters(plan: Plan, found: _Estimate, masses: Array, denoised: bool) -> dict[str, Any]:
    classes = plan.classes
    in_groups = masses.sum(axis=0) @ np.eye(len(classes.groups))[classes.components.group]
    return {
        "tissues": list(classes.tissues),
        "weights": dict(zip(classes.groups, in_groups.tolist(), strict=True)),
        "denoised": denoised,
        "bias_orders": found.basis.orders.tolist(),
        "bias_coefficients": found.fit.params.bias.tolist(),
        "scan_to_atlas": np.linalg.inv(plan.warp.affine).tolist() if plan.warp else None,
    }


def _doubts(plan: Plan, found: _Estimate, means: Array) -> Iterator[Doubt]:
    if found.doubt:
        yield found.doubt
    if not plan.anatomical:
        return
    contrast, rows = plan.contrasts[plan.lead], list(map(plan.classes.tissues.index, TISSUES))
    if not keeps_order(contrast, means[rows, plan.lead]):
        yield Doubt(
            "tissues_out_of_order",
            f"The fitted tissues are not in {SUFFIXES[contrast]}'s order of brightness, so they "
            "may be swapped or merged. Check the figure and --contrast.",
        )
