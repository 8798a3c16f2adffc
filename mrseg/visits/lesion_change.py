"""This module finds the lesions that changed between two aligned visits, from their difference."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, get_args

import numpy as np
from scipy import ndimage

from mrseg.image.lattice import Array, Field, masked_blur
from mrseg.image.region import Region, spread_sample
from mrseg.record import ChangeKind
from mrseg.visits.matching import OUTLIER, LocalGain, mean_of, spread

BLUR_MM = 0.7  # suits changes of 3 mm: more would join neighbours, and less lets noise through
GAIN_MM = 12  # wider than most lesions, so that the gain does not take them up
# In standard deviations: a change's peak, which a million voxels of noise reach about twice, and
# how far its outline reaches.
PEAK_SDS, OUTLINE_SDS = 4.6, 2.5
OF_PEAK = 0.2  # the outline also ends at this part of the peak, or blur would swell bright ones
LEAST_CHANGE = 0.1  # of the white matter's intensity, at the peak
LEAST_MM3 = 10  # smaller changes are mostly vessels and noise
NEAR_WHITE_MM, LEAST_WHITE = 2.0, 0.45  # fluid and vessels on the cortex differ from scan to scan
FLOOR = 0.9  # of the white matter's intensity; lower, and moving fluid passes for lesions
# Spots that are not so much brighter than the cortex are mostly sulci, unless they stand so many
# standard deviations above the noise, as a small lesion in a thick slice does.
BRIGHTER, BRIGHT_SPOT_SDS = 1.1, 9
# The second difference across the slices is twice a lesion that lies in one slice, and four times
# or more what leaks from the next where one visit's slices fall between the other's.
MOST_BEND = 3
LEAST_OLD_SHARE = (
    0.03  # of a change and its rim; less is the plexus or lining that a new lesion touches
)
AROUND_MM, OWN_EDGE_MM = 5, 1.5  # the noise about a change is pooled so far, beyond its own blur
_QUANTILES = np.array([0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.97, 0.99])  # between groups of edges
_SAMPLE = 200_000
TOUCHING = np.ones((3, 3, 3), bool)
KINDS: tuple[ChangeKind, ...] = get_args(ChangeKind)


class Changes(NamedTuple):
    """This holds the outlines of the lesion changes between two visits, and the kind of each."""

    numbers: Array  # on the grid: 0, or the change's place in `kinds` from 1
    kinds: tuple[ChangeKind, ...]


def matched(before: Field, after: Field) -> Array:
    """Return the earlier image in the later one's gain and contrast.

    Both are on one grid, and NaN outside the brain.
    """
    where = before.like(np.isfinite(before.data) & np.isfinite(after.data))
    old, new = (masked_blur(image, BLUR_MM).data[where.data] for image in (before, after))
    level, gaps = (old + new) / 2, new - old
    curve, some = np.stack([level**power for power in range(3)]), spread_sample(len(old), _SAMPLE)
    bent = gain = np.zeros_like(level)
    for _ in range(3):
        left = gaps - gain - bent
        weights = 1 / (1 + (left / (OUTLIER * spread(left))) ** 2) ** 2
        gain = LocalGain(where, level, GAIN_MM, weights)(gaps - bent)
        rows = (curve[:, some] * weights[some]).astype(float)
        sizes = np.linalg.lstsq(rows @ curve[:, some].T, rows @ (gaps - gain)[some], rcond=None)[0]
        bent = sizes.astype(np.float32) @ curve
    return where.unmasked(before.data[where.data] + gain + bent, np.nan).data


def difference(region: Region, values: Array, others: Sequence[Array], blur: float) -> Field:
    """Return a coarse map of how much brighter a visit is than the mean of the `others`.

    All are (n,) values in the region. Gain and contrast are matched first, and the map is blurred
    by `blur` mm. It is 0 where it is unknown.
    """
    mean = mean_of(others)
    seen = np.isfinite(values) & np.isfinite(mean)
    sums = np.stack([region.put(np.where(seen, each, 0)) for each in (mean, values, seen)])
    coarse = Field(sums.astype(np.float32), region.affine).shrunk(blur)
    old, new = coarse.data[:2] / np.where(coarse.data[2] > 0.9, coarse.data[2], np.nan)
    gaps = coarse.like(new - matched(coarse.like(old), coarse.like(new)))
    return gaps.like(masked_blur(gaps, blur).data * np.isfinite(old))


def find_changes(
    before: Field, after: Field, white: Array, grey: Array, *, bright: bool
) -> Changes:
    """Return the lesions that are new, grown, shrunk or vanished, the largest change first.

    `before` is `matched` to `after`. `white` and `grey` are the later visit's fractions, with its
    lesions in `white`. Lesions are `bright` in a FLAIR, and dark in a T1.
    """
    seen = np.isfinite(before.data) & np.isfinite(after.data)
    old, new = (masked_blur(image, BLUR_MM, weights=seen).data for image in (before, after))
    normal, cortex = (float(np.median((old + new)[seen & (f > 0.5)])) / 2 for f in (white, grey))
    near = seen & (after.like(white).blurred(NEAR_WHITE_MM).data > LEAST_WHITE)
    scores = _scores(old, new, near)
    squares = np.where(near, scores**2, np.nan)
    # Where that is darker than white matter, it is the fluid or the cortex that moved.
    scores *= (np.minimum if bright else np.maximum)(old, new) > FLOOR * normal
    # From here on, intensities are counted from the white matter's, towards a lesion's.
    way = 1 if bright else -1
    old, new, scores = way * (old / normal - 1), way * (new / normal - 1), way * scores
    least = BRIGHTER * cortex / normal - 1 if bright else LEAST_CHANGE

    candidates = [
        *_candidates(after.like(scores), new, old, least, KINDS[:2]),
        *_candidates(after.like(-scores), old, new, least, KINDS[:1:-1]),
    ]
    found = []
    for each in sorted(candidates, key=lambda each: -each.score):
        away = ndimage.distance_transform_edt(~each.part, after.zooms)
        if each.score > PEAK_SDS * _noise_around(away, squares[each.box]):
            found.append(each)
            squares[each.box][away <= OWN_EDGE_MM] = np.nan  # it is no noise to the fainter ones
    found.sort(key=lambda each: -each.outline.sum())
    numbers = np.zeros(after.shape, np.int32)
    for number, each in enumerate(found, 1):
        numbers[each.box][each.outline] = number
    return Changes(numbers, tuple(each.kind for each in found))


class _Candidate(NamedTuple):
    """This is a connected difference between two visits, which may be a lesion's change."""

    score: float  # at its peak
    kind: ChangeKind
    box: tuple[slice, ...]  # with its surroundings
    part: Array  # all that differs, in that box
    outline: Array


def _candidates(
    scores: Field, lesion: Array, other: Array, least: float, kinds: Sequence[ChangeKind]
) -> Iterator[_Candidate]:
    """Yield the connected places where the image `lesion` has more lesion than the `other`.

    `scores` is their difference in standard deviations. Intensities count from white matter's
    towards a lesion's, which has at least `least`. The kind is the first of `kinds` if the `other`
    has no lesion there, and else the second.
    """
    parts, _ = ndimage.label(scores.data > OUTLINE_SDS, TOUCHING)
    boxes, margin = ndimage.find_objects(parts), np.ceil(3 * AROUND_MM / scores.zooms).astype(int)
    for number in np.unique(parts[scores.data > PEAK_SDS]):
        box = tuple(
            slice(max(axis.start - more, 0), axis.stop + more)
            for axis, more in zip(boxes[number - 1], margin, strict=True)
        )
        part = parts[box] == number
        size = (lesion[box] - other[box]) * part
        outline = size > OF_PEAK * size.max()
        peak, mm3 = lesion[box][outline].max(), outline.sum() * scores.zooms.prod()
        score = float(scores.data[box][part].max())
        if (
            size.max() <= LEAST_CHANGE
            or mm3 < LEAST_MM3
            or (peak <= least and score <= BRIGHT_SPOT_SDS)
        ):
            continue
        if not _is_slice_blur(size * outline, lesion[box], other[box], int(scores.zooms.argmax())):
            was_there = (
                np.mean(other[box][ndimage.binary_dilation(outline)] > least) > LEAST_OLD_SHARE
            )
            yield _Candidate(score, kinds[int(was_there)], box, part, outline)


def _is_slice_blur(size: Array, lesion: Array, other: Array, across: int) -> bool:
    """Return whether a little blur of either image `across` its slices explains a difference.

    `size` is the difference within its outline, and `across` is the slices' axis.
    """
    bends = (ndimage.correlate1d(image, [1, -2, 1], across) for image in (-lesion, other))
    return bool(max(np.vdot(bend, size) for bend in bends) > MOST_BEND * np.vdot(size, size))


def _scores(old: Array, new: Array, where: Array) -> Array:
    """Return `new` less `old` in standard deviations of the noise, within the mask `where`."""
    gaps, scores = (new - old)[where], np.zeros_like(old)
    edges = np.minimum(_steepness(old), _steepness(new))[where]
    scores[where] = gaps / _noise(gaps, edges)
    return scores


def _noise_around(away: Array, squares: Array) -> float:
    """Return how many times noisier than usual a change's surroundings are, as from flow.

    `away` is each voxel's distance from the change in mm, and `squares` its squared score.
    """
    around = (away > OWN_EDGE_MM) & np.isfinite(squares)
    weights = np.exp(-0.5 * (away[around] / AROUND_MM) ** 2)
    return float(np.sqrt(weights @ squares[around] / (weights.sum() + 1e-9)))


def _steepness(image: Array) -> Array:
    """Return the root of each voxel's summed squared differences from its six neighbours.

    It is not per mm, so that the step to the next thick slice counts fully.
    """
    total = np.zeros_like(image)
    for axis in range(3):
        steps = np.moveaxis(np.diff(image, axis=axis) ** 2, axis, 0)
        sums = np.moveaxis(total, axis, 0)
        sums[1:] += steps
        sums[:-1] += steps
    return np.sqrt(total)


def _noise(gaps: Array, edges: Array) -> Array:
    """Return each voxel's noise: the spread of the `gaps` in voxels on equally steep `edges`.

    Steep edges never align quite alike, so they differ more between visits.
    """
    some = spread_sample(len(gaps), _SAMPLE)
    order = some[np.argsort(edges[some])]
    groups = [g for g in np.split(order, (_QUANTILES * len(order)).astype(int)) if len(g)]
    return np.interp(edges, [edges[g].mean() for g in groups], [spread(gaps[g]) for g in groups])
