"""This module turns a mask into the most similar one that has the topology of a ball.

A voxel is simple if adding it changes no topology, so a set that grows by simple voxels stays a
ball. Grown from the surest voxel inside, it cuts each handle where that is weakest. Grown from
outside, the background leaves each tunnel plugged instead. The cheaper of the two is kept, defect
by defect. The inside is 26-connected, which keeps thin blades, and the outside is 6-connected.

References
----------
Bertrand 1994 (simple points); Kriegeskorte and Goebel 2001; Bazin and Pham 2007.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from skimage.measure import euler_number

from mrseg.image.lattice import Array
from mrseg.image.morphology import largest_part
from mrseg.mesh.compiled import compiled

LEVELS = 256  # of sureness, each with a queue of its own
_CUBE = np.ones((3, 3, 3), bool)
_OFFSETS = np.argwhere(_CUBE) - 1


def _bits(chosen: Array) -> int:
    """Return a set of the 27 voxels around a voxel as the bits of one number."""
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


_STEPS = np.abs(_OFFSETS).sum(axis=1)
_FACES, _EDGES, _ALL = (_bits((_STEPS > 0) & (most >= _STEPS)) for most in (1, 2, 3))
_NOT_LOW_J, _NOT_LOW_K = (_bits(_OFFSETS[:, axis] > -1) for axis in (1, 2))
_NOT_HIGH_J, _NOT_HIGH_K = (_bits(_OFFSETS[:, axis] < 1) for axis in (1, 2))


def as_ball(evidence: Array) -> tuple[Array, int]:
    """Return a mask with a ball's topology, and the number of handles that had to be mended.

    `evidence` is from -1, surely outside, to 1, surely inside. The two outermost
    layers of voxels must be outside. Islands are dropped and cavities are filled.
    """
    wanted = _one_solid(evidence > 0)
    cost = np.abs(evidence).ravel()
    sureness = np.minimum(cost * LEVELS, LEVELS - 1).astype(np.uint8)
    sureness[(wanted != (evidence > 0)).ravel()] = LEVELS - 1
    around = _OFFSETS @ (np.array(wanted.strides) // wanted.itemsize)
    queue = np.full(wanted.size, -1, np.int32)

    inside, allowed = np.zeros(wanted.size, bool), wanted.ravel().copy()
    seed = np.argmax(np.where(wanted, evidence, -1))
    inside[seed] = True
    _grow(inside, allowed, sureness, seed + around, around, queue, True)
    if inside.sum() == allowed.sum():
        return wanted, 0

    core = np.zeros_like(wanted)
    core[1:-1, 1:-1, 1:-1] = True
    outside, free = ~core.ravel(), (core & ~wanted).ravel()
    core[2:-2, 2:-2, 2:-2] = False
    _grow(outside, free, sureness, np.flatnonzero(core), around, queue, False)

    parts, _ = ndimage.label((free & ~outside).reshape(wanted.shape), _CUBE)
    indices = ndimage.value_indices(parts, ignore_value=0).values()
    plugs = [np.ravel_multi_index(each, wanted.shape) for each in indices]
    for plug in sorted(plugs, key=lambda voxels: cost[voxels].sum()):
        allowed[plug] = True
        added = _grow(inside, allowed, sureness, plug, around, queue, True)
        if cost[added] @ np.where(wanted.ravel()[added], 1, -1) <= 0:
            inside[added] = allowed[plug] = False
    return inside.reshape(wanted.shape), 1 - int(euler_number(wanted, connectivity=3))


def _one_solid(mask: Array) -> Array:
    """Return the largest connected part of a mask, with its cavities filled."""
    parts, _ = ndimage.label(~largest_part(mask, _CUBE))
    return parts != parts[0, 0, 0]


@compiled
def _grow(
    grown: Array,
    allowed: Array,
    sureness: Array,
    starts: Array,
    around: Array,
    queue: Array,
    is_inside: bool,
) -> Array:
    """Add `allowed` simple voxels to `grown`, the surest first, and return those that were added.

    All are flat. `queue` is room for a linked list: -1 where a voxel is not waiting, as all are
    at the start and the end. `around` holds the steps to a voxel's 27 neighbours.
    """
    first, last = np.full(LEVELS, -1), np.full(LEVELS, -1)
    added, level, count, centre = [0 for _ in range(0)], 0, len(starts), 0
    while True:
        for index in range(count):
            voxel = centre + around[index] if centre else starts[index]
            if allowed[voxel] and not grown[voxel] and queue[voxel] < 0:
                own = int(sureness[voxel])
                if first[own] < 0:
                    first[own] = voxel
                else:
                    queue[last[own]] = voxel
                queue[voxel], last[own], level = voxel, voxel, max(level, own)
        while level > 0 and first[level] < 0:
            level -= 1
        centre = first[level]
        if centre < 0:
            return np.array(added)
        first[level] = -1 if queue[centre] == centre else queue[centre]
        queue[centre], bits, count = -1, 0, 0
        for bit in range(27):
            bits |= int(grown[centre + around[bit]] == is_inside) << bit
        if _is_simple(bits & _ALL):
            grown[centre], count = True, 27
            added.append(centre)


@compiled
def _is_simple(inside: int) -> bool:
    """Return whether a voxel touches one part of the inside and one of the outside.

    `inside` has a bit for each of its neighbours.
    """
    outside = ~inside & _EDGES
    faces = outside & _FACES
    if not inside or not faces:
        return False
    # Inside, each axis spreads what the last one reached, which takes in edges and corners.
    part, before = inside & -inside, 0
    while part != before:
        before = part
        part |= (part & _NOT_HIGH_K) << 1 | (part & _NOT_LOW_K) >> 1
        part |= (part & _NOT_HIGH_J) << 3 | (part & _NOT_LOW_J) >> 3
        part = (part | part << 9 | part >> 9) & inside
    if part != inside:
        return False
    # Outside, all axes spread the same voxels, so only faces join.
    part, before = faces & -faces, 0
    while part != before:
        before = part
        part |= (before & _NOT_HIGH_K) << 1 | (before & _NOT_LOW_K) >> 1
        part |= (before & _NOT_HIGH_J) << 3 | (before & _NOT_LOW_J) >> 3
        part = (part | before << 9 | before >> 9) & outside
    return not faces & ~part
