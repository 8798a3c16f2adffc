"""This module registers a hemisphere's sphere to fsaverage's, and carries the parcels back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mrseg.atlas.model import AverageSurface
from mrseg.cortex.desikan import GYRI
from mrseg.image.lattice import Array
from mrseg.mesh.demons import Level, SphericalMaps, registered, warped
from mrseg.mesh.patches import Patches
from mrseg.mesh.spheres import unfolded
from mrseg.mesh.triangles import Mesh, unit

# The maps are the sulcal depth in SDs, the medial wall, and x, y and z in cm. The places say which
# fold is which, and the folds then say where it lies. A softer warp matches folds that differ.
WALL, PLACE = 4.0, 0.3
LEVELS = (
    Level((1, WALL, PLACE, PLACE, PLACE), blur=8, stiffness=16, steps=20),
    Level((1, WALL, 0, 0, 0), blur=0, stiffness=10, steps=30),
    Level((1, WALL, 0, 0, 0), blur=0, stiffness=6, steps=30),
)
WALL_SMOOTHINGS = 6  # of fsaverage's wall, whose edge is then free to move by about 8 mm
OWN_WALL = 0.8  # how far a patch's lack of cortex moves that edge; under 1, it makes no new wall
_VOTERS = 4  # of fsaverage's vertices, for each patch


class Folds(NamedTuple):
    """This holds what a hemisphere is registered by, at each of its vertices."""

    sphere: Array  # (n, 3), of radius 1
    depth: Array  # sulcal
    wall: Array  # from 0 to 1: how much it looks like the medial wall
    places: Array  # (n, 3), in the atlas's mm


def on_fsaverage(patches: Patches, folds: Folds, average: AverageSurface) -> tuple[Array, Array]:
    """Return each vertex's place on fsaverage's unit sphere, and its parcel.

    A parcel is 1 more than its place in GYRI, and 0 is the medial wall.
    """
    own = Folds(*map(patches.means, folds))
    theirs = Folds(average.sphere, average.depth, average.parcels == 0, average.white)
    alike = average.sphere[KDTree(average.white).query(own.places)[1]]
    turn = _turn(own.sphere, alike)
    moving = SphericalMaps(patches.coarse, unit(own.sphere @ turn), _maps(own))
    fixed = SphericalMaps(Mesh(average.faces, len(average.sphere)), average.sphere, _maps(theirs))
    places = registered(moving, fixed, LEVELS)
    fine = warped(folds.sphere @ turn, moving.sphere, places)
    return unfolded(patches.fine, fine), _parcels(patches, places, own.wall, fixed, average.parcels)


def as_registered(patches: Patches, sphere: Array, known: Array) -> Array:
    """Return places on fsaverage's unit sphere without folds, from roughly `known` ones."""
    start, end = unit(patches.means(sphere)), unit(patches.means(known))
    turn = _turn(start, end)
    return unfolded(patches.fine, warped(sphere @ turn, start @ turn, end))


def _turn(start: Array, end: Array) -> Array:
    """Return the rotation that takes one set of (n, 3) points nearest to another."""
    return Rotation.align_vectors(end, start)[0].as_matrix().T.astype(np.float32)


def _parcels(
    patches: Patches, places: Array, wall: Array, average: SphericalMaps, names: Array
) -> Array:
    """Return each vertex's parcel, by the votes of the `names` around the patches' `places`.

    Near the edge of fsaverage's medial wall, the patches' own likeness to a `wall` decides.
    """
    gaps, voters = average.tree.query(places, _VOTERS)
    weights = gaps[:, -1:] - gaps + 1e-6
    votes = np.einsum("nk,nkp->np", weights, np.eye(1 + len(GYRI))[names[voters]])
    votes /= votes.sum(axis=1, keepdims=True)
    spread = patches.coarse.smoothed(votes, WALL_SMOOTHINGS)
    is_cortex = patches.carried_back(spread[:, 0] + OWN_WALL * (wall - 0.5)) < 0.5
    # The spread votes name the cortex that fsaverage has as wall, and decide nothing elsewhere.
    return (1 + patches.carried_back((votes + 1e-3 * spread)[:, 1:]).argmax(axis=1)) * is_cortex


def _maps(folds: Folds) -> Array:
    """Return the (n, 5) maps to register. The medial wall has no folds that could be matched."""
    depth = (folds.depth - folds.depth.mean()) / folds.depth.std() * (1 - folds.wall)
    return np.column_stack([depth, folds.wall, folds.places / 10]).astype(np.float32)
