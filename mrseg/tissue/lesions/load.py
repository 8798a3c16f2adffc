"""A warning of a large lesion load, which is cheap enough to look for in every scan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.lesions.evidence import Evidence, evidence_of
from mrseg.tissue.lesions.model import LesionModel
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels
from mrseg.warning_codes import CodedWarning

LARGE_LOAD_ML = 10  # less changes the tissues' volumes by under 2%
DEEP_WM = 0.7  # a prior; only there can lesions be told without their surroundings
SURE_WM, MOST_FLUID_ML = 0.95, 5  # with more fluid in such WM, the atlas lies badly
LARGE_DARK_LOAD_ML = 5  # a T1 shows only a small part of the lesions
LATTICE_MM = 2
SAMPLE = 40_000  # voxels, which gives a load of 10 mL to about 6%


def lesion_load(fit: Labelled, voxels: Voxels, plan: Plan, atlas: Atlas) -> list[CodedWarning]:
    """From a sample of the FLAIR, or else of a first scan that is a T1."""
    channel = fit.contrasts.index("flair") if "flair" in fit.contrasts else 0
    own, chosen = slice(channel, channel + 1), voxels.sample(SAMPLE)
    if fit.contrasts[channel] not in ("flair", "t1"):
        return []
    found = evidence_of(fit, voxels, plan, None, chosen)
    found = replace(
        found, values=found.values[own], contrasts=fit.contrasts[own], fluid=found.fluid[own]
    )
    sample_ml = voxels.region.size * voxels.region.zooms.prod() / 1000 / len(chosen)
    if found.bright:
        load = len(_likely_lesions(found, DEEP_WM)) * sample_ml
        return [_of_load(f"about {load:.0f} mL")] if load > LARGE_LOAD_ML else []
    # Only their surroundings tell dark lesions from cortex that the atlas does not expect.
    load = _outlined_ml(fit, voxels, plan, atlas) if _may_have_dark_lesions(found, sample_ml) else 0
    return [_of_load(f"{load:.0f} mL or more")] if load > LARGE_DARK_LOAD_ML else []


def _may_have_dark_lesions(evidence: Evidence, sample_ml: float) -> bool:
    """Whether much of the surest WM is dark, as a first look."""
    dark = _likely_lesions(evidence, SURE_WM)
    watery = int(np.count_nonzero(evidence.values[0, dark] < evidence.darkest))
    return len(dark) * sample_ml > LARGE_LOAD_ML and watery * sample_ml < MOST_FLUID_ML


def _outlined_ml(fit: Labelled, voxels: Voxels, plan: Plan, atlas: Atlas) -> float:
    """What --lesions would find, on a lattice of the voxels."""
    from mrseg.tissue.lesions.outlines import find_lesions  # scipy.ndimage takes 0.1 s to import

    region = voxels.region
    steps = np.maximum(np.rint(LATTICE_MM / region.zooms), 1).astype(int)
    lattice, on_it = tuple(slice(None, None, step) for step in steps), np.zeros(region.shape, bool)
    on_it[lattice] = True
    evidence = evidence_of(fit, voxels, plan, atlas, np.flatnonzero(on_it[region.mask]))
    coarse = Region(Field(region.mask[lattice], region.affine @ np.diag([*steps, 1])))
    return float(
        find_lesions(evidence, coarse, 0.5).probabilities.sum() * coarse.zooms.prod() / 1000
    )


def _likely_lesions(evidence: Evidence, least_wm: float) -> Array:
    """The voxels that look like lesions on their own, where WM's prior is above `least_wm`."""
    model = LesionModel.of(evidence)
    return model.index[(model.fit()[0] > 0.5) & (evidence.white[model.index] > least_wm)]


def _of_load(amount: str) -> CodedWarning:
    return CodedWarning(
        "lesion_load",
        f"The white matter seems to hold a large lesion load, of {amount}, which was labelled as "
        "healthy tissue. Add --lesions, or give a mask with --exclude.",
    )
