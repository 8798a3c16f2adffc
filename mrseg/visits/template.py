"""A space that favours none of a person's visits, a smooth warp to each, and the scanner's scale.

In the terms of `registration`, this space is the scan, and each visit plays the atlas's part.

References
----------
Reuter et al. 2012; Smith et al. 2002. See docs/change.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from mrseg.image.lattice import Array, Field, masked_blur, transform
from mrseg.image.region import spread_sample
from mrseg.record import Stage
from mrseg.registration.affine import Affine, Rigid
from mrseg.registration.elastic import Elastic, Stiffness
from mrseg.registration.likelihoods import Regression
from mrseg.registration.model import register
from mrseg.registration.pyramid import Level
from mrseg.registration.warp import Spaces, Warp
from mrseg.visits.matching import Matching, gain_spacing, nearest

SPACES = Spaces(atlas="visit", scan="template")
FINEST_MM = 0.8  # of the template's voxels: finer ones cost memory, and show no more change
MARGIN_MM = 6  # of its grid about the brain
POINTS = 15_000  # for the pose, which the warp then refines
POSE_TOLERANCE = 1e-5  # of a voxel's log-likelihood
WELL_SEEN = 0.9  # the part of a blurred voxel that must have been scanned
FOLDS_MM = 4  # what is finer than this tells one person's brain from another's
# The skull, in mm beyond its cavity. Nearer, it is blurred with the brain; further is scalp.
SKULL_MM = 3, 10
LEAST_VOXELS = 200


# A suppler warp finds more of a small structure's change, and more noise.
LEVELS = (
    Level("rough", 4, 2.0, 2e-4, Stiffness(40, 3000, 12)),
    Level("fine", 2, 0.6, 2e-4, Stiffness(8, 400, 6)),
)


@dataclass(frozen=True, eq=False)
class VisitImage:
    """One visit, about its brain. Intensities are bias-corrected, and about 1 in tissue."""

    image: Field  # NaN where nothing was scanned
    mask: Field

    @cached_property
    def blurred(self) -> dict[Level, tuple[Field, Field]]:
        """Return, for each level, the blurred image and the mask of where it was scanned.

        The image goes on smoothly past the edges of what was scanned.
        """
        pyramid = {}
        for level in LEVELS:
            half, twice = level.spacing / 2, level.spacing * 2
            mean, seen = masked_blur(
                self.image, level.blur, spacing=half, fill_mm=twice, floor=1e-9
            )
            pyramid[level] = mean, mean.like(seen > WELL_SEEN)
        return pyramid


class Pose(NamedTuple):
    affine: Array  # from the template's mm to the visit's
    likeness: float  # the correlation of its folds with those of the first visit


def find_poses(visits: Sequence[VisitImage], guesses: Sequence[Array]) -> list[Pose]:
    """From the mean of the visits' spaces to each. The `guesses` lead from the first's."""
    first, moves, likeness = visits[0], list(guesses), [1.0] * len(visits)
    inside = first.mask.shrunk(LEVELS[0].spacing)
    points = inside.points(inside.data > WELL_SEEN)
    points = points[:, spread_sample(points.shape[1], POINTS)]
    for level, family in zip(LEVELS, (Rigid, Affine), strict=True):
        fixed = first.blurred[level][0]
        for index, visit in enumerate(visits[1:], 1):
            image, seen = visit.blurred[level]
            shared, likeness[index] = points[:, nearest(seen, transform(moves[index], points))], 0
            if shared.shape[1] < LEAST_VOXELS:
                continue
            likelihood = Regression(image, fixed.at(shared)[:, None], _quadratics(shared))
            warp, _ = register(family(shared, _linear(moves[index])), likelihood, POSE_TOLERANCE)
            moves[index] = np.linalg.inv(warp.affine)
            folds = _folds(fixed, shared), _folds(image, transform(moves[index], shared))
            likeness[index] = float(np.corrcoef(folds)[0, 1])
    middle = np.linalg.inv(mean_affine(moves))
    return [Pose(move @ middle, alike) for move, alike in zip(moves, likeness, strict=True)]


def mean_affine(affines: Sequence[Array]) -> Array:
    """The one from which the logarithms of all of them sum to nothing."""
    mean = affines[0]
    for _ in range(4):
        logs = [linalg.logm(np.linalg.solve(mean, each)).real for each in affines]
        mean = mean @ linalg.expm(np.mean(logs, axis=0))
    return mean


def similarity(affine: Array, centre: Array, volume: float = 1) -> Array:
    """With the affine's turn, its shift of the (4,) `centre`, and a scale that gives `volume`."""
    result = linalg.block_diag(linalg.polar(affine[:3, :3])[0] * np.cbrt(volume), 1)
    result[:, 3] += (affine - result) @ centre
    return result


def _linear(to_visit: Array) -> Warp:
    return Warp.linear(np.linalg.inv(to_visit), SPACES)


def _quadratics(points: Array) -> Array:
    offsets = np.vstack([np.ones(points.shape[1]), (points.T - points.mean(axis=1)).T / 60])
    rows, columns = np.triu_indices(4)
    return (offsets[rows] * offsets[columns]).T


def _folds(image: Field, points: Array) -> Array:
    return image.at(points) - image.shrunk(FOLDS_MM).blurred(FOLDS_MM).at(points)


def template_grid(visits: Sequence[VisitImage], poses: Sequence[Pose]) -> Field:
    """It is turned midway between the visits' grids, and has the finest of their voxels."""
    turns, ends = np.zeros((3, 3)), []
    for visit, pose in zip(visits, poses, strict=True):
        turns += linalg.polar(np.linalg.solve(pose.affine, visit.mask.affine)[:3, :3])[0]
    zooms = np.maximum(np.min([visit.mask.zooms for visit in visits], axis=0), FINEST_MM)
    affine = linalg.block_diag(linalg.polar(turns)[0] * zooms, 1)
    for visit, pose in zip(visits, poses, strict=True):
        coarse = visit.mask.shrunk(LEVELS[0].spacing)
        voxels = transform(np.linalg.inv(pose.affine @ affine), coarse.points(coarse.data > 0.25))
        ends += [voxels.min(axis=1), voxels.max(axis=1)]
    # With the same scan twice, or the same slices, the voxels then fall on the scans' own.
    corners = [
        np.linalg.solve(p.affine @ affine, v.mask.affine)[:3, 3]
        for v, p in zip(visits, poses, strict=True)
    ]
    phase = np.angle(np.exp(2j * np.pi * np.array(corners)).sum(axis=0)) / (2 * np.pi)
    low = np.floor(np.min(ends, axis=0) - MARGIN_MM / zooms) + phase
    shape = np.ceil(np.max(ends, axis=0) + MARGIN_MM / zooms - low).astype(int) + 1
    affine[:3, 3] = affine[:3, :3] @ low
    return Field(np.broadcast_to(np.float32(0), shape), affine)


def fit_warps(
    visits: Sequence[VisitImage], poses: Sequence[Pose], grid: Field
) -> tuple[list[Warp], list[dict[str, Stage]]]:
    """Each visit is warped to the mean of all, from coarse to fine. The warps average to none."""
    warps = [_linear(pose.affine) for pose in poses]
    stages: list[dict[str, Stage]] = [{} for _ in visits]
    for level in LEVELS:
        assert level.stiffness is not None
        coarse = grid.tiling(level.spacing)
        brain = coarse.like(shared_mask(visits, warps, coarse) > 0.25)
        for index, where, likelihood in _matches(visits, warps, brain, level, grid):
            family = Elastic(where, warps[index], level.stiffness)
            warps[index], stage = register(family, likelihood, level.tolerance)
            stages[index][f"{level.name} warp to the template"] = stage
        moves = [warp.displacement.onto(coarse) for warp in warps]
        common = np.mean([_turned(w.affine, m) for w, m in zip(warps, moves, strict=True)], axis=0)
        warps = [
            Warp(warp.affine, coarse.like(move - _turned(pose.affine, common)), SPACES)
            for warp, move, pose in zip(warps, moves, poses, strict=True)
        ]
    return warps, stages


def shared_mask(visits: Sequence[VisitImage], warps: Sequence[Warp], grid: Field) -> Array:
    """The part of the visits whose masks hold each voxel, of those in whose view it lies."""
    votes = np.zeros((2, grid.data.size), np.float32)
    for visit, warp in zip(visits, warps, strict=True):
        places = warp.places(grid).reshape(3, -1)
        covered = visit.mask.covers(places)
        votes += visit.mask.shrunk(grid.zooms.min()).at(places) * covered, covered
    return (votes[0] / np.maximum(votes[1], 1)).reshape(grid.shape)


def _turned(affine: Array, vectors: Array) -> Array:
    return np.tensordot(affine[:3, :3].astype(np.float32), vectors, 1)


def _matches(
    visits: Sequence[VisitImage], warps: Sequence[Warp], zone: Field, level: Level, grid: Field
) -> Iterator[tuple[int, Field, Matching]]:
    """For each visit, where it and another show the zone, and its likelihood under their mean."""
    blurred = [visit.blurred[level] for visit in visits]
    values, known = np.zeros((2, len(visits), np.count_nonzero(zone.data)), np.float32)
    for index, ((image, seen), warp) in enumerate(zip(blurred, warps, strict=True)):
        places = warp.places(zone)[:, zone.data]
        values[index], known[index] = image.at(places), nearest(seen, places)
    mean = (values * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    for index, used in enumerate(known * known.sum(axis=0) > 1):
        if np.count_nonzero(used) >= LEAST_VOXELS:
            where = zone.like(zone.data.copy())
            where.data[zone.data] = used
            yield (
                index,
                where,
                Matching(
                    blurred[index][0], where, mean[used], values[index, used], gain_spacing(grid)
                ),
            )


def skull_scales(
    visits: Sequence[VisitImage], cavities: Sequence[Field], poses: Sequence[Pose], grid: Field
) -> Array:
    """The volume that each visit's scanner gives to the same skull, with a geometric mean of 1."""
    centre = grid.affine @ [*np.divide(grid.shape, 2), 1]
    warps = [_linear(similarity(pose.affine, centre)) for pose in poses]  # not the brain's scale
    for level in (*LEVELS, LEVELS[-1]):  # the last again, when their mean has become sharp
        coarse = grid.tiling(level.spacing)
        coarse = coarse.padded(int(SKULL_MM[1] / level.spacing))
        inside = np.zeros(coarse.data.size, bool)
        for cavity, warp in zip(cavities, warps, strict=True):
            inside |= nearest(cavity, warp.places(coarse).reshape(3, -1)) > 0
        depth = ndimage.distance_transform_edt(~inside.reshape(coarse.shape), coarse.zooms)
        skull = coarse.like((depth > SKULL_MM[0]) & (depth <= SKULL_MM[1]))
        for index, where, likelihood in _matches(visits, warps, skull, level, grid):
            family = Affine(where.points(where.data), warps[index])
            warps[index], _ = register(family, likelihood, level.tolerance)
    logs = np.array([-np.log(warp.stretches).sum() for warp in warps])
    return np.exp(logs - logs.mean())
