"""Mirrored, cut and moved inputs are put right, or warned of by their cause."""

import nibabel as nib
import numpy as np
import pytest
from made_up_scans import array, dice, image_of, rigid, sample_shares, scan_of, small_sample

import mrseg

pytestmark = pytest.mark.slow

MOVE = rigid((6, 0, 4), (2, 5, -6))


@pytest.fixture(scope="module")
def pair():
    fractions, affine = sample_shares()
    return scan_of(fractions, affine), scan_of(fractions, affine, contrast="T2w")


def ball(like):
    voxels = np.indices(like.shape).reshape(3, -1).T
    near = np.linalg.norm(nib.affines.apply_affine(like.affine, voxels) - (25, 0, 25), axis=1) < 12
    return near.reshape(like.shape)


@pytest.mark.parametrize("axis", [1, 2])
def test_a_head_that_lies_upside_down_or_back_to_front_has_unknown_sides(axis):
    scan = small_sample(4)
    flipped = image_of(np.flip(array(scan), axis), scan.affine)
    codes = mrseg.segment(flipped, structures=True, mni=True, mni_resolution=2).warning_codes
    assert {"implausible_pose", "structure_sides_unknown", "mni_sides_unknown"} <= set(codes)


def test_a_mirrored_channel_is_warned_of(pair):
    first, second = pair
    assert mrseg.segment(first, channels=[second]).warning_codes == ()
    mirrored = image_of(array(second), np.diag([-1, 1, 1, 1]) @ second.affine)
    assert "channel_mirrored" in mrseg.segment(first, channels=[mirrored]).warning_codes


def test_another_persons_channel_is_warned_of(shared):
    first, other = (shared / f"data/clinical/{name}.nii.gz" for name in ("ms04_T1w", "ms01b_FLAIR"))
    assert "channel_fits_badly" in mrseg.segment(first, channels=[other]).warning_codes


def test_a_mask_moves_with_the_channel_that_it_was_drawn_on(pair):
    first, second = pair
    hole, affine = ball(first), MOVE @ second.affine
    moved = image_of(array(second), affine)
    result = mrseg.segment(first, channels=[moved], exclude=image_of(hole, affine))
    assert dice((array(result.mask) > 0) & (array(result.labels) == 0), hole) > 0.95
    assert any("was moved with it" in note for note in result.notes)
    assert "mask_may_be_misplaced" not in result.warning_codes


def test_a_mask_on_the_first_image_stays_when_a_channel_moves(pair):
    first, second = pair
    hole, moved = ball(first), image_of(array(second), MOVE @ second.affine)
    result = mrseg.segment(first, channels=[moved], exclude=image_of(hole, first.affine))
    assert dice((array(result.mask) > 0) & (array(result.labels) == 0), hole) == 1
    assert "mask_may_be_misplaced" not in result.warning_codes


def test_a_mask_that_could_belong_to_either_image_is_warned_of(pair):
    first, second = pair
    shifted = image_of(np.roll(array(second), 2, axis=1), second.affine)
    result = mrseg.segment(first, channels=[shifted], exclude=image_of(ball(first), first.affine))
    assert "mask_may_be_misplaced" in result.warning_codes


@pytest.mark.parametrize("padded", [False, True])
def test_a_cut_structure_is_named_with_about_the_share_that_it_lost(padded):
    head = small_sample(3, skull=True)
    first = round((-42 - head.affine[2, 3]) / 3)
    cut = head.slicer[:, :, first:]
    if padded:
        cut = image_of(np.pad(array(cut), [(0, 0), (0, 0), (first, 0)]), head.affine)
    whole, part = (mrseg.segment(scan, structures=True) for scan in (head, cut))
    assert "structures_cut_off" not in whole.warning_codes
    text = part.warnings[part.warning_codes.index("structures_cut_off")]
    assert "Left-Cerebellum-Cortex" in text and "Thalamus" not in text
    for entry in part.structure_table:
        if "Cerebellum-Cortex" in entry.name:
            lost = 1 - entry.volume_ml / whole.structure_volumes[entry.name]
            assert lost > 0.2 and entry.outside_view == pytest.approx(lost, abs=0.08)
