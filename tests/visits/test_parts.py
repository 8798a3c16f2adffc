import meshes
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up_scans import rigid
from scipy import ndimage

from mrseg.image.lattice import Field
from mrseg.image.region import Region
from mrseg.measures.growth import Growth
from mrseg.measures.parcels import Cortex
from mrseg.record import Surfaces
from mrseg.registration.warp import Warp
from mrseg.visits.boundaries import Borders
from mrseg.visits.matching import LocalGain, Matching, resampled
from mrseg.visits.surfaces import Difference, in_visit
from mrseg.visits.template import SPACES, mean_affine

RADIUS = np.linalg.norm(np.indices((56,) * 3) - 27.5, axis=0).astype(np.float32)
BALL = Field(RADIUS < 25, np.eye(4))


def shells(grey=20.0, white=16.0):
    """The fractions of a ball of WM in a shell of GM, in fluid."""
    outer, inner = (np.clip(0.5 + (mm - RADIUS) / 1.5, 0, 1) for mm in (grey, white))
    return np.stack([1 - outer, outer - inner, inner])[:, BALL.data]


def t1_of(fractions, levels=(0.3, 0.8, 1.15)):
    return np.float32(levels) @ fractions


def borders():
    box = np.full(BALL.shape, np.nan, np.float32)
    box[BALL.data] = t1_of(shells())
    return Borders(BALL.like(box), shells())


@given(st.integers(0, 100))
def test_the_mean_of_two_poses_lies_halfway(seed):
    random = np.random.default_rng(seed)
    start, half = (rigid(random.normal(0, 10, 3), random.normal(0, 20, 3)) for _ in range(2))
    np.testing.assert_allclose(mean_affine([start, start @ half @ half]), start @ half, atol=1e-6)


def test_the_gain_is_symmetric_and_takes_up_a_multiple_whole():
    a, b = np.random.default_rng(0).normal(size=(2, BALL.data.sum())).astype(np.float32)
    reference = t1_of(shells())
    gain = LocalGain(BALL, reference, 2.5)
    assert a @ gain(b) == pytest.approx(b @ gain(a), rel=1e-3)
    np.testing.assert_allclose(gain(0.1 * reference), 0.1 * reference, rtol=1e-4)


def test_the_likelihoods_slope_is_that_of_its_value():
    random = np.random.default_rng(0)
    image = BALL.like(ndimage.gaussian_filter(random.normal(1, 3, BALL.shape), 2).astype("f4"))
    template, places = image.data[BALL.data], BALL.points(BALL.data) + np.float32(0.4)
    likelihood = Matching(image, BALL, template, image.at(places), np.full(3, 2.5))
    step = np.float32([[0.02], [0], [0]])
    rise = likelihood(places + step)[0] - likelihood(places - step)[0]
    assert likelihood(places)[1][0].mean() == pytest.approx(rise / 0.04, rel=0.01)


def test_resampling_keeps_a_ramp_and_its_gaps():
    ramp = np.indices((20, 20, 20), np.float32)[0]
    ramp[:, :, 15:] = np.nan
    places = np.float32([[9.3, 9.3, 25], [5, 5, 5], [4.5, 17, 5]])
    found = resampled(Field(ramp, np.eye(4)), places)
    np.testing.assert_allclose(found, [9.3, np.nan, np.nan], atol=1e-3)


@pytest.mark.parametrize("moved", [{"grey": 19.8}, {"grey": 20.2}, {"white": 16.2}])
def test_a_border_that_moves_by_a_fifth_of_a_voxel_is_measured(moved):
    true = (shells(**moved) - shells()).sum(axis=1)
    found = borders().shift(1.05 * t1_of(shells(**moved))).fractions.sum(axis=1) / 1.05
    np.testing.assert_allclose(found, true, atol=0.15 * np.abs(true).max())


def test_another_gain_and_contrast_move_no_border():
    shading = 1 + 0.002 * BALL.points(BALL.data)[0]
    shift = borders().shift(shading * (0.9 * t1_of(shells()) + 0.05))
    assert np.abs(shift.fractions.sum(axis=1) / shells().sum(axis=1)).max() < 0.002


@pytest.mark.parametrize(("scale", "volume"), [(1, 0.97**3), (0.97**3, 1)])
def test_growth_under_a_turned_and_even_shrinking(scale, volume):
    to_visit = rigid((10, 0, 20), (3, 0, 0)) @ np.diag([0.99] * 3 + [1])
    moves = -0.02 * to_visit[:3, :3] / 0.99 @ BALL.points()
    warp = Warp(np.linalg.inv(to_visit), BALL.like(moves.reshape(3, *BALL.shape)), SPACES)
    growth = Growth(Region(BALL), shells(), 0 * shells(), warp, scale, True)
    np.testing.assert_allclose(growth.amounts.sum(axis=1) / shells().sum(axis=1), volume, 1e-3)

    before = shell_surfaces()
    after = carried(before, 0 * shells(), warp, scale)
    for name, power in ("thickness", 1 / 3), ("area", 2 / 3), ("volume", 1):
        np.testing.assert_allclose(
            getattr(after, name), getattr(before, name) * volume**power, 2e-3
        )
    np.testing.assert_allclose(after.white, warp.to_atlas(before.white.T).T, atol=1e-4)


def shell_surfaces():
    """The borders of `shells`, as meshes."""
    mesh, points = meshes.ball(16)
    white, pial = (factor * points + BALL.points(BALL.data).mean(axis=1) for factor in (1, 1.25))
    ones = np.ones(mesh.count, "f4")
    return Surfaces(
        **dict.fromkeys(("white", "inflated", "sphere", "registered"), white),
        **dict.fromkeys(("curvature", "sulcal_depth", "parcels"), ones),
        **{"faces": mesh.faces, "pial": pial, "thickness": 4 * ones},
        **{"area": mesh.areas(white), "volume": mesh.volumes(white, pial)},
    )


def carried(surfaces, shift, warp, scale=1):
    borders = Difference(*map(BALL.unmasked, (shift[2], shift[1] + shift[2], shift[0] > 9)))
    return in_visit(Cortex({"left": surfaces}, True, 0), borders, warp, warp, scale).surfaces[
        "left"
    ]


@pytest.mark.parametrize(("moved", "mm"), [({"grey": 19.8}, -0.2), ({"white": 15.9}, 0.1)])
def test_a_border_s_shift_moves_its_surface_as_far(moved, mm):
    before, as_it_is = shell_surfaces(), Warp.linear(np.eye(4), SPACES)
    after = carried(before, shells(**moved) - shells(), as_it_is)
    assert np.mean(after.thickness - before.thickness) == pytest.approx(mm, rel=0.1)


def test_a_shift_is_credited_to_its_class_whole():
    shift = shells(grey=19.7) - shells()
    growth = Growth(Region(BALL), shells(), shift, Warp.linear(np.eye(4), SPACES), 1, True)
    assert shells()[1] @ (growth.factors([1]) - 1) == pytest.approx(shift[1].sum(), rel=0.05)
