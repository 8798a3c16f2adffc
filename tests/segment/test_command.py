import csv
import json
import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from made_up_scans import array, folded_ball, image_of, scan_of, small_sample
from small_cohort import command, tree

import mrseg
from mrseg.threads import usable_threads


@pytest.fixture
def scan(tmp_path):
    nib.save(small_sample(), tmp_path / "sub-01_T1w.nii.gz")
    return tmp_path / "sub-01_T1w.nii.gz"


def test_a_run_writes_what_the_library_gives(scan, tmp_path):
    out = tmp_path / "out"
    run = command("segment", scan, "-o", out, "--json", "--posteriors", "--save-bias")
    expected = mrseg.segment(scan)
    assert json.loads(run.stdout)["volumes_ml"] == expected.volumes
    endings = ["dseg.nii.gz", "dseg.tsv", "dseg.json", "overlay.png", "desc-brain_mask.nii.gz"]
    endings += ["desc-corrected_T1w.nii.gz", "desc-bias_T1w.nii.gz", "itksnap.txt", "slicer.ctbl"]
    endings += ["unedited.tar"]
    for name in "CSF", "GM", "WM":
        endings += [f"label-{name}_probseg.nii.gz", f"label-{name}_desc-posterior_probseg.nii.gz"]
    assert set(tree(out)) == {f"sub-01_{ending}" for ending in endings}
    labels = nib.load(out / "sub-01_dseg.nii.gz")
    assert labels.get_data_dtype() == np.uint8
    np.testing.assert_array_equal(array(labels), array(expected.labels))
    np.testing.assert_array_equal(labels.affine, nib.load(scan).affine)
    voxel_ml = np.prod(labels.header.get_zooms()) / 1000
    with (out / "sub-01_dseg.tsv").open() as table:
        for row in csv.DictReader(table, delimiter="\t"):
            shares = nib.load(out / f"sub-01_label-{row['name']}_probseg.nii.gz").get_fdata()
            assert float(row["volume_ml"]) == pytest.approx(shares.sum() * voxel_ml, rel=1e-5)
    (stored,) = mrseg.load(out)
    assert stored.volumes == expected.volumes and "<img" in stored._repr_html_()


def test_a_finished_result_is_replaced_only_on_request(scan, tmp_path):
    arguments = "segment", scan, "-o", tmp_path / "out", "--no-figure"
    assert "GM" in command(*arguments).stdout
    before = tree(tmp_path)
    refused = command(*arguments, "-k", "2")
    assert refused.returncode == 1 and "--overwrite" in refused.stderr and tree(tmp_path) == before
    replaced = command(*arguments, "-k", "2", "--overwrite", "--quiet")
    assert (replaced.returncode, replaced.stdout, replaced.stderr) == (0, "", "")
    assert mrseg.load(tmp_path / "out")[0].names == ("class1", "class2")


@pytest.mark.parametrize(
    "options, words",
    [
        (["-k", "0"], "from 1 to 255"),
        (["-k", "many"], "whole number"),
        (["-k", "auto"], "--model plain"),
        (["--model", "deep"], "tissue, plain"),
        (["--contrast", "ct"], "flair"),
        (["--smoothness", "nan"], "positive"),
        (["--threads", "0"], "1 or more"),
        (["--prior", "GM"], "NAME=FILE"),
        (["--prior", "GM=a.nii"], "two at least"),
        (["--prior", "../x=a.nii", "--prior", "y=b.nii"], "letters"),
        (["--no-bias", "--save-bias"], "contradict"),
        (["--mask", "missing.nii"], "missing.nii"),
    ],
)
def test_an_impossible_option_gets_one_message(scan, tmp_path, options, words):
    run = command("segment", scan, "-o", tmp_path / "out", "--quiet", *options)
    assert run.returncode == 1 and not run.stdout and not (tmp_path / "out").exists()
    assert words in run.stderr and len(run.stderr.splitlines()) == 1


@pytest.mark.parametrize("model", ["tissue", "plain"])
def test_too_little_to_fit_is_refused(model):
    scan = scan_of(folded_ball())
    speck, corner = np.zeros((2, *scan.shape))
    speck[23:25, 23:25, 23:25] = corner[:3, :3, :3] = 1
    with pytest.raises(mrseg.InputError, match="too few voxels"):
        mrseg.segment(scan, mask=image_of(speck, scan.affine), model=model)
    with pytest.raises(mrseg.InputError, match="only background"):
        mrseg.segment(scan, mask=image_of(corner, scan.affine), model=model)
    with pytest.raises(mrseg.InputError, match="too few distinct values"):
        mrseg.segment(image_of(40 * np.ceil(array(scan) / 40), scan.affine), k=6, model=model)


def test_mask_writes_the_mask_and_never_replaces_the_scan(tmp_path):
    head, out = tmp_path / "head.nii.gz", tmp_path / "mask.nii.gz"
    nib.save(small_sample(skull=True), head)
    assert command("mask", head, "-o", out).returncode == 0
    np.testing.assert_array_equal(array(nib.load(out)), array(mrseg.segment(head).mask))
    before = tree(tmp_path)
    assert "--overwrite" in command("mask", head, "-o", out).stderr
    assert "scan itself" in command("mask", head, "-o", head, "--overwrite").stderr
    assert tree(tmp_path) == before


def test_a_stripped_scan_needs_no_slow_import(scan):
    code = "import mrseg, sys; mrseg.segment(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, scan], text=True).split()
    assert not {"scipy.ndimage", "matplotlib", "skimage"} & set(loaded)


def test_threads_follow_the_environment_and_the_cores(monkeypatch):
    monkeypatch.setattr("mrseg.threads.usable_cores", lambda: 4)
    for setting, expected in ("", 4), ("2", 2), ("3,1", 3), ("64", 4), ("lots", 4):
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert usable_threads() == expected
    assert usable_threads(6) == 6


def test_the_help_gives_each_summary_whole():
    listing = " ".join(command("--help").stdout.split())
    assert "into tissues, and on request into structures, cortex and lesions." in listing
    assert "..." not in listing.partition("Segment scans:")[2]


def test_numpy_is_not_loaded_before_the_command_has_set_its_threads():
    code = "import sys, mrseg.cli; mrseg.cli.build_app('--version'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mrseg.cli.process" in loaded and "numpy" not in loaded


def test_the_help_says_what_mrseg_does_and_groups_commands_and_options_by_job():
    about, *groups = command("--help").stdout.split("\n\n")[1:]
    assert all(word in about for word in ("surfaces", "lesions", "visits", "centiles"))
    assert [group.split()[0] for group in groups if "  rank  " in group] == ["Examples"]
    for name in "segment", "batch", "bids", "longitudinal":
        sections = dict(
            part.split(":\n", 1) for part in command(name, "-h").stdout.split("\n\n")[2:]
        )
        assert "--cortex" in sections["What to measure"]
        assert len(re.findall(r"(?m)^  -", sections["Options"])) <= 2  # all others have a group
