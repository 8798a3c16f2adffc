"""Adds the class `lesion` to a fit of the tissues."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt
from mrseg.record import LESION
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.lesions.model import GM, WM
from mrseg.tissue.lesions.outlines import find_lesions
from mrseg.tissue.lesions.signs import signs_of
from mrseg.tissue.lesions.sites import describe_lesions
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels

NO_GM = 0.05  # GM's prior over WM's, below which a rim holds no real GM
DARK_ONLY = Doubt(
    "lesions_from_t1",
    "A T1 scan shows only the dark lesions, so the lesion volume is too low. Add a FLAIR.",
)


def with_lesions(
    fit: Labelled, voxels: Voxels, plan: Plan, atlas: Atlas, threshold: float
) -> Labelled:
    assert plan.warp is not None
    region = voxels.region
    signs = signs_of(fit, voxels, plan, atlas)
    found = find_lesions(signs, region, threshold)
    near = np.flatnonzero(found.numbers)
    ventricle = found.fluid * (plan.classes.log_map("ventricles") > 0.5)
    table = describe_lesions(found, region, ventricle, signs.posteriors[GM], plan.warp, atlas)

    # A lesion's rim is WM mixed with lesion, although it looks like GM.
    rim = near[signs.grey[near] < NO_GM * signs.white[near]]
    posteriors, shares = (np.vstack([maps, found.chances]) for maps in (fit.posteriors, fit.shares))
    for maps in posteriors, shares:
        maps[WM, rim] += maps[GM, rim]
        maps[GM, rim] = 0
        maps[:-1, near] *= 1 - found.chances[near]
    curve = np.histogram(signs.values[0, near], fit.histogram.edges, weights=found.chances[near])[0]
    return replace(
        fit,
        names=(*fit.names, LESION),
        posteriors=posteriors,
        shares=shares,
        lesions=table,
        histogram=replace(fit.histogram, curves=np.vstack([fit.histogram.curves, curve])),
        warnings=fit.warnings + (DARK_ONLY,) * (not signs.bright),
    )
