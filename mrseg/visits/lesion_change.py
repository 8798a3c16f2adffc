"""This module outlines and names the lesions that changed between two aligned visits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mrseg.image.lattice import Array, Field, masked_blur
from mrseg.record import ChangeKind, Stage
from mrseg.visits.differences import BLUR_MM, matched
from mrseg.visits.lesion_mixture import Channel, Evidence, fit_mixture

RIM_MM = 2  # the width of a lesion's edge, and of the doubt about the white matter's
SITE_POWER = 4  # vessels and sulci mimic lesions, so the prior falls faster than white matter does
OF_PEAK = 0.3  # an outline ends at this part of the peak beside it, or blur would swell it
LEAST_OLD_SHARE = 0.03  # of a change and its rim; less is the lining that a new lesion touches
_LEAST_SITE = 0.1  # voxels with less white matter about them are left out, for speed
_SURE = 30  # log-odds are cut off here, or their exponential would overflow
TOUCHING = np.ones((3, 3, 3), bool)
# By whether the other visit has lesion there too.
GAINS: dict[bool, ChangeKind] = {False: "new", True: "grown"}
LOSSES: dict[bool, ChangeKind] = {False: "vanished", True: "shrunk"}


class Changes(NamedTuple):
    """This holds the lesion changes between two visits, in the m voxels of them and their rims."""

    voxels: Array  # their numbers among the n voxels that were compared
    numbers: Array  # each one's change, from 1
    amounts: Array  # the fraction of lesion that came or went: over a half, or 0 in a rim
    left: Array  # the fraction of lesion in the visit that has less of it
    kinds: tuple[ChangeKind, ...]  # of each change
    stage: Stage

    @property
    def inside(self) -> Array:
        """Return (m,) flags that are true in a change, and false in its rim."""
        return self.amounts > 0

    def applied(self, lesion: Array, *, later: bool) -> Array:
        """Return (n,) fractions of lesion as the earlier or the `later` visit has them."""
        gains = np.array([kind in GAINS.values() for kind in self.kinds], bool)
        lesion, was = lesion.copy(), lesion[self.voxels]
        more = np.clip(self.inside * (self.left + self.amounts), was, 1)
        less = np.where(self.inside, self.left, np.minimum(was, self.left))
        lesion[self.voxels] = np.where(gains[self.numbers - 1] == later, more, less)
        return lesion


def find_changes(
    mask: Field,
    before: Array,
    after: Array,
    contrasts: Sequence[str],
    white: Array,
    prior: Array,
    zooms: Array,
) -> Changes:
    """Return the lesions that are new, grown, shrunk or vanished between two aligned visits.

    `before` and `after` are (channels, n) values in the `mask`, NaN where unknown, and one of the
    `contrasts` is FLAIR or T1. `white` is the person's (n,) fraction of white matter with its
    lesions, and `prior` is the atlas's. `zooms` are the scans' voxel sizes along the mask's axes.
    Swapping the visits swaps the kinds, and nothing else.
    """
    first = list(contrasts).index("flair" if "flair" in contrasts else "t1")
    seen = np.isfinite(before + after)
    # A new lesion is half there in the person's template, which may call it anything.
    site = (mask.unmasked(white).blurred(RIM_MM).data[mask.data] + prior) / 2
    used = seen[first] & (site > _LEAST_SITE)
    where, site, normal = mask.unmasked(used), site[used], used & (white > 0.5)
    if not normal.any():
        none = np.zeros(0, int)
        return Changes(none, none, none, none, (), Stage(np.zeros(1), True))
    channels = [
        _channel(mask, before[index], after[index], contrasts[index], where, normal, zooms)
        for index in sorted(range(len(contrasts)), key=lambda index: index != first)
        if seen[index, normal].any()
    ]
    points = where.points(where.data)
    evidence = fit_mixture(channels, SITE_POWER * np.log(site), points, _blurred_mm3(zooms))
    changes = _changes(where, channels[0], evidence, (white + prior)[used] / 2, zooms)
    return changes._replace(voxels=np.flatnonzero(used)[changes.voxels])


def _changes(
    where: Field, lead: Channel, evidence: Evidence, white: Array, zooms: Array
) -> Changes:
    """Return the changes that the evidence outlines in the mask `where`, each with its kind.

    `white` is its voxels' share of white matter, and `zooms` are the scans' voxel sizes.
    """
    gain = np.where(evidence.differs > 0, lead.way * lead.gap, 0)
    # Blurred voxels repeat each other, so each adds only its own part of that volume's odds.
    odds = np.exp(evidence.odds.clip(max=_SURE)) * where.zooms.prod() / _blurred_mm3(zooms)
    (gained, come), (lost, gone) = (_outlines(where, size, odds, zooms) for size in (gain, -gain))
    outlines = where.unmasked(np.where(lost, lost + gained.max(), gained))
    numbers = with_rims(outlines, RIM_MM)[where.data]
    near = np.flatnonzero(numbers)
    numbers, amounts, left = numbers[near], (come + gone)[near], lead.abnormal(near)

    # Cortex is as abnormal as a lesion by its intensity, so the tissue's class has to agree.
    touching = ndimage.binary_dilation(outlines.data)[where.data][near]
    old = np.bincount(numbers, touching * left * white[near] > 0.5)
    was_there = (old > LEAST_OLD_SHARE * np.bincount(numbers, touching))[1:]
    left[(amounts > 0) & ~was_there[numbers - 1]] = 0
    kinds = tuple(
        (GAINS if index < gained.max() else LOSSES)[there]
        for index, there in enumerate(was_there.tolist())
    )
    return Changes(near, numbers, amounts, left, kinds, evidence.stage)


def with_rims(numbers: Field, mm: Array | float) -> Array:
    """Return numbered lesions widened by as many whole voxels as fit into `mm` along each axis."""
    return np.where(numbers.data, numbers.data, _largest_within(numbers, mm))


def _largest_within(image: Field, mm: Array | float) -> Array:
    """Return the largest value that is no further than `mm` from each voxel along any axis."""
    return ndimage.maximum_filter(image.data, 2 * (mm / image.zooms + 0.01).astype(int) + 1)


def _blur_mm(zooms: Array) -> Array:
    """Return the SD of the blur along each axis, for scans with these voxel sizes.

    Two visits' slices cut a lesion differently, and half a slice of blur evens that out.
    """
    return np.maximum(BLUR_MM, zooms / 2)


def _blurred_mm3(zooms: Array) -> float:
    """Return the volume that a blurred voxel stands for, in scans with these voxel sizes."""
    return float(np.prod(np.sqrt(2 * np.pi) * _blur_mm(zooms)))


def _channel(
    mask: Field,
    before: Array,
    after: Array,
    contrast: str,
    where: Field,
    normal: Array,
    zooms: Array,
) -> Channel:
    """Return two visits' (n,) values in the `mask` as the mixture takes them, in the mask `where`.

    `normal` (n,) marks the white matter, whose median becomes their unit. `zooms` are the scans'.
    """
    old, new = (mask.unmasked(values, np.nan) for values in (before, after))
    mean = mask.like((old.data + new.data) / 2)
    # A curve that fluid and tissue bend would be wrong far beyond them, where lesions lie.
    gap = mask.like(new.data - matched(old, new, degree=1))
    unit, known = np.nanmedian((before + after)[normal]) / 2, np.isfinite(mean.data[where.data])
    means, gaps = (
        masked_blur(image, lambda sums: sums.blurred(_blur_mm(zooms))).data / unit
        for image in (mean, gap)
    )
    # A change is an edge in one visit alone, so only what both have adds to the noise.
    strides = np.rint(zooms / mask.zooms).astype(int).clip(1)
    edges = np.minimum(*(_edges(means + side * gaps, where.data, strides) for side in (-0.5, 0.5)))
    way = -1 if contrast == "t1" else 1
    return Channel(means[where.data], np.where(known, gaps[where.data], np.nan), edges, way)


def _edges(image: Array, where: Array, strides: Array) -> Array:
    """Return (3, m) sums of the squared steps to the two voxels a stride away along each axis."""
    values, sums = image[where], []
    for axis, stride in enumerate(strides):
        sums.append(
            sum((np.roll(image, by, axis)[where] - values) ** 2 for by in (-stride, stride))
        )
    return np.stack(sums)


def _outlines(where: Field, size: Array, odds: Array, zooms: Array) -> tuple[Array, Array]:
    """Return the connected parts of positive `size` in the mask whose `odds` sum to over 1.

    They are given as numbers from 1, and as fractions of lesion, from a half at their edges to 1.
    """
    reach = RIM_MM + _blur_mm(zooms)
    peaks = _largest_within(where.unmasked(np.maximum(size, 0)), reach)[where.data]
    parts = ndimage.label(where.unmasked(size > OF_PEAK * peaks).data, TOUCHING)[0][where.data]
    # An artefact's flank may look like a lesion where it meets the cortex, but its peak cannot.
    kept = (np.bincount(parts, odds) > 1) & (np.bincount(parts, odds * (size == peaks)) > 0)
    kept[0] = False
    inside, amounts = kept[parts], np.zeros_like(size)
    amounts[inside] = np.interp(size[inside] / peaks[inside], (OF_PEAK, 1), (0.5, 1))
    return np.cumsum(kept, dtype=np.int32)[parts] * inside, amounts
