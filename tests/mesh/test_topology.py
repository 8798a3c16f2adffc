"""Any mask becomes a ball by the cheapest change, and its mesh a sphere."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import around_origin, is_a_sphere
from scipy import ndimage
from skimage.measure import euler_number

from mrseg.image.lattice import Field
from mrseg.mesh.topology import as_ball
from mrseg.mesh.triangles import mesh_around


def ring(radius, tube):
    x, y, z = around_origin(40)[0]
    return np.hypot(np.hypot(x, y) - radius, z) < tube


@settings(max_examples=40, deadline=None)
@given(st.integers(0, 10**6), st.floats(0, 1.2), st.floats(-0.8, 0.8))
def test_any_noise_becomes_a_ball_whose_mesh_is_a_sphere(seed, blur, level):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(12, 13, 14)), blur)
    depth = np.pad(np.tanh(noise / noise.std() - level), 2, constant_values=-1)
    solid, _ = as_ball(depth)
    assert euler_number(solid, 3) == 1
    assert ndimage.label(solid, np.ones((3, 3, 3)))[1] == ndimage.label(~solid)[1] == 1
    assert is_a_sphere(mesh_around(Field(solid, np.eye(4)))[0].faces)


def test_a_thin_handle_is_cut_where_it_is_least_sure():
    depth = np.where(ring(12, 2), 1.0, -1)
    depth[:20, 19] = np.minimum(depth[:20, 19], 0.1)
    solid, defects = as_ball(depth)
    changed = solid != (depth > 0)
    assert defects == 1
    assert changed.any()
    assert (depth[changed] == 0.1).all()


def test_a_narrow_tunnel_is_plugged_and_not_cut():
    thick = ring(8, 7)
    solid, defects = as_ball(np.where(thick, 1.0, -1))
    assert defects == 1
    assert solid[thick].all()
    assert 0 < np.sum(solid & ~thick) <= 12


def test_cavities_are_filled_and_islands_dropped_without_counting():
    radii = np.linalg.norm(around_origin(30)[0], axis=0)
    mask = (radii > 3) & (radii < 8)
    mask[3, 3, 3] = True
    solid, defects = as_ball(np.where(mask, 1.0, -1))
    assert defects == 0
    assert np.array_equal(solid, radii < 8)


@pytest.mark.parametrize("sign", [1, -1])
def test_faces_look_outwards_on_a_grid_of_either_hand(sign):
    places, _ = around_origin(20)
    mask = Field(np.linalg.norm(places, axis=0) < 7, np.diag([2.0 * sign, 1, 1, 1]))
    mesh, vertices = mesh_around(mask)
    volume = np.linalg.det(vertices[mesh.faces]).sum() / 6
    assert volume == pytest.approx(2 * mask.data.sum(), rel=0.02)
