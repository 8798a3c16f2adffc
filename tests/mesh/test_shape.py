"""Areas, volumes, crossings and voxels of meshes, against closed forms and naive references."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_scans import rigid
from meshes import ball
from scipy.spatial.distance import cdist

from mrseg.image.lattice import Field
from mrseg.mesh.crossings import crossing_faces, untangled
from mrseg.mesh.triangles import Mesh
from mrseg.mesh.voxels import distance_from, enclosed


def test_a_ball_has_its_area_normals_curvature_and_shell():
    mesh, vertices = ball(12)
    assert mesh.areas(vertices).sum() == pytest.approx(4 * np.pi * 144, rel=0.005)
    assert np.allclose(mesh.normals(vertices), vertices / 12, atol=0.03)
    assert np.allclose(mesh.curvature(vertices), -1 / 12, rtol=0.1)
    shell = 4 / 3 * np.pi * (15**3 - 12**3)
    assert mesh.volumes(vertices, 1.25 * vertices).sum() == pytest.approx(shell, rel=0.005)


@settings(max_examples=10, deadline=None)
@given(st.tuples(*[st.floats(0.7, 2)] * 3), st.tuples(*[st.floats(-90, 90)] * 3), st.booleans())
def test_the_voxels_in_and_near_a_ball_on_any_grid(zooms, degrees, is_mirrored):
    mesh, vertices = ball(6)
    affine = rigid(degrees, (0, 0, 0)) @ np.diag([*zooms, 1])
    affine[:3, 0] *= 1 - 2 * is_mirrored
    affine[:3, 3] = affine[:3, :3] @ (-7.3, -2, -3.6)  # so that the grid's edges cut the ball
    grid = Field(np.empty((16, 12, 9)), affine)
    radii = np.linalg.norm(grid.points(), axis=0)
    clear = abs(radii - 6) > 0.05
    assert np.array_equal(enclosed(mesh, vertices, grid).ravel()[clear], radii[clear] < 6)
    nearest = np.minimum(cdist(grid.points().T, vertices).min(axis=1), 4)
    assert np.allclose(distance_from(vertices, grid, 4.0).data.ravel(), nearest, atol=1e-3)


def cuts(one, other):
    """Return whether an edge of one triangle meets the other, by solving for the point."""
    for start, end in zip(one, np.roll(one, 1, axis=0), strict=True):
        axes = np.column_stack([other[1] - other[0], other[2] - other[0], start - end])
        u, v, t = np.linalg.solve(axes, start - other[0])
        if min(u, v, 1 - u - v, t, 1 - t) > 0:
            return True
    return False


@settings(max_examples=10, deadline=None)
@given(st.integers(0, 10**6))
def test_crossings_are_those_of_a_naive_search(seed):
    rng = np.random.default_rng(seed)
    corners = (rng.uniform(-3, 3, (50, 1, 3)) + rng.normal(size=(50, 3, 3))).astype("f4")
    pairs = combinations(range(50), 2)
    pairs = [(i, j) for i, j in pairs if cuts(*corners[[i, j]]) or cuts(*corners[[j, i]])]
    mesh, vertices = Mesh(np.arange(150, dtype="i4").reshape(50, 3), 150), corners.reshape(-1, 3)
    assert set(np.flatnonzero(crossing_faces(mesh, vertices))) == set(np.ravel(pairs))
    of_first = {face for pair in pairs if pair[0] < 10 for face in pair}
    assert set(np.flatnonzero(crossing_faces(mesh, vertices, np.arange(30)))) == of_first


def test_a_dent_through_the_far_side_is_undone_and_the_rest_stays():
    mesh, start = ball(8)
    dented = start.copy()
    dented[:, 2] -= 18 * np.exp(-(start[:, :2] ** 2).sum(axis=1) / 18) * (start[:, 2] > 0)
    mended = untangled(mesh, dented, start)
    assert crossing_faces(mesh, dented).any()
    assert not crossing_faces(mesh, mended).any()
    assert np.array_equal(*(each[abs(start[:, 2]) < 1] for each in (mended, dented)))
