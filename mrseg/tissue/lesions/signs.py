"""Gathers from a fit of the tissues what speaks for a lesion."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.image.lattice import Array
from mrseg.record import TISSUES
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.lesions.model import Signs
from mrseg.tissue.plan import Plan
from mrseg.tissue.voxels import Voxels

CELL_MM = 4.0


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

    of_row: Callable[[int], Array] = classes.log_maps.whole
    if not isinstance(some, slice):
        of_row = (plan.log_maps if some is plan.chosen else classes.log_maps.at(some)).__getitem__

    def prior(label: str) -> Array:
        rows = (row for row, own in enumerate(classes.labels) if own == label)
        return reduce(np.add, (np.exp(of_row(row)) for row in rows))

    usual = np.zeros(values.shape[1], np.float32)
    if atlas and plan.warp:
        coarse = plan.inside.tiling(CELL_MM)
        layer = atlas.lesion().at(plan.warp.places(coarse).reshape(3, -1)).reshape(coarse.shape)
        usual = coarse.like(layer).stretched(region.shape)[region.mask][some]
    posteriors = tuple(fit.posteriors[fit.names.index(name), some] for name in TISSUES)
    fluid = fit.means[classes.tissues.index("CSF")].astype(np.float32)
    return Signs(values, fit.contrasts, posteriors, fluid, prior("GM"), prior("WM"), usual)
