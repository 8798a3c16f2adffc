"""Rigid registration of a further channel to the first, for a head that moved between them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array, Field, transform
from mrseg.record import Stage
from mrseg.registration.affine import Rigid
from mrseg.registration.likelihoods import Regression
from mrseg.registration.model import register
from mrseg.registration.pyramid import Level
from mrseg.registration.warp import Spaces, Warp

LEVELS = Level("rough alignment", 8, 4, 1e-6), Level("alignment", 4, 1.2, 1e-6)
KNOTS = 10  # of the curve that predicts one channel from the other
# Resampling blurs, so a channel stays where it is if it lies less than the first off, in mm. Its
# move grows to the whole by the second, so that nothing jumps.
STILL_MM = 0.25, 0.5
LEAST_LIKENESS = 0.15  # share of the channel's variance that the first image has to explain
LEAST_THICKNESS_MM, LEAST_VOXELS = 20, 100
WELL_INSIDE = 0.9  # of the blurred mask's peak
LEAST_SEEN = 0.2  # share of the brain that the channel has to cover


class Alignment(NamedTuple):
    move: Array | None  # 4x4 from the first image's mm to the other's; None: it stays where it is
    shift: float  # how far it lay off on average, in mm
    likeness: float  # the share of its variance that the first image explains
    stages: dict[str, Stage]
    mirrored: float | None = None  # the likeness, had its left and right been swapped

    @property
    def alike(self) -> bool:
        return self.likeness > LEAST_LIKENESS


def align(
    first: Field, mask: Field, other: Field, starts: Sequence[Array], *, mirror: Array | None = None
) -> Alignment:
    """From the best of the `starts`. A `mirror` swaps the first image's left and right."""
    if min((image.zooms * image.shape).min() for image in (first, other)) < LEAST_THICKNESS_MM:
        return Alignment(None, 0.0, 1.0, {})
    stages, swapped = {}, None
    for level in LEVELS:
        inside, fixed, moving = map(level.smoothed, (mask, first, other))
        centre = inside.points() @ inside.data.ravel() / inside.data.sum()
        points = inside.lattice(level.spacing, centre).points()
        points = points[:, inside.at(points) > WELL_INSIDE * inside.data.max()]
        if points.shape[1] < LEAST_VOXELS:
            return Alignment(None, 0.0, 1.0, {})
        aligned = partial(_aligned, points, fixed.at(points), moving, level.tolerance)
        move, stages[level.name] = max(map(aligned, starts), key=lambda fit: fit[1].trace[-1])
        starts = [move]
        if mirror is not None:
            swapped = aligned(swapped[0] if swapped else move @ mirror)
    shift = float(np.linalg.norm(transform(move, points) - points, axis=0).mean())
    likeness = _likeness(stages[level.name])
    share = np.interp(shift, STILL_MM, (0, 1)) * (likeness > LEAST_LIKENESS)
    eased = move + (1 - share) * (np.eye(4) - move) if share else None
    return Alignment(eased, shift, likeness, stages, _likeness(swapped[1]) if swapped else None)


def _likeness(stage: Stage) -> float:
    return float(-np.expm1(-2 * stage.trace[-1]))


def nearest_rigid(atlas_to_other: Array, atlas_to_first: Array) -> Array:
    """A guess, from where the atlas lies in each image."""
    move = atlas_to_other @ np.linalg.inv(atlas_to_first)
    left, _, right = np.linalg.svd(move[:3, :3])
    move[:3, :3] = left @ right
    move[:3, 3] = atlas_to_other[:3, 3] - move[:3, :3] @ atlas_to_first[:3, 3]
    return move


def _curve(values: Array) -> Array:
    """(n, KNOTS) hat functions of the values."""
    low, high = np.percentile(values, [0.5, 99.5])
    places = np.clip((values - low) / (high - low + 1e-9), 0, 1) * (KNOTS - 1)
    return np.clip(1 - np.abs(places[:, None] - np.arange(KNOTS)), 0, None)


def _aligned(
    points: Array, values: Array, moving: Field, tolerance: float, move: Array
) -> tuple[Array, Stage]:
    seen = moving.covers(transform(move, points))
    if seen.mean() < LEAST_SEEN:
        return move, Stage(np.zeros(1), True)
    points, curve = points[:, seen], _curve(values[seen])
    offsets = (points.T - points.mean(axis=1)) / points.std()
    rows, columns = np.triu_indices(3)
    shading = np.column_stack([offsets, offsets[:, rows] * offsets[:, columns]])
    # Each image has its own shading, so the curve may vary slowly over the brain.
    predictors = np.column_stack([curve, shading * (curve @ np.linspace(0, 1, KNOTS))[:, None]])
    likelihood = Regression(moving, predictors, np.column_stack([np.ones(len(curve)), shading]))
    start = Warp.linear(np.linalg.inv(move), Spaces("channel"))
    warp, stage = register(Rigid(points, start), likelihood, tolerance)
    return np.linalg.inv(warp.affine), stage
