"""The last E-step, over every voxel: each class's posterior and its expected share."""

from __future__ import annotations

from itertools import chain

import numpy as np

from mrseg.image.lattice import Array
from mrseg.image.region import Region
from mrseg.threads import each
from mrseg.tissue.classes import Classes
from mrseg.tissue.labelled import channel_sets
from mrseg.tissue.model import CENTRE, CHUNK, NEGLIGIBLE, Parameters
from mrseg.tissue.neighbours import neighbour_field
from mrseg.tissue.partial_volume import powers

SURE = 0.95  # neighbours seldom overturn such a posterior, so it is not revisited
WEAK_COUPLING = 0.3  # up to this smoothness SURE holds, and one sweep nearly converges
NEIGHBOURS, MORE_SWEEPS = 6, 3


def label_voxels(
    classes: Classes,
    params: Parameters,
    flat: float,
    values: Array,
    bias: Array,
    region: Region,
    smoothness: float,
) -> Array:
    """Posteriors and shares, (2, classes, n), from (channels, n) values and their bias fields.

    `flat` is the density of the class that may have any intensity, on the weights' scale.
    """
    result = np.empty((2, len(classes.names), region.size), np.float32)
    sweeps = MORE_SWEEPS if smoothness > WEAK_COUPLING else int(smoothness > 0)
    # A stronger coupling can overturn surer voxels.
    doubt = (1 - SURE) * np.exp(-NEIGHBOURS * max(smoothness - WEAK_COUPLING, 0))

    def label(start: int) -> None:
        slab = region.slab(start, margin=sweeps)
        if not slab.region.size:
            return
        own = values[:, slab.numbers] / bias[:, slab.numbers] - np.float32(CENTRE)
        log_maps = classes.log_maps.within(slab)
        found = _by_channel_set(classes, params, flat, own, log_maps, None)
        unsure = np.flatnonzero(found[0].max(axis=0) <= 1 - doubt)
        if sweeps and len(unsure):
            field = neighbour_field(found[0], unsure, slab.region, smoothness, sweeps)
            own, log_maps = own.take(unsure, axis=1), log_maps.take(unsure, axis=1)
            revised = _by_channel_set(classes, params, flat, own, log_maps, field)
            for row, new in zip(chain(*found), chain(*revised), strict=True):
                row[unsure] = new
        result[:, :, slab.numbers][:, :, slab.own] = found[:, :, slab.own]

    each(label, region.slab_starts())
    return result


def _by_channel_set(
    classes: Classes,
    params: Parameters,
    flat: float,
    values: Array,
    log_maps: Array,
    field: Array | None,
) -> Array:
    """A voxel that some channels do not reach is judged on the others."""
    sets = channel_sets(values)
    if len(sets) == 1 and len(sets[0][0]) == len(values):
        return _Labeller(classes, params, flat)(values, log_maps, field)
    result = np.empty((2, len(classes.names), values.shape[1]), np.float32)
    for channels, voxels in sets:
        covariances = params.covariances[:, channels][:, :, channels]
        marginal = params._replace(means=params.means[:, channels], covariances=covariances)
        result[:, :, voxels] = _Labeller(classes, marginal, flat)(
            values[channels][:, voxels],
            log_maps[:, voxels],
            None if field is None else field[:, voxels],
        )
    return result


class _Labeller:
    def __init__(self, classes: Classes, params: Parameters, flat: float) -> None:
        components = classes.components
        gaussians = components.gaussians(params.means, params.covariances)
        to_class = classes.to_class
        shares, share_slopes = components.shares @ to_class, components.share_slopes @ to_class
        self.count = to_class.shape[1]
        self.owner = classes.owner.astype(np.float32)
        log_odds = np.hstack([gaussians.coefficients, classes.exponents])
        log_odds[:, 0] += params.log_weights[components.group]
        self.log_odds = log_odds.astype(np.float32)
        # Expected shares are linear in [1, x], with slopes that are sums over the components.
        slopes = gaussians.hidden[:, :, None] * share_slopes[:, None, :]
        slopes[:, 0] += shares
        self.sums = np.hstack([self.owner, slopes.reshape(len(shares), -1)]).T.astype(np.float32)
        if classes.from_atlas:  # vessels, dura and bone are no tissue, and so count as CSF
            fluid = np.array([name == "CSF" for name in classes.names], np.float32)
            odds, sums = np.zeros_like(self.log_odds[0]), np.zeros_like(self.sums[:, 0])
            odds[0] = np.log(flat)
            odds[gaussians.coefficients.shape[1] + classes.row_of("meninges")] = 1
            sums[: 2 * self.count] = *fluid, *fluid
            self.log_odds, self.owner = (
                np.vstack([self.log_odds, odds]),
                np.vstack([self.owner, fluid]),
            )
            self.sums = np.column_stack([self.sums, sums])
        self.has_floor = classes.from_atlas

    def __call__(self, values: Array, log_maps: Array, field: Array | None = None) -> Array:
        """Posteriors and shares, (2, classes, n). `field` adds to each class's log-odds."""
        size = values.shape[1]
        result = np.empty((2, self.count, size), np.float32)
        extras = [log_maps] if field is None else [log_maps, field]
        log_odds = self.log_odds if field is None else np.hstack([self.log_odds, self.owner])

        for start in range(0, size, CHUNK):
            part = slice(start, start + CHUNK)
            joint = log_odds @ np.vstack([powers(values[:, part]), *(e[:, part] for e in extras)])
            if field is not None or not self.has_floor:  # or exp is in range as it is
                joint -= joint.max(axis=0)
            np.exp(np.clip(joint, NEGLIGIBLE, -NEGLIGIBLE, out=joint), out=joint)
            posteriors, shares, *slopes = (self.sums @ joint).reshape(
                -1, self.count, joint.shape[1]
            )
            for slope, channel in zip(slopes, values, strict=True):
                shares += slope * channel[part]
            np.maximum(shares, 0, out=shares)
            np.divide(posteriors, posteriors.sum(axis=0), out=result[0, :, part])
            np.divide(shares, shares.sum(axis=0), out=result[1, :, part])
        return result
