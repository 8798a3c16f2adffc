"""The tissue model from start to end: classes, noise, parameters, then every voxel."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mrseg.image.lattice import Array, transform
from mrseg.image.region import Region, spread_sample
from mrseg.record import TISSUES
from mrseg.settings import Settings
from mrseg.threads import Workers
from mrseg.tissue import bias, noise, starts
from mrseg.tissue.anatomy import Anatomy
from mrseg.tissue.classes import GM, WM, Classes, chain, from_atlas, from_priors
from mrseg.tissue.contrast import SUFFIXES, clearest, keeps_order, name_contrasts
from mrseg.tissue.estimate import SAMPLE, estimate, separation
from mrseg.tissue.fluid import assume_fluid, find_fluid
from mrseg.tissue.labelling import label_voxels
from mrseg.tissue.model import CENTRE
from mrseg.tissue.outcome import Outcome, check_enough, histogram_of, numbered

LEAST_SEPARATION = 2.0  # in SDs; two Gaussians that are closer make one peak, and EM merges them
BY_SHARES = (
    "The fit could not keep GM and WM apart, so their brightness was set from their usual "
    "shares of a brain. The border between them is less sure: check the figure."
)
NO_FLUID = (
    "The mask leaves out the ventricles, so CSF's brightness was assumed, and its volume is only "
    "the fluid mixed into other voxels. For better results, segment the whole head."
)
STIFF_FIELD = (
    "GM and WM are hard to tell from shading in this scan, so only a simple slope was corrected. "
    "Check in the figure that the labels are even across the brain."
)


def fit_tissues(
    values: Array,
    usable: Array,
    region: Region,
    anatomy: Anatomy,
    priors: Mapping[str, Array],
    settings: Settings,
    workers: Workers,
) -> Outcome:
    """Fit on the `usable` ones of the (channels, n) values, and label them all."""
    chosen = np.flatnonzero(usable)
    chosen = chosen[spread_sample(len(chosen), SAMPLE)]
    check_enough(values[:, chosen], len(priors) or int(settings.k))
    contrasts, warnings, contradicted = name_contrasts(anatomy.levels, settings.contrast)
    lead = 0 if contradicted else clearest(contrasts)
    three_tissues = not priors and settings.k == len(TISSUES)
    warp = anatomy.warp if three_tissues and settings.atlas and not contradicted else None
    if not three_tissues:
        warnings = []
    elif settings.atlas and warp is None:
        reason = anatomy.misfit or "the contrast that was given does not match it"
        warnings.append(
            f"The atlas does not fit and was left out: {reason}. Deep grey nuclei may be taken "
            "for WM. Give priors of your own with --prior, or pass --no-atlas."
        )

    if warp is not None:
        classes = from_atlas(warp, anatomy.inside, region, workers)
    elif priors:
        classes = from_priors(tuple(priors), np.stack(list(priors.values())))
    else:
        classes = chain(TISSUES if three_tissues else numbered(int(settings.k)), region.size)
    if len(classes.log_maps):
        maps = np.exp(classes.log_maps[: len(classes.tissues), chosen])
        means = starts.means_by_priors(values[:, chosen], maps)
    elif three_tissues:
        means = starts.means_by_rank(values[:, chosen], lead, contrasts[lead])
    else:
        means = starts.means_by_clusters(values[:, chosen], len(classes.tissues))
    fluid = find_fluid(classes, values, usable, region, anatomy, lead, means)
    if three_tissues and anatomy.lacks_fluid:
        fluid = assume_fluid(values, chosen, contrasts)
        warnings.append(NO_FLUID)

    levels = np.array([noise.noise_level(channel, region) for channel in values])
    denoised = settings.denoise and noise.is_harmful(levels, means[: len(classes.names)])
    if denoised:
        values = noise.denoise(values, region, levels, workers)
    # Without priors a supple field can flatten WM into GM, so a fit that merges them is redone.
    for degree, hold_means in (bias.DEGREE, False), (1, False), (1, True):
        basis = bias.BiasBasis(region.shape, region.zooms, degree if settings.bias else 0)
        fit = estimate(classes, values, chosen, region, basis, means, fluid, hold_means=hold_means)
        if not three_tissues or warp or separation(fit.params, GM, WM) > LEAST_SEPARATION:
            break
    if hold_means:
        warnings.append(BY_SHARES)
    elif degree < bias.DEGREE:
        warnings.append(STIFF_FIELD)
    params = fit.params

    shading = None
    if settings.bias:
        shading = basis.fields(params.bias, region.whole, centred_on=region.voxels(chosen))
    values = values.copy() if shading is None else values / region.kept(shading)
    seen = values[0, chosen]
    values -= CENTRE
    posteriors, shares = label_voxels(classes, params, values, region, settings.smoothness, workers)
    if warp is not None:
        strays = _white_on_surface(posteriors, classes, region, anatomy)
        posteriors[:, strays] = shares[:, strays] = [[1], [0], [0]]
    means = params.means + CENTRE
    if three_tissues and not keeps_order(contrasts[lead], means[:3, lead]):
        warnings.append(
            f"The fitted tissues are not in {SUFFIXES[contrasts[lead]]}'s order of brightness, so "
            "they may be swapped or merged. Check the figure and --contrast."
        )
    centres, variances = classes.components.on_first_channel(means, params.covariances)
    masses = classes.owner.T * fit.expectations.responsibilities.mean(axis=1)
    in_groups = masses.sum(axis=0) @ np.eye(len(classes.groups))[classes.components.group]
    return Outcome(
        names=classes.names,
        posteriors=posteriors,
        shares=shares,
        shading=shading,
        contrasts=contrasts,
        atlas_used=warp is not None,
        means=means,
        covariances=params.covariances,
        parameters={
            "tissues": list(classes.tissues),
            "weights": dict(zip(classes.groups, in_groups.tolist(), strict=True)),
            "denoised": bool(denoised),
            "bias_orders": basis.orders.tolist(),
            "bias_coefficients": params.bias.tolist(),
            "scan_to_atlas": warp.to_atlas.tolist() if warp else None,
        },
        trace=fit.trace,
        converged=fit.converged,
        histogram=histogram_of(seen, region.size, masses, centres, variances),
        warnings=warnings,
    )


def _white_on_surface(
    posteriors: Array, classes: Classes, region: Region, anatomy: Anatomy
) -> Array:
    """What looks like WM outside the cortex: vessels and fat on T1, bone and dura on T2."""
    suspects = np.flatnonzero((posteriors[WM] > 0.5) & (classes.log_maps[WM] < np.log(0.05)))
    places = transform(region.affine, region.voxels(suspects).astype(np.float32))
    return suspects[anatomy.inside.blurred(1.5).at(places) < 0.85]
