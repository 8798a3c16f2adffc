"""A folded surface goes onto the sphere without folds, and registration finds a known warp."""

import numpy as np
import pytest
from meshes import around_origin, ball, share_folded

from mrseg.image.lattice import Field
from mrseg.mesh.demons import Level, SphericalMaps, registered
from mrseg.mesh.patches import Patches
from mrseg.mesh.spheres import inflated, on_sphere
from mrseg.mesh.triangles import mesh_around, unit


@pytest.fixture(scope="module")
def folded():
    """A long, ridged body with a finger on its side, and a pouch behind a neck at each end."""
    (x, y, z), affine = around_origin(110)
    body = np.hypot(np.hypot(x, y), z / 1.5) < 28 + 4 * np.cos(z / 2.5)
    finger = (np.hypot(y, z) < 1.6) & (x > 0) & (x < 42)
    necks = (np.hypot(x, y) < 1.6) & (abs(z) < 46)
    mesh, vertices = mesh_around(Field(body | finger | necks, affine))
    vertices = mesh.smoothed(vertices, 2)
    patches = Patches.of(mesh, vertices, 2.8)
    return patches, vertices, *inflated(patches, vertices)


def test_inflation_keeps_the_area_and_finds_the_hollows(folded):
    patches, vertices, smooth, depth = folded
    mesh, middle = patches.fine, abs(vertices[:, 2]) < 20
    assert mesh.areas(smooth).sum() == pytest.approx(mesh.areas(vertices).sum(), rel=0.05)
    assert np.corrcoef(depth[middle], np.cos(vertices[middle, 2] / 2.5))[0, 1] < -0.8


def test_the_sphere_has_no_folds_and_keeps_each_part_s_share(folded):
    patches, vertices, smooth, _ = folded
    sphere, mesh = on_sphere(patches, vertices, smooth), patches.fine
    assert np.allclose(np.linalg.norm(sphere, axis=1), 1, atol=1e-5)
    assert share_folded(sphere, mesh.faces) == 0
    ratios = patches.means(mesh.areas(sphere) / mesh.areas(vertices)) * patches.areas.sum()
    assert np.percentile(abs(np.log2(ratios / (4 * np.pi))), 90) < 0.6


def test_a_known_twist_is_found():
    mesh, vertices = ball(22)
    sphere, waves = unit(vertices), np.random.default_rng(0).normal(0, 3, (3, 4))
    twisted = unit(sphere + 0.25 * np.cross(sphere, [0, 0, 1]) * sphere[:, 2:]).astype("f4")
    moving, fixed = (
        SphericalMaps(mesh, sphere, np.sin(each @ waves)) for each in (twisted, sphere)
    )
    found = registered(moving, fixed, [Level((1, 1, 1, 1), 2, 4, 40)])
    before, after = (np.linalg.norm(each - twisted, axis=1).mean() for each in (sphere, found))
    assert after < 0.2 * before
