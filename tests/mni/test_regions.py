"""--regions, from the tables of names to a cohort's table and a valid BIDS data set."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids_validation import validator_errors
from small_cohort import command, write_scan

import mrseg
from mrseg.atlas.shipped import SHIPPED
from mrseg.cohort import run_batch
from mrseg.io.parcellation import read_parcellation

SCHAEFER = "Schaefer2018_100Parcels_7Networks_order"
NAMES = {1: "Front_L", 2: "Front_R"}


def write_atlas(path, labels=(1, 2), shift=0):
    """The two halves of an ellipsoid in the brain, stored from right to left."""
    affine = np.array([[-4, 0, 0, 90 + shift], [0, 4, 0, -126], [0, 0, 4, -72], [0, 0, 0, 1]])
    x, y, z = np.ix_(np.arange(90, -91, -4), np.arange(-126, 91, 4), np.arange(-72, 109, 4))
    inside = (x / 65) ** 2 + ((y + 18) / 80) ** 2 + ((z - 15) / 55) ** 2 < 1
    nib.save(nib.Nifti1Image((inside * np.where(x < 0, *labels)).astype("f4"), affine), path)
    return path


def names_from(folder, text, table="a.txt", image="a.nii.gz", labels=(1, 2)):
    (folder / table).write_text(text, "utf-8")
    return read_parcellation(write_atlas(folder / image, labels), SHIPPED)


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ("a.tsv", "name\tindex\tcolor\nFront_R\t2\t#ff0000\nFront_L\t1\t#00ff00\n"),
        ("a.csv", "ROI Label,ROI Name,R,A,S\n1,Front_L,-3,2,1\n2,Front_R,3,2,1\n"),
        ("a.csv", "id;label\n1;Front_L\n2;Front_R\n"),
        (
            "a_LUT.txt",
            "#No. Name R G B A\n\n0 Unknown 0 0 0 0\n1  Front_L 9 8 7 0\n2 Front_R 1 2 3 0",
        ),
        ("a.nii.txt", "1 Front_L 2001\r\n2 Front_R 2002\r\n\r\n"),
        ("a.lut", "1 0.47 0.07 0.5 Front_L\n2 0.4 0.1 0.5 Front_R\n"),
        ("a.txt", '1  255 0 0  1 1 1  "Front_L"\n2  0 255 0  1 1 1  "Front_R"\n'),
        ("a.txt", "Front_L\nFront_R\n"),
    ],
)
def test_names_are_read_from_the_usual_tables(tmp_path, table, text):
    assert names_from(tmp_path, text, table).names == NAMES


@pytest.mark.parametrize(
    ("table", "image"),
    [
        (f"{SCHAEFER}.txt", f"{SCHAEFER}_FSLMNI152_2mm.nii.gz"),
        ("tpl-X_atlas-A_dseg.tsv", "tpl-X_res-02_atlas-A_dseg.nii.gz"),
    ],
)
def test_one_table_serves_all_grids(tmp_path, table, image):
    text = "1\tFront_L\t120\t18\t131\t0\n2\tFront_R\t120\t18\t132\t0\n"
    assert names_from(tmp_path, text, table, image).names == NAMES


@pytest.mark.parametrize("text", ["FG\tL\t2001\nFD\tR\t2002\n", "1 L 2001\n2 R 2002\n"])
def test_aals_codes_come_last(tmp_path, text):
    assert names_from(tmp_path, text, labels=(2001, 2002)).names == {2001: "L", 2002: "R"}


def test_names_keep_their_spaces_and_numbers(tmp_path):
    assert names_from(tmp_path, "1 Area 1\n2 Area 2\n").names == {1: "Area 1", 2: "Area 2"}


def test_a_table_that_does_not_belong_is_noticed(tmp_path):
    partial = names_from(tmp_path, "index\tname\n1\tA\n7\tB\n")
    assert partial.names == {1: "A", 2: "region2"} and partial.warnings[0].code == "regions_unnamed"
    with pytest.raises(mrseg.InputError, match="counts from 0"):
        names_from(tmp_path, "index\tname\n0\tA\n1\tB\n")


@pytest.mark.parametrize(
    ("made", "cause"),
    [
        ({"shift": 90}, "does not lie on the template's brain"),
        ({"labels": (0.3, 0.6)}, "not a label image"),
        ({"labels": (0, 0)}, "has no labels"),
    ],
)
def test_an_unfit_atlas_is_refused_once_for_a_cohort(tmp_path, made, cause):
    atlas = write_atlas(tmp_path / "a.nii", **made)
    with pytest.raises(mrseg.InputError, match=cause):
        run_batch(write_scan(tmp_path / "s.nii", 0), tmp_path / "out", regions=atlas)


def test_left_is_left_and_no_image_in_mni_space_is_written(tmp_path):
    scan = nib.load(write_scan(tmp_path / "s.nii", 0))
    x = nib.affines.apply_affine(scan.affine, np.moveaxis(np.indices(scan.shape), 0, -1))[..., 0]
    hole = nib.Nifti1Image(((x < -20) & (x > -30)).astype("u1"), scan.affine)
    atlas = write_atlas(tmp_path / "a.nii")
    result = mrseg.segment(scan, regions=atlas, exclude=hole, figure=False)
    left, right = (sum(region.volumes.values()) for region in result.regions)
    assert 0.4 * result.excluded_ml < right - left < 1.2 * result.excluded_ml
    files = result.save(tmp_path / "out")
    assert not any("MNI" in path.name for path in files.values())
    assert mrseg.load(tmp_path / "out")[0].regions == result.regions
    table = pd.read_csv(files["regions"], sep="\t")
    assert list(table.GM_ml) == pytest.approx([each.volumes["GM"] for each in result.regions])


@pytest.mark.slow
def test_a_bids_cohort_is_valid_has_one_table_and_notices_new_names(tmp_path):
    raw, out, atlas = tmp_path / "raw", tmp_path / "out", write_atlas(tmp_path / "a.nii")
    write_scan(raw / "sub-1/anat/sub-1_T1w.nii", 1)
    write_scan(raw / "sub-2/anat/sub-2_desc-preproc_T1w.nii", 2)
    (tmp_path / "a.csv").write_text('index,name\n1,=1+1\n2,"""b"\n')
    flags = "--mni", "--mni-resolution", 2, "--structures", "--regions", atlas, "--no-figure"

    def counts():
        return json.loads(command("bids", raw, out, "participant", *flags, "--json").stdout)[
            "counts"
        ]

    assert counts() == {"segmented": 2}
    assert validator_errors(out, tmp_path) == []
    table = pd.read_csv(out / "region_volumes.tsv", sep="\t")
    assert list(table.id) == ["sub-1"] * 2 + ["sub-2_desc-preproc"] * 2
    assert list(table.name) == ["'=1+1", '"b'] * 2
    stored = [region.volumes["WM"] for result in mrseg.load(out) for region in result.regions]
    assert list(table.WM_ml) == pytest.approx(stored)
    assert counts() == {"kept": 2}
    (tmp_path / "a.csv").write_text("index,name\n1,c\n2,d\n")
    assert counts() == {"stale": 2}
    assert not (out / "region_volumes.tsv").exists()
