"""Which classes the tissue model will fit, and where EM starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt
from mrseg.image.lattice import Array, Field
from mrseg.image.region import spread_sample
from mrseg.record import TISSUES
from mrseg.registration.warp import Warp
from mrseg.tissue import starts
from mrseg.tissue.anatomy import Anatomy
from mrseg.tissue.classes import Classes, chain, from_atlas, from_priors
from mrseg.tissue.contrast import Contrasts, clearest
from mrseg.tissue.estimate import SAMPLE
from mrseg.tissue.fluid import Fluid, assume_fluid, find_fluid
from mrseg.tissue.labelled import check_enough, numbered
from mrseg.tissue.voxels import Voxels

POOL = 2_000_000  # voxels to draw the sample from
STRATA_A_UNIT = 48  # the values have a median of 1
NO_FLUID = Doubt(
    "csf_assumed",
    "The mask leaves out the ventricles, so CSF's brightness was assumed, and its volume is only "
    "the fluid mixed into other voxels. For better results, segment the whole head.",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    classes: Classes
    anatomical: bool  # the classes are a brain's tissues, and not numbered or the user's
    contrasts: tuple[str, ...]
    lead: int  # the channel whose order of brightness names the tissues
    chosen: Array  # the voxels to fit on
    log_maps: Array  # (maps, chosen)
    means: Array  # (tissues, channels), to start from
    fluid: Fluid | None
    warp: Warp | None  # of the atlas, if it gives the priors
    inside: Field  # each coarse voxel's share of brain
    warnings: tuple[Doubt, ...]


def plan_model(
    voxels: Voxels,
    anatomy: Anatomy,
    contrasts: Contrasts,
    atlas: Atlas | None,
    *,
    k: int,
) -> Plan:
    """The classes are the user's priors, `k` numbered ones, or else the atlas's if it fits."""
    priors, region = voxels.priors, voxels.region
    lead = 0 if contrasts.contradicted else clearest(contrasts.names)
    chosen = _stratified(voxels.values[lead], voxels.usable)
    sample = voxels.values[:, chosen]
    check_enough(sample, len(priors) or k)

    anatomical = not priors and k == len(TISSUES)
    warp = anatomy.warp if anatomical and atlas and not contrasts.contradicted else None
    if atlas and warp and anatomy.log_priors is not None:
        classes = from_atlas(atlas, anatomy.inside.like(anatomy.log_priors), region)
    elif priors:
        classes = from_priors(tuple(priors), np.stack(list(priors.values())))
    else:
        classes = chain(TISSUES if anatomical else numbered(k), region.size)

    log_maps = classes.log_maps.at(chosen)
    if len(log_maps):
        means = starts.means_by_priors(sample, np.exp(log_maps[: len(classes.tissues)]))
    elif anatomical:
        means = starts.means_by_rank(sample, lead, contrasts.names[lead])
    else:
        means = starts.means_by_clusters(sample, len(classes.tissues))

    if anatomical and anatomy.lacks_fluid:
        fluid: Fluid | None = assume_fluid(classes, voxels.values, chosen, contrasts.names)
    else:
        fluid = find_fluid(classes, voxels, anatomy, lead, means)
    misfit = bool(atlas and not warp)
    return Plan(
        classes=classes,
        anatomical=anatomical,
        contrasts=contrasts.names,
        lead=lead,
        chosen=chosen,
        log_maps=log_maps,
        means=means,
        fluid=fluid,
        warp=warp,
        inside=anatomy.inside,
        warnings=tuple(_doubts(anatomy, contrasts, misfit)) if anatomical else (),
    )


def _stratified(values: Array, usable: Array) -> Array:
    """A sample that is even in intensity as well as in space, so its histogram has no noise."""
    stride = 1 + len(usable) // POOL
    pool = np.flatnonzero(usable[::stride]) * stride
    strata = np.clip(values.take(pool) * STRATA_A_UNIT, 0, 255).astype(np.uint8)
    return pool[np.argsort(strata, kind="stable")[spread_sample(len(pool), SAMPLE)]]


def _doubts(anatomy: Anatomy, contrasts: Contrasts, misfit: bool) -> Iterator[Doubt]:
    yield from contrasts.doubts
    if misfit:
        reason = anatomy.misfit or "the contrast that was given does not match it"
        yield Doubt(
            "atlas_misfit",
            f"The atlas does not fit and was left out: {reason}. Deep grey nuclei may be taken "
            "for WM. Give priors of your own with --prior, or pass --no-atlas.",
        )
    if anatomy.lacks_fluid:
        yield NO_FLUID
