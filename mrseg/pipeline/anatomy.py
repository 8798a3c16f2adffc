"""Step 5, on request: a finer warp of the atlas, and the structures that it names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.doubts import Doubt, codes_of, sides_are_known
from mrseg.image.lattice import Array, Field
from mrseg.pipeline.prepare import Prepared
from mrseg.record import TISSUES, Structure
from mrseg.registration.warp import Warp
from mrseg.tissue.contrast import clearest
from mrseg.tissue.labelled import Labelled

SIDES_UNKNOWN = Doubt(
    "structure_sides_unknown",
    "The header does not say which side is left, so the left and right structures may be swapped. "
    "Use their sums, or correct the header.",
)


@dataclass(frozen=True, eq=False)
class FineAnatomy:
    warp: Warp | None = None  # from MNI space to the scan
    labels: Array | None = None  # (n,)
    table: tuple[Structure, ...] = ()
    warnings: tuple[Doubt, ...] = ()
    misfit: str | None = None  # why there is no warp


def refine_anatomy(
    prepared: Prepared, fit: Labelled, atlas: Atlas, *, warp: bool, structures: bool
) -> FineAnatomy:
    """With `structures`, the fit's maps are revised in place to agree with them."""
    if not (warp or structures):
        return FineAnatomy()
    if prepared.warp is None or not fit.atlas_used:
        reason = prepared.misfit or "the contrast that was given does not match the scan"
        text = f"No structures were named, because the atlas does not fit: {reason}."
        return FineAnatomy(warnings=(Doubt("no_structures", text),) * structures, misfit=reason)

    from mrseg.structures.fine_warp import fine_warps, from_mni
    from mrseg.structures.labelling import name_structures
    from mrseg.structures.shades import Shades

    origin, region = prepared.origin, prepared.voxels.region
    lead, tissues = clearest(fit.contrasts), slice(len(TISSUES))
    values = prepared.voxels.values[lead]
    if fit.bias is not None:
        values = values / region.kept(fit.bias[lead])
    healthy = fit.posteriors[tissues].sum(axis=0) > 0.5
    view = Field(origin.frame.view(origin.first.data), origin.frame.affine)
    shades = Shades.of(region, values, healthy & np.isfinite(values), view)
    fits = fine_warps(shades, fit.posteriors[tissues], prepared.warp, atlas)
    fine = next(fits)
    from_template = from_mni(next(fits), atlas) if warp else None
    del fits  # it holds the atlas's slopes
    if not structures:
        return FineAnatomy(from_template)

    named = name_structures(shades, fine, atlas, fit.posteriors[tissues], fit.shares[tissues])
    if len(fit.names) > len(TISSUES):
        named.labels[fit.posteriors.argmax(axis=0) >= len(TISSUES)] = 0
    voxel_ml = origin.first.grid.voxel_ml
    table = tuple(
        Structure(index=part.code, name=part.name, color=part.color, volume_ml=voxels * voxel_ml)
        for part, voxels in named.voxels.items()
    )
    doubts = () if sides_are_known(codes_of(prepared.warnings)) else (SIDES_UNKNOWN,)
    return FineAnatomy(from_template, named.labels, table, doubts)
