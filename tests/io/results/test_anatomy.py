"""Structures and lesions in a stored result, and the options that ask for them."""

import numpy as np
import pytest
from made_up_result import SHAPE, image, made_up_record

import mrseg
from mrseg.io.results.saving import save
from mrseg.io.results.sidecar import read_sidecar
from mrseg.record import Lesion, Structure
from mrseg.settings import Settings

TABLE = (Structure(index=17, name="Left-Hippocampus", color="#dcd814", volume_ml=4.25),)
LESIONS = (Lesion(index=1, volume_ml=0.5, centre=(1.0, -2.5, 3.0), location="deep"),)
BOTH = Settings(structures=True, lesions=True)


def test_they_are_written_loaded_and_replaced(tmp_path):
    labels = image(np.full(SHAPE, 17, "u1"))
    record = made_up_record(structures=labels, structure_table=TABLE, lesions=LESIONS)
    files = save(record, tmp_path)
    assert files["structures"].name == "T1w_seg-structures_dseg.nii.gz"
    assert (
        files["structure_table"].read_text().endswith("17\tLeft-Hippocampus\t#dcd814\t4.25\tn/a\n")
    )
    assert files["lesions"].read_text().endswith("lobe\n1\t0.5\t1\t-2.5\t3\tdeep\tn/a\tn/a\n")
    (loaded,) = mrseg.load(tmp_path)
    assert loaded.structure_volumes == {"Left-Hippocampus": 4.25} and loaded.lesions == LESIONS
    assert (loaded.structures.get_fdata() == 17).all()
    assert set(save(made_up_record(), tmp_path, overwrite=True).values()) == set(tmp_path.iterdir())
    assert mrseg.load(tmp_path)[0].lesions is None


def test_a_result_that_found_none_is_complete(tmp_path):
    files = save(made_up_record(settings=BOTH, lesions=()), tmp_path)
    assert "structure_table" not in files and len(files["lesions"].read_text().splitlines()) == 1
    assert not read_sidecar(files["sidecar"]).missing_files()
    (loaded,) = mrseg.load(tmp_path)
    assert (loaded.structures, loaded.structure_table, loaded.lesions) == (None, (), ())


@pytest.mark.parametrize("option", ["structures", "mni", "lesions", "regions"])
@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"priors": {"a": "a.nii", "b": "b.nii"}}, "--prior"),
        ({"atlas": False}, "--no-atlas"),
        ({"k": 4}, "-k 4"),
        ({"model": "plain"}, "--model plain"),
    ],
)
def test_without_the_atlas_they_are_refused_before_reading(option, other, cause):
    with pytest.raises(mrseg.InputError, match=f"--{option} needs the atlas.* but {cause}"):
        mrseg.segment("absent.nii", **{option: option != "regions" or "aal.nii"}, **other)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"mni_resolution": 2}, "without --mni"),
        ({"lesion_threshold": 0.3}, "without --lesions"),
        ({"mni": True, "mni_resolution": 3}, "from 1 to 2"),
        *(({"lesions": True, "lesion_threshold": p}, "probability") for p in (0, 1, np.nan, "a")),
    ],
)
def test_a_detail_needs_its_option_and_a_sensible_value(settings, cause):
    with pytest.raises(mrseg.InputError, match=cause):
        Settings(**settings)
