"""`mrseg fast` and `mrseg bet`, run by nipype's own interfaces to FSL."""

import os
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from small_cohort import command, write_scan

import mrseg

pytestmark = pytest.mark.slow

os.environ["NIPYPE_NO_ET"] = "1"  # or it would ask the web for its latest version
fsl = pytest.importorskip("nipype.interfaces.fsl")

TUNING = {
    **{"bias_iters": 2, "bias_lowpass": 10, "init_seg_smooth": 0.02, "segment_iters": 5},
    **{"mixel_smooth": 0.3, "iters_afterbias": 2, "hyper": 0.1, "use_priors": True},
    **{"init_transform": "t1.nii.gz", "manual_seg": "t1.nii.gz", "other_priors": ["t1.nii.gz"] * 3},
}
SWITCHES = ("segments", "probability_maps", "output_biasfield", "output_biascorrected", "verbose")
ALL_FILES = dict.fromkeys(SWITCHES, True)


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("FSLOUTPUTTYPE", raising=False)
    t1 = nib.load(write_scan(tmp_path / "t1.nii.gz", 0))
    values = t1.get_fdata(dtype="f4")
    nib.save(nib.Nifti1Image((160 - values) * (values > 0), t1.affine), "t2.nii.gz")
    head = nib.load(mrseg.sample_path(skull=True))
    nib.save(head.slicer[::3, ::3, ::3], "head.nii.gz")


def run(interface, **inputs):
    """The voxels of every output that nipype declares, by its name; and what was printed."""
    name = interface.__name__.lower()
    done = interface(command=f"mrseg {name}", **{"output_type": "NIFTI_GZ"} | inputs).run()
    declared = {key: np.ravel(paths) for key, paths in done.outputs.get().items() if paths}
    voxels = {key: np.array([nib.load(p).get_fdata() for p in declared[key]]) for key in declared}
    return voxels, done.runtime


def test_fast_writes_the_result_under_fsls_names():
    files, runtime = run(fsl.FAST, in_files="t1.nii.gz", img_type=1, **ALL_FILES, **TUNING)
    assert set(files) == set(fsl.FAST.output_spec().get())
    assert "0 CSF, 1 GM, 2 WM" in runtime.stdout
    assert "-I, -l, -f, -W, -R, -O, -H, -a, -A, -P, -s" in runtime.stderr

    result = mrseg.segment("t1.nii.gz", contrast="t1", posteriors=True)
    labels, shares = result.labels.get_fdata(), files["partial_volume_files"]
    brain = labels > 0
    np.testing.assert_array_equal(files["tissue_class_map"][0], labels)
    for index, name in enumerate(["CSF", "GM", "WM"]):
        np.testing.assert_array_equal(shares[index], result.maps[name].dataobj)
        np.testing.assert_array_equal(
            files["probability_maps"][index], result.posteriors[name].dataobj
        )
        np.testing.assert_array_equal(files["tissue_class_files"][index], labels == index + 1)
    np.testing.assert_array_equal(files["partial_volume_map"][0], (shares.argmax(0) + 1) * brain)
    scan = nib.load("t1.nii.gz").get_fdata()
    np.testing.assert_allclose(
        (files["restored_image"] * files["bias_field"])[0], scan * brain, 1e-4
    )
    for code, tissues in enumerate([[0], [1], [2], [0, 1], [0, 2], [1, 2]]):
        held = shares[tissues].sum(axis=0)[brain & (files["mixeltype"][0] == code)]
        assert (held >= (0.95 if code < 3 else 0.66)).all() and (held.size or code == 4)


@pytest.mark.parametrize(
    "inputs",
    [
        {"no_pve": True, "out_basename": "other", "output_type": "NIFTI"},
        {"no_bias": True, "in_files": ["t1.nii.gz", "t2.nii.gz"], **ALL_FILES},
        {"in_files": ["t1.nii.gz", "t2.nii.gz"], "output_type": "NIFTI_PAIR", **ALL_FILES},
        {"number_classes": 2, "output_type": "NIFTI_PAIR_GZ", **ALL_FILES},
        {"number_classes": 4, **ALL_FILES},
    ],
)
def test_fast_with_its_other_switches(inputs):
    files, _ = run(fsl.FAST, **{"in_files": "t1.nii.gz"} | inputs)
    assert files["tissue_class_map"].max() == inputs.get("number_classes", 3)
    assert any(Path().glob("*_pve*")) != inputs.get("no_pve", False)
    if inputs.get("no_bias"):
        assert (files["bias_field"] == 1).all()


def test_on_t2_the_classes_keep_their_order():
    files, _ = run(fsl.FAST, in_files="t2.nii.gz", img_type=2)
    t2 = nib.load("t2.nii.gz").get_fdata()
    csf, gm, wm = (np.average(t2, weights=share) for share in files["partial_volume_files"])
    assert csf > gm > wm


def test_smripreps_command_without_an_extension():
    command(*["fast", "-I", "0", "-N", "-p", "-g", "-S", "1", "t1"], check=True)
    for suffix in "pveseg", "pve_0", "pve_1", "pve_2":
        np.testing.assert_array_equal(
            nib.load(f"t1_{suffix}.nii.gz").affine, nib.load("t1.nii.gz").affine
        )


@pytest.mark.parametrize(
    ("inputs", "declared"),
    [
        ({}, {"out_file"}),
        (
            {"mask": True, "frac": 0.3, "vertical_gradient": -0.1, "center": [1, 2, 3]},
            {"out_file", "mask_file"},
        ),
        ({"no_output": True, "outline": True, "reduce_bias": True}, {"mask_file", "outline_file"}),
    ],
)
def test_bet(inputs, declared):
    files, runtime = run(fsl.BET, in_file="head.nii.gz", **inputs)
    assert set(files) == declared and ("Not used" in runtime.stdout) == bool(inputs)
    assert Path("head_brain.nii.gz").exists() == ("out_file" in declared)
    head, mask = nib.load("head.nii.gz").get_fdata(), mrseg.brain_mask("head.nii.gz").get_fdata()
    for name, expected in {"out_file": head * mask, "mask_file": mask}.items():
        if name in files:
            np.testing.assert_array_equal(files[name][0], expected)
    if "outline_file" in files:
        drawn = files["outline_file"][0] != head
        assert mask[drawn].all() and 0.05 < drawn.sum() / mask.sum() < 0.4


def test_bet_warns_without_failing_and_strips_a_series():
    head = nib.load("head.nii.gz")
    series = nib.Nifti1Image(head.get_fdata(dtype="f4")[..., None] * np.float32([1, 2]), None)
    series.header.set_zooms((3, 3, 3, 1.5))
    nib.save(series, "series.nii")
    files, runtime = run(fsl.BET, in_file="series.nii", functional=True, output_type="NIFTI_PAIR")
    np.testing.assert_array_equal(files["out_file"][0, ..., 1], 2 * files["out_file"][0, ..., 0])
    header = nib.load("series_brain.img").header
    assert "left and right" in runtime.stdout and b"no_orientation" in header["descrip"].item()
    assert header.get_zooms() == (3, 3, 3, 1.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bet head out -e", "-e asks for a mesh"),
        ("bet head out -A2 t2.nii.gz", "-A2 asks for a mesh"),
        ("bet head out --ct", "--ct is for CT"),
        ("bet head head", "is an input"),
        ("fast -S 2 t1", "-S says 2"),
    ],
)
def test_refusals_write_nothing(arguments, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = command(*arguments.split())
    assert done.returncode == 1 and cause in done.stderr
    assert before == {path: path.read_bytes() for path in Path().iterdir()}
