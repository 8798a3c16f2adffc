"""From real scans to the report's order, through the whole product."""

import json
import re

import nibabel as nib
import numpy as np
import pytest

import mrseg
from mrseg.cohort import run_batch

pytestmark = pytest.mark.slow


def test_scans_spoiled_on_purpose_come_out_on_top(tmp_path):
    sample = nib.load(mrseg.sample_path()).slicer[::2, ::2, ::2]
    voxels = sample.get_fdata()
    brain = voxels > 0
    generator = np.random.default_rng(0)

    def save(name, array):
        nib.save(nib.Nifti1Image(array.astype(np.float32), sample.affine), tmp_path / f"{name}.nii")

    def noisy(share):
        return np.abs(generator.normal(voxels, share * np.median(voxels[brain]))) * brain

    for number in range(5):
        save(f"a{number}", noisy(0.02 + 0.004 * number))
    save("noise", noisy(0.2))
    save("half", noisy(0.02) * (np.arange(len(voxels)) < len(voxels) // 2)[:, None, None])
    save("misplaced", noisy(0.02))
    save("mask", np.roll(brain, 8, axis=1))
    (tmp_path / "truncated.nii").write_bytes((tmp_path / "a0.nii").read_bytes()[:9000])
    lines = [f"{name},{name}.nii," for name in ("a0", "a1", "a2", "a3", "a4", "noise", "half")]
    lines += ["truncated,truncated.nii,", "misplaced,misplaced.nii,mask.nii"]
    (tmp_path / "scans.csv").write_text("\n".join(["id,image,mask", *lines]))

    run = run_batch(tmp_path / "scans.csv", tmp_path / "out", threads=1)
    page = run.report.read_text(encoding="utf-8")
    scans = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["scans"]
    assert scans[0]["id"] == "truncated" and scans[0]["error"]
    assert {scan["id"] for scan in scans[1:4]} == {"noise", "half", "misplaced"}
    assert all(scan["outliers"] and scan["views"] for scan in scans[1:4])
    assert not any(scan["outliers"] or scan["warnings"] for scan in scans[4:])
