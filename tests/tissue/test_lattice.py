import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up_scans import rigid
from scipy import ndimage

from mrseg.image.lattice import Field, along_axes, determinant, interpolate, masked_blur, transform
from mrseg.image.orientation import Orientation
from mrseg.image.region import Region, spread_sample

shapes = st.tuples(*[st.integers(1, 9)] * 3)
OBLIQUE = rigid((10, -20, 30), (5, 6, 7)) @ np.diag([1, 2, 0.5, 1])


@given(shapes, st.integers(0, 99))
def test_interpolation_matches_scipy(shape, seed):
    rng = np.random.default_rng(seed)
    data, voxels = rng.random(shape, "f4"), rng.uniform(-2, 10, (3, 50)).astype("f4")
    expected = ndimage.map_coordinates(data, voxels, order=1, mode="nearest")
    np.testing.assert_allclose(interpolate(data, voxels), expected, atol=1e-5)


def test_blur_in_blocks_matches_scipy():
    data = np.random.default_rng(0).random((70, 70, 70), "f4")
    expected = ndimage.gaussian_filter(data, (1.5, 0.75, 3))
    inner = (slice(13, -13),) * 3
    np.testing.assert_allclose(
        Field(data, OBLIQUE).blurred(1.5).data[inner], expected[inner], atol=1e-3
    )


@given(shapes, shapes)
def test_separable_product_matches_einsum(old, new):
    rng = np.random.default_rng(0)
    data = rng.random((2, *old), "f4")
    matrices = [rng.random(size, "f4") for size in zip(new, old, strict=True)]
    expected = np.einsum("cijk,xi,yj,zk->cxyz", data, *matrices, optimize=True)
    np.testing.assert_allclose(along_axes(data, matrices), expected, rtol=1e-4)


def test_a_ramp_keeps_its_place_and_slope_when_shrunk():
    grid = Field(np.zeros((24, 12, 48), "f4"), OBLIQUE)
    slope = np.array([1.0, -2.0, 0.5], "f4")
    small = grid.like((slope @ grid.points()).reshape(grid.shape)).shrunk(4)
    np.testing.assert_allclose(small.zooms, 4, rtol=1e-6)
    np.testing.assert_allclose(small.data.ravel(), slope @ small.points(), atol=1e-3)
    np.testing.assert_allclose(small.gradient()[:, 2, 2, 2], slope, atol=1e-3)


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_the_standard_frame_keeps_every_voxel_in_its_place(order, signs):
    affine = OBLIQUE[:, [*order, 3]] * [*signs, 1]
    data = np.arange(60, dtype="f4").reshape(3, 4, 5)
    frame = Orientation(data.shape, affine)
    field = frame.field(data)
    np.testing.assert_allclose(
        Field(data, affine).at(field.points()), field.data.ravel(), atol=1e-3
    )
    back, view = frame.blank(np.float32)
    view[:] = field.data
    np.testing.assert_array_equal(back, data)


def test_a_region_knows_where_its_voxels_lie():
    mask = np.zeros((6, 7, 8), bool)
    mask[2:4, 1:5, 3] = mask[4, 6, 7] = True
    region = Region(Field(mask, OBLIQUE))
    places = transform(region.affine, region.voxels(np.arange(region.size)))
    np.testing.assert_allclose(places, Field(mask, OBLIQUE).points(mask), atol=1e-4)


@given(st.integers(1, 5000), st.integers(1, 500))
def test_a_sample_is_spread_and_in_range(count, size):
    sample = spread_sample(count, size)
    assert len(sample) == min(count, size)
    assert sample.min() >= 0 and sample.max() < count
    assert sample.mean() == pytest.approx(count / 2, abs=count / len(sample) + 1)


def test_a_masked_blur_is_not_darkened_by_what_is_unknown():
    data = np.full((30, 9, 9), 5, np.float32)
    data[10:] = np.nan
    blurred = masked_blur(Field(data, np.eye(4)), 1.5).data
    np.testing.assert_allclose(blurred[:13], 5, rtol=1e-3)
    assert not blurred[20:].any()


def test_the_determinant_matches_numpys():
    rows = np.random.default_rng(0).normal(size=(3, 3, 20))
    np.testing.assert_allclose(determinant(rows), np.linalg.det(rows.T))
