"""Affine registration of the atlas to a scan of any contrast, with or without its skull.

The template is a sum of the atlas's three tissue maps, whose brightnesses are refitted to the scan
at every step, inside a thin dark band: bone is dark on every contrast, as is a stripped scan's
background. Gauss-Newton steps raise the correlation between that template and the scan.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.image.lattice import Array, Field, transform

SPACING = 4.0  # mm; the scan is shrunk to this
CENTRE = np.array([0.0, -22.0, 10.0])  # of the atlas's brain
USUAL_SCALE = 0.93  # ICBM152 is larger than most brains
SCALE_RANGE = 0.74, 1.15  # lengths relative to the atlas: brains of about 750 to 2900 mL
LEAST_HEAD_ML = 500
LEAST_COVERAGE = 0.5
LEAST_AGREEMENT = 0.33
SURE_AGREEMENT = 0.4


@dataclass(frozen=True, eq=False)
class Placement:
    to_scan: Array  # 4x4, from the atlas's mm to the scan's
    agreement: float  # correlation with the atlas's tissues, away from the brain's outline
    coverage: float  # share of the atlas's brain in the field of view

    @property
    def scale(self) -> float:
        return float(np.cbrt(abs(np.linalg.det(self.to_scan[:3, :3]))))

    @property
    def misfit(self) -> str | None:
        """Why the atlas should not be trusted on this scan, if there is a reason."""
        if self.coverage < LEAST_COVERAGE:
            return "the scan covers less than half of a brain"
        if not SCALE_RANGE[0] < self.scale < SCALE_RANGE[1]:
            return "the brain is not the size of an adult human's"
        if self.agreement < LEAST_AGREEMENT:
            return "the anatomy does not match an adult human brain"
        return None


@dataclass(frozen=True, eq=False)
class _Template:
    points: Array  # (3, n), about CENTRE
    maps: Array  # (n, 4): CSF, GM, WM and what lies outside
    weights: Array
    depth: Array
    shading: Array  # (n, 9) smooth functions for the bias field


def place_atlas(scan: Field, atlas: Atlas) -> Placement | None:
    """Register the atlas to a scan whose background is 0. None if it is far too small."""
    small = scan.shrunk(SPACING)
    bright = small.data[small.data > max(small.data.mean(), 0)]
    head = small.data > (0.1 * np.percentile(bright, 90) if bright.size else np.inf)
    if min(small.shape) < 4 or head.sum() * small.zooms.prod() < 1000 * LEAST_HEAD_ML:
        return None
    # An opening wipes out the scalp, whose outline would pass for that of a large brain.
    opened = small.like(_running(np.maximum, _running(np.minimum, small.data)))
    # Clipped so that fat does not outweigh the brain.
    small = small.like(
        np.clip(small.data / max(np.percentile(opened.data[head], 90), 1e-6), 0, 1.8)
    )
    rough, fine = with_slopes(opened.blurred(4.0)), with_slopes(small.blurred(1.5))
    head_points = small.points(head)

    best = None
    for turns in _turns():
        starts = [_start(head_points, turn) for turn in turns]
        tried = [_register(rough, _template(atlas, 12, 4.0, 14), start, 12) for start in starts]
        to_scan, _ = max(tried, key=lambda pair: pair[1])
        to_scan, _ = _register(fine, _template(atlas, 6, 1.5, 5), to_scan, 20)
        found = _measure_agreement(fine, to_scan, atlas)
        if best is None or (not found.misfit, found.agreement) > (not best.misfit, best.agreement):
            best = found
        if not best.misfit and best.agreement > SURE_AGREEMENT:
            break
    return best


def rotation(vector: Array) -> Array:
    """The turn about `vector` by its length in radians."""
    angle = float(np.linalg.norm(vector))
    cross = np.cross(np.eye(3), vector / max(angle, 1e-12))
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def _turns() -> list[list[Array]]:
    """Starts, in rounds: a nodding head, any tilt, then a header that names the wrong axes."""
    nods = [(angle, 0, 0) for angle in (0, 25, -25)]
    tilts = [*product((-30, 0, 30), (-30, 30), (-30, 30)), (50, 0, 0), (-50, 0, 0)]
    swaps = [np.eye(3)[list(order)] for order in permutations(range(3))]
    quarters = [swap * signs for swap in swaps for signs in product((1, -1), repeat=3)]
    return [
        [rotation(np.radians(angles)) for angles in nods],
        [rotation(np.radians(angles)) for angles in tilts],
        [turn for turn in quarters if np.linalg.det(turn) > 0],
    ]


def _start(head_points: Array, turn: Array) -> Array:
    """Centre the atlas on the top 140 mm of the head, which leaves out any neck."""
    height = turn[:, 2] @ head_points
    cranium = head_points[:, height > np.percentile(height, 99.8) - 140]
    to_scan = np.eye(4)
    to_scan[:3, :3] = USUAL_SCALE * turn
    to_scan[:3, 3] = cranium.mean(axis=1)
    return to_scan


def _running(extreme: np.ufunc, data: Array) -> Array:
    """The least or greatest value in each 3x3x3 block."""
    for axis in range(3):
        source = np.moveaxis(data, axis, 0)
        result = source.copy()
        extreme(result[1:], source[:-1], out=result[1:])
        extreme(result[:-1], source[1:], out=result[:-1])
        data = np.moveaxis(result, 0, axis)
    return data


def with_slopes(scan: Field) -> Field:
    return scan.like(np.concatenate([scan.data[None], scan.gradient()]))


@cache
def _fine_maps(atlas: Atlas) -> Field:
    source = atlas.layers("gm", "wm", "depth")
    gm, wm, depth = source.data
    tissues = [np.clip(depth / 2 + 0.5, 0, 1) - gm - wm, gm, wm, depth]
    return source.like(np.stack(tissues)).shrunk(SPACING)


@cache
def _template(atlas: Atlas, spacing: float, blur: float, band: float) -> _Template:
    maps = _fine_maps(atlas)
    lattice = maps.like(maps.data[3]).shrunk(spacing)
    near = lattice.data > -band
    points, depth = lattice.points(near), lattice.data[near]
    tissues = maps.like(maps.data[:3]).blurred(blur).at(points)
    # Below the vault lie face and neck, which are not always dark.
    weights = 1 - 0.7 * (1 - _in_vault(points)) * np.clip(-depth / 4, 0, 1)
    points = points - CENTRE[:, None].astype(np.float32)
    x, y, z = points / 80
    shading = np.stack([x, y, z, x * x, y * y, z * z, x * y, x * z, y * z], axis=1)
    columns = np.stack([*tissues, 1 - tissues.sum(axis=0)], axis=1)
    return _Template(points, columns, weights, depth, shading - shading.mean(axis=0))


def _in_vault(points: Array) -> Array:
    """1 above a line from the brows to the occiput, fading to 0 below it."""
    return np.clip((points[2] - 0.2 * points[1] + 12) / 16 + 0.5, 0, 1)


def regress(columns: Array, target: Array, weights: Array) -> Array:
    weighted = columns.T * weights
    normal = weighted @ columns
    ridge = 1e-6 * np.trace(normal) / len(normal) + 1e-12
    return np.linalg.solve(normal + ridge * np.eye(len(normal)), weighted @ target)


def _register(scan: Field, template: _Template, start: Array, steps: int) -> tuple[Array, float]:
    """The refined map from centred atlas points to the scan, and a score to rank starts by."""
    to_scan, gain = start.copy(), np.zeros(9)
    lever = np.vstack([template.points / 80, np.ones(len(template.depth))])
    # Rows that read the six strains off a change of the 3x4 matrix.
    strains = np.zeros((6, 3, 4))
    for row, (i, j) in enumerate(zip(*np.triu_indices(3), strict=True)):
        strains[row, i, j] += 0.5 / 80
        strains[row, j, i] += 0.5 / 80
    strain_rows = strains.reshape(6, 12)
    score = -np.inf
    for _ in range(steps):
        points = transform(to_scan, template.points)
        weights = template.weights * scan.covers(points)
        seen = weights.sum() / template.weights.sum()
        if seen < 0.05:
            return start, -np.inf
        weights = weights / weights.sum()
        sampled = scan.at(points) * np.exp(template.shading @ gain)
        values, slopes = sampled[0], to_scan[:3, :3].T @ sampled[1:]
        expected = template.maps @ regress(template.maps, values, weights)
        spread = weights @ (values - weights @ values) ** 2 + 1e-12
        unexplained = weights @ (values - expected) ** 2 + 1e-12

        linear = to_scan[:3, :3] / USUAL_SCALE
        strain = (linear.T @ linear - np.eye(3))[np.triu_indices(3)] / 2
        # As if 1000 independent points had been seen, with strains of 5% and shading of 30% usual.
        stiffness, shading_cost = 1 / 0.05**2 / 1000, 1 / 0.3**2 / 1000
        score = np.log(spread / unexplained) - stiffness * strain @ strain + 0.5 * np.log(seen)

        moves = (slopes[:, None] * lever).reshape(12, -1)
        columns = np.vstack([moves, template.shading.T * values, values, np.ones_like(values)])
        weighted = columns * (weights / unexplained)
        normal, pull = weighted @ columns.T, weighted @ (expected - values)
        normal[:12, :12] += stiffness * strain_rows.T @ strain_rows
        pull[:12] -= stiffness * strain_rows.T @ strain
        normal[12:21, 12:21] += shading_cost * np.eye(9)
        pull[12:21] -= shading_cost * gain
        step = np.linalg.solve(normal + 1e-6 * np.eye(len(pull)), pull)
        # Blurring flattens the slopes' effect on the fit, so plain steps fall short.
        step = step[:21] / max(1 + step[21], 0.5)
        move = 1.5 * step[:12].reshape(3, 4)
        move *= min(1, 8 / max(np.abs(move).max(), 1e-9))
        to_scan[:3] += to_scan[:3, :3] @ (move / [80, 80, 80, 1])
        gain = np.clip(gain + step[12:], -1, 1)
        if np.abs(move).max() < 0.05:
            break
    return to_scan, float(score)


def _measure_agreement(scan: Field, to_scan: Array, atlas: Atlas) -> Placement:
    template = _template(atlas, 6, 1.5, 5)
    points = transform(to_scan, template.points)
    seen, values = scan.covers(points), scan.like(scan.data[0]).at(points)
    inner = seen & (template.depth > 5)
    uncentred = to_scan.copy()
    uncentred[:3, 3] -= to_scan[:3, :3] @ CENTRE
    coverage = float(seen[template.depth > 0].mean())
    if inner.sum() < 100 or values[inner].mean() <= 0:
        return Placement(uncentred, 0.0, coverage)

    level, ones = values[inner].mean(), np.ones(inner.sum())
    smooth = np.column_stack([ones, template.shading[inner]])
    inside = values[inner] / np.maximum(smooth @ regress(smooth, values[inner], ones), 0.1 * level)
    both = np.column_stack([template.maps[inner, :3], template.shading[inner]])
    fitted = regress(both, inside, ones)
    explained = 1 - np.var(inside - both @ fitted) / (np.var(inside) + 1e-12)
    return Placement(uncentred, max(explained, 0) ** 0.5, coverage)
