"""What a fit says of lesions and of other things that are no healthy tissue."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt
from mrseg.image.lattice import Array, Field, transform
from mrseg.record import TISSUES
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.lesions.model import LesionModel, Signs
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels

STRANGE_SDS = 2.0
WATERY = 0.25  # of the way from CSF to the tissue that is most like it
TOWARDS_GM = 0.6  # of the way from WM
CELL_MM, BLUR_MM = 4.0, 5.0
MOSTLY, FILLED = 0.75, 0.25  # strange voxels, as a share of those that tell and of a full cell
LARGE_REGION_ML, LARGE_LOAD_ML = 3, 10
DEEP_WM = 0.7  # a prior; only there can lesions be told without their surroundings


def signs_of(
    fit: Labelled,
    voxels: Voxels,
    plan: Plan,
    atlas: Atlas | None,
    some: Array | slice = slice(None),
) -> Signs:
    """At `some` of the voxels. Without the `atlas`, lesions are as likely in any WM."""
    region, classes = voxels.region, plan.classes
    values = voxels.values[:, some]
    if fit.bias is not None:
        values = values / region.kept(fit.bias)[:, some]

    def prior(label: str) -> Array:
        rows = (row for row, own in enumerate(classes.labels) if own == label)
        of_row = classes.log_maps.whole if isinstance(some, slice) else plan.log_maps.__getitem__
        return reduce(np.add, (np.exp(of_row(row)) for row in rows))

    usual = np.zeros(values.shape[1], np.float32)
    if atlas and plan.warp:
        coarse = plan.inside.tiling(CELL_MM)
        layer = atlas.lesion().at(plan.warp.places(coarse).reshape(3, -1)).reshape(coarse.shape)
        usual = coarse.like(layer).stretched(region.shape)[region.mask][some]
    posteriors = tuple(fit.posteriors[fit.names.index(name), some] for name in TISSUES)
    fluid = fit.means[classes.tissues.index("CSF")].astype(np.float32)
    return Signs(values, fit.contrasts, posteriors, fluid, prior("GM"), prior("WM"), usual)


def abnormalities(
    fit: Labelled, voxels: Voxels, plan: Plan, *, of_lesions: bool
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
    # On a T1, single voxels cannot tell lesions from cortex that the atlas does not expect.
    if of_lesions and signs.bright and (load := _lesion_voxels(signs) * sample_ml) > LARGE_LOAD_ML:
        yield Doubt(
            "lesion_load",
            f"The white matter seems to hold a large lesion load, of about {load:.0f} mL, which "
            "was labelled as healthy tissue. Add --lesions, or give a mask with --exclude.",
        )
    points = transform(region.affine, region.voxels(plan.chosen).astype(np.float32))
    volume = _unexplained_voxels(signs, points, plan.inside.tiling(CELL_MM)) * sample_ml
    if volume > LARGE_REGION_ML:
        yield Doubt(
            "unexplained_region",
            f"A region of {volume:.0f} mL or more looks like no tissue that belongs there, as a "
            "tumour, an infarct or oedema would. It spoils the volumes: outline it, and give the "
            "mask with --exclude.",
        )


def _lesion_voxels(signs: Signs) -> int:
    model = LesionModel.of(signs)
    return int(np.count_nonzero((model.fit() > 0.5) & (signs.white[model.index] > DEEP_WM)))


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
