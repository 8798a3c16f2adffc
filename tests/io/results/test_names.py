import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrseg.io.results.names import file_name, stem_of
from mrseg.io.results.outputs import expected_names, name_pattern
from mrseg.settings import Settings


def all_names(stem):
    settings = Settings(posteriors=True, save_bias=True)
    return expected_names(stem, settings, ["GM", "7"], ["T1w", "FLAIR", "T1w"])


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("T1w.nii.gz", "T1w"),
        ("dir.d/SCAN.NII.GZ", "SCAN"),
        ("Zoë v1.2.nii", "Zoë v1.2"),
        ("1.3.12.2.hdr", "1.3.12.2"),
        ("brain.mnc.gz", "brain"),
        ("brain.nii.xz", "brain"),
        ("anat+orig.BRIK.gz", "anat+orig"),
        ("orig.mgz", "orig"),
        ("scan.01", "scan.01"),
        ("sub-01_T1w.nii.gz", "sub-01"),
        ("sub-01_ses-a_run-02_FLAIR.nii", "sub-01_ses-a_run-02"),
        ("sub-01_desc-preproc_T1w.nii.gz", "sub-01_desc-preproc"),
        ("sub-01.nii.gz", "sub-01"),
        ("sub-01_before.nii.gz", "sub-01_before"),
        ("sub-01_T1w_brain.nii.gz", "sub-01_T1w_brain"),
        ("patient_T1w.nii.gz", "patient_T1w"),
        (".nii", "image"),
    ],
)
def test_stem(name, stem):
    assert stem_of(name) == stem


def test_an_image_in_memory_is_named_after_its_file_if_it_has_one(tmp_path):
    image = nib.Nifti1Image(np.ones((2, 2, 2), "f4"), np.eye(4))
    assert stem_of(image) == "image"
    nib.save(image, tmp_path / "sub-9_T2w.nii")
    assert stem_of(nib.load(tmp_path / "sub-9_T2w.nii")) == "sub-9"


def test_a_repeated_contrast_takes_its_channels_number():
    names = all_names("s")
    assert [names[f"corrected:{channel}"] for channel in (1, 2, 3)] == [
        "s_desc-corrected_T1w.nii.gz",
        "s_desc-corrected_FLAIR.nii.gz",
        "s_desc-corrected3_T1w.nii.gz",
    ]
    assert names["posterior:GM"] == "s_label-GM_desc-posterior_probseg.nii.gz"


def test_an_inputs_desc_is_extended_and_stays_last():
    names = all_names("sub-01_desc-preproc")
    assert names["labels"] == "sub-01_desc-preproc_dseg.nii.gz"
    assert names["map:GM"] == "sub-01_label-GM_desc-preproc_probseg.nii.gz"
    assert names["mask"] == "sub-01_desc-preprocBrain_mask.nii.gz"


@pytest.mark.parametrize(
    ("stem", "ending", "name"),
    [
        ("sub-1_res-2_desc-a", "_seg-b_dseg", "sub-1_seg-b_res-2_desc-a_dseg"),
        ("sub-1_space-A_seg-a", "_seg-b_dseg", "sub-1_space-A_seg-aB_dseg"),
        ("sub-1_run-1_res-1", "_space-B_label-GM_probseg", "sub-1_run-1_space-B_label-GM_probseg"),
        (
            "sub-1_space-A_res-1_label-x_desc-a",
            "_space-B_res-2_label-GM_desc-modulated_probseg",
            "sub-1_space-B_res-2_label-xGM_desc-aModulated_probseg",
        ),
        ("sub-1_space-B", "_space-B_dseg", "sub-1_space-B_desc-warped_dseg"),
        ("sub-1_res-2_desc-a", "_from-A_to-B_xfm", "sub-1_res-2_from-A_to-B_desc-a_xfm"),
        ("sub-1_res-2_run-1", "_desc-brain_mask", "sub-1_res-2_run-1_desc-brain_mask"),
        ("my_space-A", "_space-B_dseg", "my_space-A_space-B_dseg"),
    ],
)
def test_each_entity_comes_once_and_in_order(stem, ending, name):
    assert file_name(stem, ending) == name


@given(
    st.text("ab.[*(_- é", min_size=1) | st.sampled_from(["sub-1", "sub-1_desc-x", "sub-1_label-x"]),
    st.sampled_from(["0", "_2", "_run-1", "_dseg", "_desc-brain", "_label-GM"]),
)
def test_the_pattern_takes_a_stems_own_names_and_not_a_longer_stems(stem, more):
    own = all_names(stem).values()
    assert len(set(own)) == len(own)
    assert all(map(name_pattern(stem).fullmatch, own))
    if not stem.startswith("sub-"):
        assert not any(
            map(name_pattern(stem).fullmatch, expected_names(stem + more, Settings()).values())
        )
