"""The white and pial surfaces and their thickness, against phantoms whose truth is known."""

from typing import NamedTuple

import numpy as np
import pytest
from folded_sheet import folded_sheet
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_scans import rigid
from meshes import around_origin, is_a_sphere

from mrseg.cortex.pial import pial_offsets, pial_surface, thickness_of
from mrseg.cortex.ribbon import SMOOTHINGS
from mrseg.cortex.white import fit_white
from mrseg.image.lattice import Field
from mrseg.mesh.crossings import crossing_faces
from mrseg.mesh.triangles import Mesh

SHEETS = [(1.5, 0.8), (1.5, 1.2), (2.5, 1.0), (3.0, (0.9, 0.9, 1.2)), (4.0, 0.8), (4.0, 1.2)]


class Fitted(NamedTuple):
    mesh: Mesh
    white: np.ndarray
    pial: np.ndarray
    defects: int


def fitted(white, cortex):
    white, tissue = white.padded(2), white.like(white.data + cortex.data).padded(2)
    mesh, inner, defects = fit_white(white, tissue)
    ways = pial_offsets(mesh, inner, white, tissue)
    return Fitted(mesh, inner, pial_surface(mesh, inner, ways, np.ones(mesh.count, bool)), defects)


def measured(sheet, where="inner"):
    """Thickness as the map shows it, and the area that each value stands for."""
    mesh, white, pial, _ = fitted(sheet.white, sheet.cortex)
    chosen = getattr(sheet, where)(white.T)
    return mesh.smoothed(thickness_of(white, pial), SMOOTHINGS)[chosen], mesh.areas(white)[chosen]


def mean_error(sheet, truth, where="inner"):
    mm, areas = measured(sheet, where)
    return np.average(abs(mm - truth), weights=areas)


def mean(sheet):
    mm, areas = measured(sheet)
    return np.average(mm, weights=areas)


def shell(radii, affine):
    """The fractions of a white ball of 10 mm under 3 mm of cortex."""
    white, tissue = (np.clip(0.5 + edge - radii, 0, 1).astype("f4") for edge in (10, 13))
    return Field(white, affine), Field(tissue - white, affine)


@pytest.mark.parametrize(("thickness", "zooms"), SHEETS)
def test_a_folded_sheet(thickness, zooms):
    sheet = folded_sheet(thickness, zooms=zooms, seed=round(10 * (thickness + np.sum(zooms))))
    assert mean_error(sheet, thickness) < 0.1


@pytest.mark.parametrize(("thickness", "zooms"), SHEETS)
def test_banks_that_touch(thickness, zooms):
    sheet = folded_sheet(thickness, gap=0, zooms=zooms, seed=round(7 * thickness))
    assert mean_error(sheet, thickness, "on_banks") < 0.2


def test_banks_that_touch_do_not_cross_even_in_much_noise():
    sheet = folded_sheet(2.5, gap=0, noise=0.1)
    mesh, white, pial, _ = fitted(sheet.white, sheet.cortex)
    assert is_a_sphere(mesh.faces)
    assert not crossing_faces(mesh, white).any()
    assert not crossing_faces(mesh, pial).any()


def test_dura_beyond_a_millimetre_of_fluid_is_left_out():
    assert mean(folded_sheet(2.5, gap=5, dura=1.5)) == pytest.approx(2.5, abs=0.15)


@pytest.mark.parametrize(("gap", "least"), [(2.0, 0.045), (0.0, 0.025)])
def test_a_thinning_of_five_percent_is_found(gap, least):
    """At the bottom of a closed sulcus, a quarter of a millimetre of new fluid cannot be seen."""
    before, after = folded_sheet(2.6, gap=gap), folded_sheet(2.47, gap=gap + 0.26)
    assert least < 1 - mean(after) / mean(before) < 0.055


def test_a_trace_of_noise_hardly_moves_the_mean():
    plain, noisy = (mean(folded_sheet(2.5, gap=0.5, noise=noise)) for noise in (0.03, 0.0301))
    assert noisy == pytest.approx(plain, rel=5e-4)


@settings(max_examples=10, deadline=None)
@given(st.tuples(*[st.floats(0.8, 1.5)] * 3), st.tuples(*[st.floats(-90, 90)] * 3))
def test_a_ball_has_its_radii_and_area_on_any_grid(zooms, degrees):
    affine = rigid(degrees, (0, 0, 0)) @ np.diag([*zooms, 1])
    affine[:3, 3] = affine[:3, :3] @ np.full(3, -19.3)
    radii = np.linalg.norm(Field(np.empty((40,) * 3), affine).points(), axis=0)
    mesh, white, pial, defects = fitted(*shell(radii.reshape((40,) * 3), affine))
    assert defects == 0
    assert mesh.areas(white).sum() == pytest.approx(4 * np.pi * 100, rel=0.02)
    assert np.linalg.norm(pial, axis=1).mean() == pytest.approx(13, abs=0.15)


@pytest.mark.parametrize("fault", ["vessel on the cortex", "channel in the white matter"])
def test_what_is_no_part_of_the_sheet_leaves_the_surfaces_alone(fault):
    places, affine = around_origin(40)
    radii, x = np.linalg.norm(places, axis=0), places[0]
    white, cortex = shell(radii, affine)
    if fault.startswith("vessel"):
        white.data[(abs(radii - 14) < 1) & (abs(x) < 2)] = 1
        cortex.data[white.data == 1] = 0
    else:
        white.data[(np.hypot(*places[1:]) < 1) & (x > -6) & (radii < 10)] = 0
    _, inner, pial, _ = fitted(white, cortex)
    assert np.linalg.norm(inner, axis=1).min() > 6.5
    assert np.linalg.norm(inner, axis=1).max() < 10.3
    assert np.linalg.norm(pial, axis=1).max() < 13.4


def test_no_white_matter_gives_no_surface():
    nothing = Field(np.zeros((9, 9, 9), "f4"), np.eye(4))
    assert fit_white(nothing, nothing) is None
