"""Rigid registration of a further channel to the first, for a head that moved between them."""

from __future__ import annotations

import numpy as np

from mrseg.image.lattice import Array, Field, transform
from mrseg.image.region import spread_sample
from mrseg.registration.affine import rotation

LEVELS = (4.0, 4.0), (2.0, 1.2)  # voxel size and blur, in mm
KNOTS = 10  # of the curve that predicts one channel from the other
LEAST_SHIFT_MM = 0.5  # below this, resampling would blur more than aligning sharpens
LEAST_LIKENESS = 0.15  # share of the channel's variance that the first image has to explain
LEAST_THICKNESS_MM = 20
WELL_INSIDE = 0.9  # of the blurred mask's peak
SAMPLE = 8000  # points
LEAST_SEEN = 0.2  # share of them that the channel has to cover
LEVER_MM = 60  # a turn is measured by how far it moves a point at this radius
MOST_STEPS = 30
LONGEST_STEP_MM, SETTLED_MM = 5, 0.02
LEAST_GAIN = 0.2  # of the channel's fitted scale, which each step is divided by


def align(
    first: Field, mask: Field, other: Field, guess: Array | None = None
) -> tuple[Array | None, float, bool]:
    """The 4x4 from the first image's mm to the other's, or None if they lie together already.

    Also how far that moves the brain on average, in mm, and whether the two then look alike.
    The search starts from the headers, and from any `guess`.
    """
    if min((image.zooms * image.shape).min() for image in (first, other)) < LEAST_THICKNESS_MM:
        return None, 0.0, True
    moves = [np.eye(4)] if guess is None else [np.eye(4), guess]
    for spacing, blur in LEVELS:
        inside = mask.shrunk(spacing).blurred(blur)
        points = inside.points(inside.data > WELL_INSIDE * inside.data.max())
        points = points[:, spread_sample(points.shape[1], SAMPLE)]
        curve = _curve(first.shrunk(spacing).blurred(blur).at(points))
        moving = _with_slopes(other.shrunk(spacing).blurred(blur))
        move, likeness = max(
            (_register(points, curve, moving, m) for m in moves), key=lambda r: r[1]
        )
        moves = [move]
    shift = float(np.linalg.norm(transform(move, points) - points, axis=0).mean())
    alike = likeness > LEAST_LIKENESS
    return (move if alike and shift > LEAST_SHIFT_MM else None), shift, alike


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


def _register(points: Array, curve: Array, moving: Field, move: Array) -> tuple[Array, float]:
    centre = points.mean(axis=1)
    lever = (points.T - centre) / LEVER_MM
    rows, columns = np.triu_indices(3)
    smooth = np.column_stack([np.ones(len(lever)), lever, lever[:, rows] * lever[:, columns]])
    # Each image has its own shading, so the curve may vary slowly over the brain.
    level = curve @ np.linspace(0, 1, KNOTS)
    basis = np.column_stack([curve, smooth[:, 1:], smooth[:, 1:] * level[:, None]])
    likeness = 0.0
    for _ in range(MOST_STEPS):
        moved = transform(move, points)
        seen = moving.covers(moved).astype(float)
        if seen.mean() < LEAST_SEEN:
            return move, 0.0
        values, *slopes = moving.at(moved)
        pattern = values - smooth @ _regress(smooth, values, seen)
        expected = basis @ _regress(basis, pattern, seen)
        likeness = float(1 - seen @ (pattern - expected) ** 2 / (seen @ pattern**2 + 1e-12))
        slope = np.transpose(slopes) @ move[:3, :3]
        effects = np.column_stack([slope, np.cross(lever, slope), pattern, smooth])
        step = _regress(effects, expected, seen)
        step = step[:6] / max(step[6], LEAST_GAIN)
        step *= min(1, LONGEST_STEP_MM / max(np.abs(step).max(), 1e-9))
        change = np.eye(4)
        change[:3, :3] = rotation(step[3:] / LEVER_MM)
        change[:3, 3] = centre + step[:3] - change[:3, :3] @ centre
        move = move @ change
        if np.abs(step).max() < SETTLED_MM:
            break
    return move, likeness


def _with_slopes(scan: Field) -> Field:
    return scan.like(np.concatenate([scan.data[None], scan.gradient()]))


def _regress(columns: Array, target: Array, weights: Array) -> Array:
    weighted = columns.T * weights
    normal = weighted @ columns
    ridge = 1e-6 * np.trace(normal) / len(normal) + 1e-12
    return np.linalg.solve(normal + ridge * np.eye(len(normal)), weighted @ target)
