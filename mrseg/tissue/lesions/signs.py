"""What a fit says of lesions and of other things that are no healthy tissue."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt
from mrseg.image.lattice import Array, transform
from mrseg.record import TISSUES
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.lesions.model import LesionModel, Signs, can_show_lesions, probability
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels

PLAUSIBLE = 0.15  # the prior at which a tissue may be expected
STRANGE_SDS = 3.0  # beyond every tissue that may be
CELL_MM, BLUR_MM, MOSTLY = 4.0, 4.0, 0.6  # a region counts where its voxels are this dense
LARGE_REGION_ML, LARGE_LOAD_ML = 5, 10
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
        rows = [row for row, own in enumerate(classes.labels) if own == label]
        return np.sum(
            [
                np.exp(
                    classes.log_maps.whole(row) if isinstance(some, slice) else plan.log_maps[row]
                )
                for row in rows
            ],
            axis=0,
        )

    usual = np.zeros(values.shape[1], np.float32)
    if atlas and plan.warp:
        coarse = plan.inside.tiling(CELL_MM)
        layer = atlas.lesion().at(plan.warp.places(coarse).reshape(3, -1)).reshape(coarse.shape)
        usual = coarse.like(layer).stretched(region.shape)[region.mask][some]
    posteriors = fit.posteriors[:, some][[fit.names.index(name) for name in TISSUES]]
    return Signs(values, fit.contrasts, posteriors, prior("GM"), prior("WM"), usual)


def abnormalities(
    fit: Labelled, voxels: Voxels, plan: Plan, *, of_lesions: bool
) -> Iterator[Doubt]:
    """Warnings from the sample that the model was fitted on."""
    signs = signs_of(fit, voxels, plan, None, plan.chosen)
    region = voxels.region
    sample_ml = region.size * region.zooms.prod() / 1000 / len(plan.chosen)
    fluid = fit.means[plan.classes.tissues.index("CSF")]
    sought = of_lesions and can_show_lesions(fit.contrasts)
    if sought and (load := _lesion_voxels(signs, fluid) * sample_ml) > LARGE_LOAD_ML:
        yield Doubt(
            "lesion_load",
            f"The white matter seems to hold a large lesion load, of {load:.0f} mL or more, which "
            "was labelled as healthy tissue. Add --lesions, or give a mask with --exclude.",
        )
    points = transform(region.affine, region.voxels(plan.chosen).astype(np.float32))
    if (volume := _compact_ml(_unexplained(signs, fluid), points, plan)) > LARGE_REGION_ML:
        yield Doubt(
            "unexplained_region",
            f"A region of {volume:.0f} mL or more looks like no tissue that belongs there, as a "
            "tumour, an infarct or oedema would. It spoils the volumes: outline it, and give the "
            "mask with --exclude.",
        )


def _like_fluid(signs: Signs, fluid: Array) -> Array:
    """Nearer to CSF than to either tissue, in every channel."""
    values = signs.values
    tissue = np.minimum(*(np.abs(values - look.level[:, None]) for look in (signs.gm, signs.wm)))
    return ~(np.abs(values - fluid[:, None]) > tissue).any(axis=0)


def _lesion_voxels(signs: Signs, fluid: Array) -> float:
    model = LesionModel.of(signs)
    counted = ((signs.white > DEEP_WM) & ~_like_fluid(signs, fluid))[model.index]
    return float((probability(model.fit()) > 0.5) @ counted.astype(float))


def _unexplained(signs: Signs, fluid: Array) -> Array:
    """Outside the range of the tissues that may be there, and of their mixtures."""
    gm, wm = signs.gm, signs.wm
    watery = 1 - signs.grey - signs.white
    low, high = np.full_like(signs.values, np.inf), np.full_like(signs.values, -np.inf)
    for prior, level, sd in (signs.grey, *gm), (signs.white, *wm), (watery, fluid, gm.sd):
        there = prior > PLAUSIBLE
        low = np.where(there, np.minimum(low, (level - STRANGE_SDS * sd)[:, None]), low)
        high = np.where(there, np.maximum(high, (level + STRANGE_SDS * sd)[:, None]), high)
    return ((signs.values < low) | (signs.values > high)).any(axis=0) & ~_like_fluid(signs, fluid)


def _compact_ml(marked: Array, points: Array, plan: Plan) -> float:
    grid = plan.inside.tiling(CELL_MM)
    voxels = np.rint(transform(np.linalg.inv(grid.affine), points)).astype(int)
    cells = np.ravel_multi_index(tuple(voxels), grid.shape, mode="clip")
    counts = [np.bincount(each, minlength=grid.data.size) for each in (cells[marked], cells)]
    strange, everything = grid.like(np.reshape(counts, (2, *grid.shape))).blurred(BLUR_MM).data
    dense = (strange > MOSTLY * everything) & (everything > everything.max() / 2)
    return float(dense.sum() * grid.zooms.prod() / 1000)
