"""A warp and its inverse on the grids that they are stored on.

All that mrseg carries into MNI space goes through these, so other tools can repeat it.
"""

from __future__ import annotations

import numpy as np

from mrseg.image.boxes import corners
from mrseg.image.lattice import Array, Field, transform
from mrseg.mni.template import template_grid, upright_grid
from mrseg.registration.elastic import unfolded
from mrseg.registration.warp import Warp, least_determinant

SPACING = 3.0  # mm
MARGIN = 2  # nodes beyond the field of view: nitransforms' splines bend near a field's edge
FAR_SPACING = 9.0  # mm; away from the brain, the inverse is solved on such a grid
_BLUR = 2.0  # mm; a blurred mask is above 0 up to four times as far out


def forward(warp: Warp) -> Warp:
    """Takes each point of the template's grids to the scan."""
    return _unfolded(warp.on(_nodes_over(template_grid(2))))


def inverse(warp: Warp, scan: Field, near: Field) -> Warp:
    """Takes each point of the scan's grid to the template. The two swap roles in this Warp."""
    nodes = _nodes_over(scan)
    points = nodes.points()
    places = warp.places(nodes, FAR_SPACING).reshape(3, -1)
    close = reached(near, points)
    places[:, close] = warp.to_atlas(points[:, close])
    moves = transform(warp.affine, places) - points
    return _unfolded(Warp(np.linalg.inv(warp.affine), nodes.like(moves.reshape(3, *nodes.shape))))


def surroundings(mask: Field) -> Field:
    """Coarse, and above 0 in and around a mask."""
    coarse, margin = mask.shrunk(SPACING), int(4 * _BLUR / SPACING) + 1
    return coarse.padded(margin).blurred(_BLUR)


def reached(near: Field, points: Array) -> Array:
    """Which of the (3, n) points lie in `surroundings`."""
    close = near.covers(points)
    close[close] = near.at(points[:, close]) > 0
    return close


def places_of_nodes(warp: Warp) -> Field:
    """Where the warp takes each node of its grid, with the affine part: (3, i, j, k), in mm."""
    nodes = warp.displacement
    places = transform(warp.affine, nodes.points() + nodes.data.reshape(3, -1))
    return nodes.like(places.reshape(nodes.data.shape))


def _nodes_over(grid: Field) -> Field:
    """Along the world's axes whatever the grid's, since ITK reads no sheared image."""
    reach = (grid.affine @ corners(grid.shape, 0.5))[:3] / SPACING
    first, last = np.floor(reach.min(axis=1)) - MARGIN, np.ceil(reach.max(axis=1)) + MARGIN
    return upright_grid((last - first + 1).astype(int).tolist(), first * SPACING, SPACING)


def _unfolded(warp: Warp) -> Warp:
    """A field that is invertible on its own grid can come near to folding on another."""
    return Warp(warp.affine, unfolded(warp.displacement, least_determinant))
