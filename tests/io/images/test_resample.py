"""Resampling against known truths: reorderings, linear ramps, block means and balls."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from image_writers import AFFINE, nifti, rotation, small_scan

from mrseg.errors import InputError
from mrseg.io.images.grid import Grid
from mrseg.io.images.read import read_volume
from mrseg.io.images.resample import onto_grid

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCAN = small_scan()
BALL = np.float32(SCAN > 0)
GRID = Grid(SCAN.shape, AFFINE)
ROLES = {"scan": "channel", "mask": "mask", "prior": "prior:GM", "labels": "labels"}


def volume(data, affine=AFFINE, role="channel"):
    return read_volume(nifti(np.asarray(data, np.float32), affine), role=role)


def steps(scale=(1, 1, 1), shift=(0, 0, 0)):
    return nib.affines.from_matvec(np.diag(scale).astype(float), shift)


def ramp(grid, move=None):
    affine = grid.affine if move is None else move @ grid.affine
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(grid.shape), 0, -1)) @ [1, 2, 3]


def test_the_same_grid_up_to_rounding_is_left_alone():
    near = volume(SCAN, steps(shift=(0.004, 0, -0.005)) @ AFFINE)
    assert onto_grid(near, GRID, kind="scan") is near


@given(
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([1, -1])] * 3),
    st.sampled_from(list(ROLES)),
    st.integers(0, 3),
)
def test_flips_swaps_and_padding_are_exact(axes, signs, kind, padding):
    data, affine = (
        BALL if kind == "mask" else SCAN / (7 if kind == "scan" else 1),
        rotation(17) @ AFFINE,
    )
    padded = nifti(np.pad(data, (padding, 1)), affine @ steps(shift=[-padding] * 3))
    other = read_volume(padded.as_reoriented(np.column_stack([axes, signs])), role=ROLES[kind])
    result = onto_grid(other, Grid(SCAN.shape, affine), kind=kind)
    np.testing.assert_array_equal(result.data, data)
    assert "resampled" in result.notes[-1]
    assert result.warnings == ()


@pytest.mark.parametrize("flip", [1, -1])
def test_a_scan_is_nan_outside_its_view(flip):
    part = nifti(SCAN).slicer[5:12, :, 3:].as_reoriented([[0, flip], [1, 1], [2, 1]])
    expected = np.full_like(SCAN, np.nan)
    expected[5:12, :, 3:] = SCAN[5:12, :, 3:]
    result = onto_grid(read_volume(part, role="channel"), GRID, kind="scan")
    np.testing.assert_array_equal(result.data, expected)


@given(st.floats(-40, 40), st.sampled_from([0.4, 1, 2.2]), st.booleans())
def test_a_ramp_is_interpolated_exactly(degrees, scale, moving):
    wide = Grid((60, 60, 60), steps([3, 3, 3], [-90, -90, -70]))
    grid = Grid((6, 5, 4), rotation(degrees) @ AFFINE @ steps([scale] * 3, [5, 5, 2]))
    move = rotation(5) @ steps(shift=(1, 2, -3)) if moving else None
    result = onto_grid(volume(ramp(wide), wide.affine), grid, kind="scan", move=move)
    np.testing.assert_allclose(result.data, ramp(grid, move), atol=1e-3)


def test_a_thick_slice_is_the_mean_of_the_thin_ones_in_it():
    data = np.random.default_rng(0).random((6, 5, 12))
    thick = Grid((6, 5, 3), AFFINE @ steps((1, 1, 4), (0, 0, 1.5)))
    expected = data.reshape(6, 5, 3, 4).mean(axis=3)
    for kind in "scan", "prior":
        np.testing.assert_allclose(onto_grid(volume(data), thick, kind=kind).data, expected, 1e-5)


def test_thick_slices_reach_to_their_faces():
    data = np.random.default_rng(0).random((6, 5, 3))
    thin = Grid((6, 5, 14), AFFINE @ steps((1, 1, 0.25), (0, 0, -0.625)))
    result = onto_grid(volume(data), thin, kind="scan").data
    assert np.isnan(result[:, :, [0, 13]]).all()
    np.testing.assert_allclose(result[:, :, [1, 12]], data[:, :, [0, 2]], 1e-5)


@pytest.mark.parametrize("background", [0, np.nan, -3.5])
def test_the_background_does_not_leak_into_the_rim(background):
    data = np.where(BALL, 100 + SCAN / 127, background)
    grid = Grid((50, 44, 36), rotation(8) @ AFFINE @ steps([0.5] * 3, [-2, -2, -1]))
    result = onto_grid(volume(data), grid, kind="scan").data
    tissue = (result > 100) & (result < 101.001)
    assert (tissue | np.isnan(result) | (result == background)).all()
    assert tissue.sum() / 8 == pytest.approx(BALL.sum(), rel=0.02)


@pytest.mark.parametrize(
    "change",
    [steps(shift=(0.5, 0, 0)), steps(shift=[0.5] * 3), steps([2] * 3, [0.5] * 3), rotation(7)],
)
def test_a_mask_keeps_its_volume(change):
    ball = small_scan((40, 40, 40)) > 0
    grid = Grid((44, 44, 44), AFFINE @ change)
    result = onto_grid(volume(ball * 255, role="mask"), grid, kind="mask")
    assert set(np.unique(result.data)) == {0, 1}
    assert result.data.sum() * grid.voxel_ml == pytest.approx(ball.sum() * GRID.voxel_ml, rel=0.015)


def test_labels_are_never_blended():
    labels = BALL * np.where(SCAN > 70, 41, 2)
    fine = Grid((42, 36, 30), AFFINE @ steps([0.5] * 3, [-0.25] * 3))
    result = onto_grid(volume(labels, role="labels"), fine, kind="labels")
    np.testing.assert_array_equal(result.data, np.kron(labels, np.ones((2, 2, 2))))


def test_single_slices_either_way():
    one = Grid((21, 18, 1), AFFINE @ steps(shift=(0, 0, 7.25)))
    cut = onto_grid(volume(ramp(GRID)), one, kind="scan")
    np.testing.assert_allclose(cut.data, ramp(one), atol=1e-4)
    back = onto_grid(cut, GRID, kind="scan").data
    np.testing.assert_allclose(back[:, :, 7], cut.data[:, :, 0], atol=1e-4)
    assert np.isnan(np.delete(back, 7, axis=2)).all()


@pytest.mark.parametrize("kind", ROLES)
@pytest.mark.parametrize("shift", [300, 300.7])
def test_no_overlap_is_refused(kind, shift):
    far = volume(SCAN, steps(shift=(shift, 0, 0)) @ AFFINE, ROLES[kind])
    with pytest.raises(InputError, match=r"does not overlap.*same shape"):
        onto_grid(far, GRID, kind=kind)


@pytest.mark.parametrize("kind", ["scan", "mask"])
def test_backgrounds_that_overlap_do_not_count(kind):
    beside = volume(SCAN, AFFINE @ steps(shift=(20, 0, 0)), ROLES[kind])
    with pytest.raises(InputError, match="does not overlap"):
        onto_grid(beside, GRID, kind=kind)


def test_a_mask_that_lost_its_origin_is_refused():
    with pytest.raises(InputError, match="save it with the scan's affine"):
        onto_grid(volume(BALL, steps((3, 2.5, 2)), "mask"), GRID, kind="mask")


def test_a_whole_mask_on_a_slab_is_cut_with_a_warning():
    result = onto_grid(volume(BALL, role="mask"), Grid((21, 18, 7), AFFINE), kind="mask")
    np.testing.assert_array_equal(result.data, BALL[:, :, :7])
    assert f"{BALL[:, :, 7:].sum() / BALL.sum():.0%} of its voxels outside" in result.warnings[0]


def test_an_empty_exclusion_stays_empty():
    grid = Grid((9, 9, 9), rotation(5) @ AFFINE)
    result = onto_grid(volume(SCAN * 0, role="exclude"), grid, kind="mask")
    assert (result.data.any(), result.warnings) == (False, ())


def test_a_mask_without_orientation_is_taken_voxel_by_voxel(tmp_path):
    nib.save(nib.AnalyzeImage(BALL, AFFINE), tmp_path / "mask.hdr")
    result = onto_grid(read_volume(tmp_path / "mask.hdr", role="mask"), GRID, kind="mask")
    np.testing.assert_array_equal(result.data, BALL)
    assert result.grid is GRID
    assert "voxel by voxel" in result.warnings[-1]


def test_units_do_not_matter():
    in_metres = nifti(SCAN[::-1], steps([1e-3] * 3) @ AFFINE @ steps((-1, 1, 1), (20, 0, 0)))
    in_metres.header.set_xyzt_units("meter")
    result = onto_grid(read_volume(in_metres, role="channel"), GRID, kind="scan")
    np.testing.assert_array_equal(result.data, SCAN)
