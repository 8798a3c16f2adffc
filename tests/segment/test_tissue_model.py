"""`mrseg.segment` with its default model, on scans whose truth is known."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_scans import (
    CONTRASTS,
    accuracy,
    array,
    folded_ball,
    image_of,
    moved,
    rigid,
    sample_shares,
    scan_of,
    shares_in,
    small_sample,
    truth_of,
)
from scipy import ndimage

import mrseg
from mrseg.atlas.model import HeadClass
from mrseg.atlas.shipped import SHIPPED
from mrseg.image.lattice import Field
from mrseg.tissue.contrast import Reading

pytestmark = pytest.mark.slow


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def reference():
    return mrseg.segment(small_sample(), threads=1)


def test_known_fractions_are_recovered():
    truth = folded_ball()
    result = mrseg.segment(scan_of(truth), posteriors=True)
    found, inside = shares_in(result), truth.sum(axis=0) > 0
    assert np.sqrt(np.mean((found - truth)[:, inside] ** 2)) < 0.042
    np.testing.assert_allclose(
        list(result.volumes.values()), truth.sum((1, 2, 3)) / 1000, rtol=0.02
    )
    np.testing.assert_allclose(np.ravel(result.parameters["means"]), CONTRASTS["T1w"], atol=2)
    np.testing.assert_array_equal(found.sum(axis=0), inside)
    posteriors = np.stack([array(image) for image in result.posteriors.values()])
    chosen = np.take_along_axis(posteriors[:, inside], array(result.labels)[None, inside] - 1, 0)
    assert (chosen >= posteriors[:, inside].max(axis=0) - 1e-3).all()


def test_a_known_bias_field_is_recovered():
    truth = folded_ball()
    x, y, z = np.indices(truth.shape[1:]) / 24 - 1
    field, inside = np.exp(0.25 * x - 0.2 * y * y + 0.15 * y * z), truth.sum(axis=0) > 0
    scan = scan_of(truth, bias=field)
    result = mrseg.segment(scan, save_bias=True)
    found = array(result.bias[0])
    assert np.std(np.log(found / field)[inside]) < 0.2 * np.std(np.log(field)[inside])
    np.testing.assert_allclose(array(result.corrected[0]) * found, array(scan), rtol=1e-5)
    assert accuracy(result, truth) > 0.98 > 0.96 > accuracy(mrseg.segment(scan, bias=False), truth)


def test_denoising_and_neighbours_each_help_a_noisy_scan():
    truth = folded_ball()
    scan = scan_of(truth, noise=13)
    bare = accuracy(mrseg.segment(scan, denoise=False, smoothness=0), truth)
    assert bare > 0.8  # a supple bias field would flatten this ball's WM into its GM
    assert accuracy(mrseg.segment(scan, denoise=False, smoothness=0.6), truth) > bare + 0.03
    assert accuracy(mrseg.segment(scan, smoothness=0), truth) > bare + 0.03


@pytest.mark.parametrize("atlas", [True, False])
@pytest.mark.parametrize("contrast", CONTRASTS)
def test_tissues_are_named_from_the_image(contrast, atlas):
    shares, affine = sample_shares()
    result = mrseg.segment(scan_of(shares, affine, contrast=contrast, noise=1), atlas=atlas)
    assert result.contrasts == (contrast,)
    assert result.atlas_used == atlas
    assert accuracy(result, shares) > 0.85


@pytest.mark.parametrize("model", ["tissue", "plain"])
def test_a_contrast_that_contradicts_the_scan_is_obeyed_with_a_warning(model):
    result = mrseg.segment(small_sample(), contrast="t2", model=model)
    csf, gm, wm = (entry.mean[0] for entry in result.classes)
    assert csf > gm > wm
    assert warned(result, "looks like T1w")


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_a_brain_without_ventricles_keeps_its_contrast_and_its_tissues(contrast):
    shares, affine = sample_shares()
    head = SHIPPED.head()  # the sample lies near the atlas's space
    ventricles = head.like(head.data[HeadClass.VENTRICLES]).onto(Field(shares, affine)) > 0.01
    shares = np.where(ventricles, np.reshape([0, 0, 1], (3, 1, 1, 1)), shares)
    result = mrseg.segment(scan_of(shares, affine, contrast=contrast, noise=1))
    assert result.contrasts == (contrast,) and not warned(result, "contrast")
    assert accuracy(result, shares) > 0.85


def test_a_stated_contrast_keeps_the_atlas_and_its_options(monkeypatch):
    monkeypatch.setattr("mrseg.tissue.anatomy.recognise", lambda _: Reading("pd", sure=True))
    shares, affine = sample_shares()
    scan = scan_of(shares, affine, contrast="FLAIR")
    result = mrseg.segment(scan, contrast="flair", lesions=True, structures=True)
    assert result.contrasts == ("FLAIR",) and result.warning_codes == ("contrast_contradicted",)
    assert result.atlas_used and result.lesions == () and result.structure_table
    assert accuracy(result, shares) > 0.85


def test_no_option_is_refused_for_a_stated_contrast_that_is_wrong():
    result = mrseg.segment(small_sample(), contrast="flair", lesions=True, structures=True)
    assert result.contrasts == ("FLAIR",) and warned(result, "looks like T1w")
    assert result.lesions is not None and result.structure_table


def test_a_second_channel_helps_in_either_order():
    shares, affine = sample_shares()
    t1 = scan_of(shares, affine, noise=12)
    t2 = scan_of(shares, affine, contrast="T2w", noise=8, seed=2)
    alone = accuracy(mrseg.segment(t1), shares)
    for first, second in (t1, t2), (t2, t1):
        both = mrseg.segment(first, channels=[second])
        assert accuracy(both, shares) > alone + 0.01
        assert len(both.corrected) == 2 and not both.notes


@pytest.mark.parametrize("model", ["tissue", "plain"])
def test_voxels_beyond_a_channel_are_labelled_without_it(model):
    truth = folded_ball()
    short = scan_of(truth, contrast="T2w", seed=2).slicer[:, :, :32]
    result = mrseg.segment(scan_of(truth), channels=[short], model=model)
    beyond = truth_of(truth)[..., 32:]
    assert np.mean((array(result.labels)[..., 32:] == beyond)[beyond > 0]) > 0.85
    assert warned(result, "covers only")


def test_a_channel_that_moved_is_aligned_and_the_run_says_so():
    shares, affine = sample_shares()
    t2 = moved(scan_of(shares, affine, contrast="T2w"), rigid((4, 0, -3), (3, -2, 2)))
    result = mrseg.segment(scan_of(shares, affine), channels=[t2])
    assert any("aligned rigidly" in note for note in result.notes)
    assert accuracy(result, shares) > 0.9


def test_excluded_voxels_are_in_no_tissue_and_are_reported_apart():
    truth = folded_ball()
    scan = scan_of(truth)
    lesion = np.zeros(scan.shape, bool)
    lesion[14:20, 20:28, 20:28] = True
    spoiled = image_of(np.where(lesion, 400, array(scan)), scan.affine)
    result = mrseg.segment(spoiled, exclude=image_of(lesion, scan.affine))
    assert result.excluded_ml == pytest.approx(6 * 8 * 8 / 1000)
    assert not array(result.labels)[lesion].any() and not shares_in(result)[:, lesion].any()
    assert array(result.mask)[lesion].all()
    expected = truth[:, ~lesion].sum(axis=1) / 1000
    np.testing.assert_allclose(list(result.volumes.values()), expected, rtol=0.02)


def test_priors_set_the_classes_and_part_those_of_equal_brightness():
    truth = folded_ball()
    left = np.arange(48)[:, None, None] < 24
    truth = np.stack([truth[2], truth[1] * left, truth[1] * ~left, truth[0]])
    names = "white", "left", "right", "fluid"
    maps = [image_of(ndimage.gaussian_filter(share, 1.5), np.eye(4)) for share in truth]
    result = mrseg.segment(scan_of(folded_ball()), priors=dict(zip(names, maps, strict=True)))
    assert result.names == names and not result.warnings
    assert accuracy(result, truth) > 0.96


@pytest.mark.parametrize("k", [1, 2, 4, 6])
def test_other_numbers_of_classes_are_numbered_by_brightness(k):
    result = mrseg.segment(scan_of(folded_ball()), k=k)
    assert result.names == tuple(f"class{number + 1}" for number in range(k))
    assert (np.diff(np.ravel(result.parameters["means"])) > 0).all()
    assert sum(result.volumes.values()) == pytest.approx(folded_ball().sum() / 1000)


def test_the_atlas_is_left_out_of_a_small_brain_and_of_a_slab_with_a_warning():
    sample = small_sample()
    small = image_of(array(sample), np.diag([0.4, 0.4, 0.4, 1]) @ sample.affine)
    for scan in small, sample.slicer[:, :, 30:42], sample.slicer[:, :, 36:37]:
        result = mrseg.segment(scan)
        assert not result.atlas_used and warned(result, "atlas does not fit")
        assert result.contrasts == ("T1w",) and result.masking == "foreground"


def test_the_deep_nuclei_are_grey_and_the_ventricles_fluid():
    result = mrseg.segment(mrseg.sample_path())
    to_voxels = np.linalg.inv(result.labels.affine)
    places = {(12, -18, 8): 2, (26, 4, 2): 2, (13, 14, 10): 2, (6, 8, 14): 1, (26, -10, 34): 3}
    for (x, y, z), label in places.items():
        for side in x, -x:
            i, j, k = nib.affines.apply_affine(to_voxels, (side, y, z)).astype(int)
            block = array(result.labels)[i - 1 : i + 2, j - 1 : j + 2, k - 1 : k + 2]
            assert np.mean(block == label) > 0.7, (side, y, z)
    assert not result.warnings


@pytest.mark.unshared
def test_threads_change_nothing(reference):
    other = mrseg.segment(small_sample(), threads=3)
    np.testing.assert_array_equal(shares_in(other), shares_in(reference))


@settings(max_examples=5)
@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_the_axis_order_changes_nothing(reference, order, signs):
    change = np.column_stack([order, signs])
    result = mrseg.segment(small_sample().as_reoriented(change))
    expected = array(reference.labels.as_reoriented(change))
    assert np.mean((array(result.labels) == expected)[expected > 0]) > 0.999


@pytest.mark.parametrize("factor, offset", [(1e-7, 0), (1e7, 0), (1, 500), (0.02, -1.5)])
def test_the_unit_and_a_shift_change_nothing(reference, factor, offset):
    sample = small_sample()
    result = mrseg.segment(image_of(array(sample) * factor + offset, sample.affine))
    expected = array(reference.labels)
    assert np.mean((array(result.labels) == expected)[expected > 0]) > 0.995
    grey = (result.classes[1].mean[0] - offset) / factor
    assert grey == pytest.approx(reference.classes[1].mean[0], rel=0.005)


@pytest.mark.parametrize("model", ["tissue", "plain"])
def test_spikes_change_neither_the_mask_nor_the_statistics(model):
    sample = small_sample()
    data = array(sample).copy()
    data[0, 0, 0] = data[70, 3, 60] = data[30, 40, 40] = 1e9
    data[2, 80, 5] = data[40, 50, 30] = -1e9
    clean, result = (
        mrseg.segment(scan, model=model) for scan in (sample, image_of(data, sample.affine))
    )
    np.testing.assert_array_equal(array(result.mask), array(clean.mask))
    assert np.mean((array(result.labels) == array(clean.labels))[data != 0]) > 0.995
    for ours, theirs in zip(result.classes, clean.classes, strict=True):
        assert ours.sd == pytest.approx(theirs.sd, rel=0.03)


def test_a_scan_without_noise_or_mixing_is_labelled_exactly():
    hard = np.eye(4)[truth_of(folded_ball())].transpose(3, 0, 1, 2)[1:]
    assert accuracy(mrseg.segment(scan_of(hard, noise=0)), hard) == 1


def test_grey_matter_is_not_taken_for_csf_when_the_mask_holds_none(reference):
    sample, tissue = small_sample(), array(reference.labels) > 1
    result = mrseg.segment(sample, mask=image_of(tissue, sample.affine))
    assert warned(result, "leaves out the ventricles")
    assert np.mean(array(result.labels)[tissue] == 1) < 0.02


def test_heavy_noise_is_not_taken_for_the_background_of_mp2rage():
    shares, affine = sample_shares()
    result = mrseg.segment(scan_of(shares, affine, noise=30))
    assert result.masking == "foreground" and result.contrasts == ("T1w",)
    assert accuracy(result, shares) > 0.65


def test_a_channel_that_repeats_the_first_does_no_harm(reference):
    # Their difference has no variance, so the covariances rest on the floor in every round.
    result = mrseg.segment(small_sample(), channels=[small_sample()])
    expected = array(reference.labels)
    assert np.mean((array(result.labels) == expected)[expected > 0]) > 0.85


def test_bone_in_a_wide_mask_does_not_pass_for_noise():
    shares, affine = sample_shares()
    scan, brain = scan_of(shares, affine), shares.sum(axis=0) > 0.5
    rim = ndimage.binary_dilation(brain) & ~brain
    bone = np.random.default_rng(0).uniform(1, 25, rim.shape)
    tight, wide = (
        mrseg.segment(image_of(data, affine), mask=image_of(data != 0, affine), figure=False)
        for data in (array(scan), np.where(rim, bone, array(scan)))
    )
    variances = (np.max(result.parameters["covariances"]) for result in (wide, tight))
    assert np.divide(*variances) < 1.5
