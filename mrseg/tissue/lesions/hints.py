"""Warnings of lesions and of masses, which are cheap enough to look for in every scan."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt
from mrseg.image.lattice import Array, Field, transform
from mrseg.image.region import Region
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.lesions.model import LesionModel, Signs
from mrseg.tissue.lesions.outlines import darkest, find_lesions
from mrseg.tissue.lesions.signs import signs_of
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels

STRANGE_SDS = 2.0
WATERY = 0.25  # of the way from CSF to the tissue that is most like it
TOWARDS_GM = 0.6  # of the way from WM
CELL_MM, BLUR_MM = 4.0, 5.0
MOSTLY, FILLED = 0.75, 0.25  # strange voxels, as a share of those that tell and of a full cell
LARGE_REGION_ML, LARGE_LOAD_ML = 3, 10
DEEP_WM = 0.7  # a prior; only there can lesions be told without their surroundings
SURE_WM, MOST_FLUID_ML = 0.95, 5  # with more fluid in such WM, the atlas lies badly
LARGE_DARK_LOAD_ML = 5  # a T1 shows only a small part of the lesions
LATTICE_MM = 2


def abnormalities(
    fit: Labelled, voxels: Voxels, plan: Plan, atlas: Atlas, *, of_lesions: bool
) -> Iterator[Doubt]:
    """Warnings from the sample that the model was fitted on, in the FLAIR or else the first scan.

    Channels are not combined, since those that lie a little apart would look strange together.
    """
    signs = signs_of(fit, voxels, plan, None, plan.chosen)
    channel = signs.lead if signs.bright else 0
    own = slice(channel, channel + 1)
    signs = replace(
        signs, values=signs.values[own], contrasts=fit.contrasts[own], fluid=signs.fluid[own]
    )
    region = voxels.region
    sample_ml = region.size * region.zooms.prod() / 1000 / len(plan.chosen)
    if of_lesions and signs.bright:
        if (load := len(_likely_lesions(signs, DEEP_WM)) * sample_ml) > LARGE_LOAD_ML:
            yield _of_load(f"about {load:.0f} mL")
    elif of_lesions and signs.contrasts == ("t1",) and _may_have_dark_lesions(signs, sample_ml):
        # Only their surroundings tell them from cortex that the atlas does not expect.
        load = _outlined_ml(fit, voxels, plan, atlas)
        if load > LARGE_DARK_LOAD_ML:
            yield _of_load(f"{load:.0f} mL or more")
    points = transform(region.affine, region.voxels(plan.chosen).astype(np.float32))
    volume = _unexplained_voxels(signs, points, plan.inside.tiling(CELL_MM)) * sample_ml
    if volume > LARGE_REGION_ML:
        yield Doubt(
            "unexplained_region",
            f"A region of {volume:.0f} mL or more looks like no tissue that belongs there, as a "
            "tumour, an infarct or oedema would. It spoils the volumes: outline it, and give the "
            "mask with --exclude.",
        )


def _may_have_dark_lesions(signs: Signs, sample_ml: float) -> bool:
    """Whether much of the surest WM is dark, as a first look."""
    dark = _likely_lesions(signs, SURE_WM)
    watery = int(np.count_nonzero(signs.values[0, dark] < darkest(signs)))
    return len(dark) * sample_ml > LARGE_LOAD_ML and watery * sample_ml < MOST_FLUID_ML


def _outlined_ml(fit: Labelled, voxels: Voxels, plan: Plan, atlas: Atlas) -> float:
    """What --lesions would find, on a lattice of the voxels."""
    region = voxels.region
    steps = np.maximum(np.rint(LATTICE_MM / region.zooms), 1).astype(int)
    lattice, on_it = tuple(slice(None, None, step) for step in steps), np.zeros(region.shape, bool)
    on_it[lattice] = True
    signs = signs_of(fit, voxels, plan, atlas, np.flatnonzero(on_it[region.mask]))
    coarse = Region(Field(region.mask[lattice], region.affine @ np.diag([*steps, 1])))
    return float(find_lesions(signs, coarse, 0.5).chances.sum() * coarse.zooms.prod() / 1000)


def _likely_lesions(signs: Signs, least_wm: float) -> Array:
    """The voxels that look like lesions on their own, where WM's prior is above `least_wm`."""
    model = LesionModel.of(signs)
    return model.index[(model.fit() > 0.5) & (signs.white[model.index] > least_wm)]


def _of_load(amount: str) -> Doubt:
    return Doubt(
        "lesion_load",
        f"The white matter seems to hold a large lesion load, of {amount}, which was labelled as "
        "healthy tissue. Add --lesions, or give a mask with --exclude.",
    )


def _unexplained_voxels(signs: Signs, points: Array, grid: Field) -> int:
    """Strange voxels are common, but only in thin sheets: this counts those in thick masses."""
    values, fluid = signs.values[0], signs.fluid[0]
    (gm, gm_sd), (wm, wm_sd) = np.ravel(signs.gm), np.ravel(signs.wm)
    nearest = min(gm, wm, key=lambda level: abs(level - fluid))
    solid = (values - fluid) * np.sign(nearest - fluid) > WATERY * abs(nearest - fluid)
    no_wm = solid & (np.abs(values - wm) > max(STRANGE_SDS * wm_sd, TOWARDS_GM * abs(gm - wm)))
    low = min(fluid, gm - STRANGE_SDS * gm_sd, wm - STRANGE_SDS * wm_sd)
    high = max(fluid, gm + STRANGE_SDS * gm_sd, wm + STRANGE_SDS * wm_sd)
    strange = (no_wm & (signs.white > 0.5)) | (solid & ((values < low) | (values > high)))

    voxels = np.rint(transform(np.linalg.inv(grid.affine), points)).astype(int)
    cells = np.ravel_multi_index(tuple(voxels), grid.shape, mode="clip")
    # What might be GM where GM may be speaks neither for a mass nor against it.
    kinds = cells[strange], cells[strange | ~no_wm], cells
    counts = np.reshape([np.bincount(k, minlength=grid.data.size) for k in kinds], (3, *grid.shape))
    odd, telling, everything = grid.like(counts).blurred(BLUR_MM).data
    thick = (odd > MOSTLY * telling) & (odd > FILLED * everything.max())
    return int(np.count_nonzero(thick.take(cells) & solid))
