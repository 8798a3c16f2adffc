"""The warp's algebra and the solvers, against closed forms and dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up_scans import rigid

from mrseg.image.lattice import Field
from mrseg.registration import elastic
from mrseg.registration.mixing import Proposal, mixed
from mrseg.registration.warp import Warp, determinant, least_determinant

# As in the atlas, its axes run up, forward and right.
GRID = Field(
    np.zeros((9, 10, 8), "f4"),
    np.array([[0, 0, 8, -30], [0, 8, 0, -35], [8, 0, 0, -30], [0, 0, 0, 1.0]]),
)
AFFINE = rigid((20, -10, 30), (5, 0, -7)) @ np.diag([0.9, 1.1, 0.8, 1])


def random_moves(seed, mm):
    moves = GRID.like(np.random.default_rng(seed).normal(size=(3, *GRID.shape))).blurred(8)
    return moves.like(moves.data * np.float32(mm / moves.data.std()))


@given(st.integers(0, 1000), st.floats(0, 5))
def test_an_unfolded_warp_is_inverted(seed, mm):
    moves = elastic.unfolded(random_moves(seed, mm), least_determinant)
    assert least_determinant(moves).min() > 0
    warp, points = Warp(AFFINE, moves), GRID.points() * 0.8
    gaps = np.linalg.norm(warp.to_atlas(warp.to_scan(points)) - points, axis=0)
    assert gaps.mean() < 0.05 and gaps.max() < 1


def test_the_jacobian_of_a_linear_displacement_is_its_determinant():
    slopes = np.array([[0.2, 0.1, 0], [-0.3, 0, 0.1], [0.05, 0.2, -0.4]])
    moves = GRID.like((slopes @ GRID.points()).reshape(3, *GRID.shape).astype("f4"))
    expected = np.linalg.det(np.eye(3) + slopes)
    np.testing.assert_allclose(Warp(AFFINE, moves).jacobian().data, 0.792 * expected, rtol=1e-4)
    np.testing.assert_allclose(least_determinant(moves)[1:-1, 1:-1, 1:-1], expected, rtol=1e-4)


def test_a_fold_within_one_cell_is_seen():
    moves = np.zeros((3, *GRID.shape), "f4")
    moves[0, 4, 4, 4] = 10  # past its neighbour, which lies 8 mm to the right
    assert determinant(GRID.like(moves)).min() > 0
    assert least_determinant(GRID.like(moves)).min() == pytest.approx(-2 / 8)


def test_the_elastic_step_solves_its_normal_equations(monkeypatch):
    monkeypatch.setattr(elastic, "SOLVER_STEPS", 60)
    rng, shape, per_cell = np.random.default_rng(0), (4, 5, 3), 8
    count, stiffness = int(np.prod(shape)), elastic.Stiffness(20, 600)
    moves = GRID.like(rng.normal(0, 0.3, (3, *shape)).astype("f4"))
    forces = rng.normal(size=(3, count * per_cell)).astype("f4")
    cells = np.repeat(np.arange(count), per_cell)

    units = np.eye(count).reshape(count, *shape)
    slopes = [np.diff(units, axis=axis).reshape(count, -1) / 8 for axis in (1, 2, 3)]
    membrane = sum(slope @ slope.T for slope in slopes)
    energy = np.kron(np.eye(3), 20 * membrane + 600 * membrane @ membrane)
    design = np.vstack([force * (cells == np.arange(count)[:, None]) for force in forces])
    pull = design.sum(axis=1) / per_cell - energy @ moves.data.ravel()
    step = np.linalg.solve(design @ design.T / per_cell + energy, pull)

    found = elastic.elastic_step(moves, forces, cells, per_cell, stiffness, rate=1)
    np.testing.assert_allclose((found.data - moves.data).ravel(), step, atol=1e-3)


def test_mixing_settles_steps_that_would_swing_ever_wider():
    place, before = np.array([5.0, 5.0]), None
    for _ in range(12):
        step = -np.array([2.5, 0.7]) * place
        now = Proposal(step, place + step)
        place, before = mixed(now, before), now
    assert abs(place).max() < 0.05
