"""The connected parts of a few of a region's voxels, and their rims.

Lesions fill a small share of the brain, so lists of voxels are quicker than scipy.ndimage's boxes.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from mrseg.image.lattice import Array
from mrseg.image.region import Region

FORWARDS = [step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]


def connected(voxels: Array, region: Region) -> Array:
    """For voxels in rising order, their part from 0. Faces, edges and corners join them."""
    places = region.padded_places(voxels)
    pairs = [_found(places + step, places) for step in np.dot(FORWARDS, region.padded_strides)]
    links, roots = np.concatenate(pairs, axis=1), np.arange(len(voxels))
    while links.size:
        roots[links.max(axis=0)] = links.min(axis=0)
        while (roots[roots] != roots).any():
            roots = roots[roots]
        links = roots[links]
        links = links[:, links[0] != links[1]]
    return np.unique(roots, return_inverse=True)[1]


def rims(voxels: Array, parts: Array, reach: Array, region: Region) -> tuple[Array, Array]:
    """The region's other voxels within `reach` steps along each axis, and a part beside each."""
    places = cores = region.index[voxels].astype(np.intp)
    _, rows, columns = region.shape
    for size, stride, far in zip(region.shape, (rows * columns, columns, 1), reach, strict=True):
        steps = np.array(sorted(range(-far, far + 1), key=abs))[:, None]  # the nearest wins
        along = places // stride % size + steps
        inside = (along >= 0) & (along < size)
        places, first = np.unique((places + steps * stride)[inside], return_index=True)
        parts = np.broadcast_to(parts, inside.shape)[inside][first]
    outer = np.delete(np.arange(len(places)), np.searchsorted(places, cores))
    held, numbers = _found(places[outer].astype(region.index.dtype), region.index)
    return numbers, parts[outer[held]]


def _found(wanted: Array, among: Array) -> Array:
    """(2, m): where in `wanted`, and where in the sorted `among`, the values lie that both hold."""
    at = np.minimum(np.searchsorted(among, wanted), len(among) - 1)
    held = np.flatnonzero(among[at] == wanted)
    return np.stack([held, at[held]])
