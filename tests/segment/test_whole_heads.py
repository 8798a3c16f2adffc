import numpy as np
import pytest
from made_up_scans import accuracy, array, dice, image_of, moved, rigid, shares_in, small_sample
from scipy import ndimage

import mrseg


@pytest.fixture(scope="module")
def head():
    return small_sample(1.5, skull=True)


@pytest.fixture(scope="module")
def mask(head):
    return array(mrseg.brain_mask(head)) > 0


def test_the_mask_holds_the_published_brain_and_little_else(head, mask):
    published = array(small_sample(1.5))
    assert mask[published > 60].mean() > 0.99
    assert np.mean(ndimage.distance_transform_edt(published == 0)[mask] > 3) < 0.01


def test_a_tilted_shaded_and_padded_head_gets_the_same_mask(head, mask):
    room, move = [(25, 10), (10, 10), (30, 10)], rigid((-25, 8, 10), (0, 0, 0))
    affine = head.affine @ rigid((0, 0, 0), (-25, -10, -30))
    tilted = array(moved(image_of(np.pad(array(head), room), affine), move))
    shading = np.exp(np.linspace(-0.5, 0.5, tilted.shape[1]))[:, None]
    expected = array(moved(image_of(np.pad(mask, room), affine), move)) > 0.5
    assert dice(array(mrseg.brain_mask(image_of(tilted * shading, affine))) > 0, expected) > 0.98


def test_the_noisy_background_of_mp2rage_stays_out(head, mask):
    no_signal = (array(head) < 35) & ~ndimage.binary_erosion(mask)
    speckle = np.random.default_rng(0).uniform(0, 160, head.shape)
    scan = image_of(np.where(no_signal, speckle, array(head).clip(0, 160)), head.affine)
    assert dice(array(mrseg.brain_mask(scan)) > 0, mask) > 0.975


def test_a_slice_is_stripped_by_shape_with_a_warning(head, mask):
    with pytest.warns(UserWarning, match="shape alone"):
        found = mrseg.brain_mask(head.slicer[:, :, 62:63])
    assert dice(array(found) > 0, mask[:, :, 62:63]) > 0.95


def test_the_choice_is_made_from_the_scan_and_can_be_forced():
    head, brain = small_sample(skull=True), small_sample()
    assert mrseg.segment(head).masking == "extracted"
    assert mrseg.segment(brain).masking == "foreground"
    assert mrseg.segment(brain, strip=True).masking == "extracted"
    kept = mrseg.segment(head, strip=False)
    np.testing.assert_array_equal(array(kept.mask), array(head) != 0)
    assert any("skull" in warning for warning in kept.warnings)
    given = mrseg.segment(head, mask=brain, strip=True)
    assert given.masking == "given"
    np.testing.assert_array_equal(array(given.mask), array(brain) != 0)


def test_priors_for_skull_and_scalp_keep_the_head_whole():
    head = small_sample(skull=True)
    brain = mrseg.segment(head)
    outside, dark = array(brain.mask) == 0, array(head) < 45
    truth = np.stack([*shares_in(brain), outside & dark, outside & ~dark]) * (array(head) != 0)
    maps = [image_of(ndimage.gaussian_filter(share * 1.0, 1), head.affine) for share in truth]
    priors = dict(zip(("CSF", "GM", "WM", "bone", "scalp"), maps, strict=True))
    result = mrseg.segment(head, priors=priors)
    assert result.masking == "foreground" and "skull was kept" in result.notes[0]
    assert accuracy(result, truth) > 0.88
    tissues = mrseg.segment(head, priors={name: priors[name] for name in brain.names})
    assert tissues.masking == "extracted"
    assert accuracy(tissues, shares_in(brain)) > 0.88
