"""Adds the class `lesion` to a fit of the tissues."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.record import LESION
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.lesions.evidence import evidence_of
from mrseg.tissue.lesions.outlines import find_lesions
from mrseg.tissue.lesions.sites import describe_lesions
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels
from mrseg.warning_codes import CodedWarning

NO_GM = 0.05  # GM's prior over WM's, below which a rim holds no real GM
DARK_ONLY = CodedWarning(
    "lesions_from_t1",
    "A T1 scan shows only the dark lesions, so the lesion volume is too low. Add a FLAIR.",
)


def with_lesions(
    fit: Labelled, voxels: Voxels, plan: Plan, atlas: Atlas, threshold: float
) -> Labelled:
    assert plan.warp is not None
    region = voxels.region
    evidence = evidence_of(fit, voxels, plan, atlas)
    found = find_lesions(evidence, region, threshold)
    near = np.flatnonzero(found.numbers)
    ventricle = found.fluid * (plan.classes.log_map("ventricles") > 0.5)
    table = describe_lesions(
        found.probabilities,
        found.numbers,
        region,
        ventricle,
        evidence.posteriors["GM"],
        plan.warp,
        atlas,
    )

    # A lesion's rim is WM mixed with lesion, although it looks like GM.
    rim = near[evidence.grey[near] < NO_GM * evidence.white[near]]
    posteriors, fractions = (
        np.vstack([maps, found.probabilities]) for maps in (fit.posteriors, fit.fractions)
    )
    grey, white = fit.names.index("GM"), fit.names.index("WM")
    for maps in posteriors, fractions:
        maps[white, rim] += maps[grey, rim]
        maps[grey, rim] = 0
        maps[:-1, near] *= 1 - found.probabilities[near]
    curve = np.histogram(
        evidence.values[0, near], fit.histogram.edges, weights=found.probabilities[near]
    )[0]
    return replace(
        fit,
        names=(*fit.names, LESION),
        posteriors=posteriors,
        fractions=fractions,
        lesions=table,
        stages={**fit.stages, **found.stages},
        histogram=replace(fit.histogram, curves=np.vstack([fit.histogram.curves, curve])),
        warnings=fit.warnings if evidence.bright else (*fit.warnings, DARK_ONLY),
    )
