"""Masks, priors and labels, as different tools make them."""

import nibabel as nib
import numpy as np
import pytest
from image_writers import AFFINE, nifti, small_scan
from scipy import ndimage

import mrseg
from mrseg.errors import InputError
from mrseg.io.images.read import as_mask, read_volume

SCAN = small_scan((40, 44, 40))
BALL = SCAN > 0
SOFT = ndimage.gaussian_filter(BALL.astype(np.float32), 0.8)
SPOT = np.zeros_like(SCAN)
SPOT[18:23, 18:23, 18:23] = 1


def read(data, role, affine=AFFINE):
    return read_volume(nifti(np.asarray(data, np.float32), affine), role=role)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        pytest.param(BALL, BALL, id="0 and 1"),
        pytest.param(BALL * 255, BALL, id="0 and 255"),
        pytest.param(BALL * -1, BALL, id="0 and -1"),
        pytest.param(BALL * 2 - 1, BALL, id="-1 and 1"),
        pytest.param(BALL / 255, BALL, id="divided by 255 once too often"),
        pytest.param(BALL + 1e-8, BALL, id="zero moved by scaling"),
        pytest.param(np.where(BALL, 1, np.nan), BALL, id="NaN outside"),
        pytest.param(BALL | True, BALL | True, id="everything"),
        pytest.param(np.ceil(SCAN / 43), BALL, id="tissue labels"),
        pytest.param(np.ceil(SCAN / 43) * 85, BALL, id="labels up to 255"),
        pytest.param(np.ceil(SCAN / 43) + 1e-6, BALL, id="labels moved by scaling"),
        pytest.param(SCAN, BALL, id="stripped scan"),
        pytest.param(SCAN * 1e-7, BALL, id="faint stripped scan"),
        pytest.param(SCAN - 60.5, BALL, id="stripped scan on a negative background"),
        pytest.param(BALL * (SCAN - 60.5), BALL, id="z-scored stripped scan"),
        pytest.param(SOFT, SOFT >= 0.5, id="probabilities"),
        pytest.param(np.round(SOFT * 255), np.round(SOFT * 255) > 127, id="soft up to 255"),
        pytest.param(np.round(SOFT * 4) / 4, np.round(SOFT * 4) >= 2, id="votes"),
        pytest.param(SOFT * 1.1 - 0.05, SOFT >= 0.5, id="ringing"),
    ],
)
def test_what_a_brain_mask_marks(data, expected):
    volume = read(data, "mask")
    np.testing.assert_array_equal(as_mask(volume), expected)
    np.testing.assert_array_equal(volume.data, expected)
    assert volume.warnings == ()


def test_a_real_stripped_scan_marks_its_dark_voxels_too():
    image = nib.load(mrseg.sample_path())
    data = image.get_fdata(dtype=np.float32)[::2, ::2, ::2]
    for scan in data, data / data.max(), np.minimum(data, np.percentile(data[data > 0], 90)):
        np.testing.assert_array_equal(as_mask(read(scan, "mask", np.eye(4))), data > 0)


def test_shades_up_to_one_without_a_plateau_are_doubted():
    assert "threshold it first" in read(SCAN / 127, "mask").warnings[0]


def test_a_head_with_zeros_around_it_is_doubted():
    assert "whole head" in read(SCAN, "mask", np.diag([6, 6, 6, 1])).warnings[0]


def test_exclusions_may_be_empty_or_faint():
    assert not as_mask(read(SCAN * 0, "exclude")).any()
    lesion = ndimage.gaussian_filter(SPOT, 1.5)
    np.testing.assert_array_equal(as_mask(read(lesion, "exclude")), lesion >= 0.5)
    assert not as_mask(read(lesion / 3, "exclude")).any()


def test_a_mask_has_its_say_only_once():
    assert len(read(SOFT, "mask").notes) == 1
    assert read(BALL, "mask").notes == ()


@pytest.mark.parametrize(
    ("data", "role", "words"),
    [
        (SCAN * 0, "mask", "empty mask"),
        (SCAN * np.nan, "mask", "empty mask"),
        (SCAN + np.random.default_rng(0).random(SCAN.shape), "mask", "looks like a scan"),
        (SCAN, "exclude", "looks like a scan"),
        (SCAN * 0 + 1, "exclude", "nothing would be left"),
        (BALL, "channel", "mask, not a scan"),
        (SCAN * 0, "prior:GM", "empty prior"),
        (SCAN - 60, "prior:GM", "not a map of probabilities"),
        (SOFT, "labels", "not whole numbers"),
        (SCAN * 1e-7, "labels", "not whole numbers"),
        (BALL * 6e8, "labels", "labels above"),
    ],
)
def test_refusals(data, role, words):
    with pytest.raises(InputError, match=words):
        read(data, role)


def test_priors_lose_nan_and_ringing():
    prior = np.where(BALL, SOFT * 1.7 - 0.75, np.nan)
    prior[20, 20, 20] = -0.02
    expected = np.where(prior > 0, prior, 0)
    np.testing.assert_allclose(read(prior, "prior:GM").data, expected)


def test_labels_that_were_scaled_are_whole_again():
    labels = np.ceil(SCAN / 43)
    image = nib.Nifti1Image(labels, AFFINE, dtype=np.int16)
    stored = nib.Nifti1Image.from_bytes(image.to_bytes())
    assert not np.array_equal(stored.get_fdata(), labels)
    np.testing.assert_array_equal(read_volume(stored, role="labels").data, labels)
