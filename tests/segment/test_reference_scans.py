"""The real scans in ../shared: tests that keep the accuracy targets from slipping."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from made_up_scans import accuracy, array, dice, scan_of

import mrseg


def test_the_cases_meet_the_accuracy_targets(shared, tmp_path):
    cases = shared / "data" / "cases"
    for case in sorted(cases.iterdir()):
        names = json.loads((case / "case.json").read_text())["images"]
        # In memory, so that no file name can give the contrast away.
        first, *others = (
            nib.Nifti1Image(array(i), i.affine) for i in (nib.load(case / n) for n in names)
        )
        result = mrseg.segment(first, channels=others, figure=False)
        assert result.contrasts == tuple(name.split(".")[0] for name in names)
        assert result.atlas_used and not result.warnings and not result.notes
        result.save(tmp_path / case.name)
    scorer = [sys.executable, shared / "tools" / "score.py", cases, tmp_path, "--json"]
    scores = json.loads(subprocess.check_output(scorer))["summary"]
    least = {"dice_oasis": 0.895, "dice_brainweb": 0.935, "dice_sim": 0.98, "ventricles": 0.9}
    assert all(scores[name] >= target for name, target in least.items()), scores
    assert scores["volume_err"] <= 2 and scores["rescan"] <= 0.8


def test_a_simulated_pd_scan_is_named_rightly(shared):
    fractions = nib.load(shared / "data/cases/sim-t2/fractions240.nii.gz")
    shares = np.moveaxis(array(fractions), -1, 0) / 240
    result = mrseg.segment(scan_of(shares, fractions.affine, contrast="PDw"))
    assert result.contrasts == ("PDw",) and accuracy(result, shares) > 0.95


def test_each_channel_of_a_patient_gives_the_same_tissues(shared):
    folder, contrasts = shared / "data" / "multichannel", ("T1w", "T2w", "FLAIR")
    scans = [folder / f"ms19_{contrast}.nii.gz" for contrast in contrasts]
    lesions = folder / "ms19_lesions.nii.gz"
    together = mrseg.segment(scans[0], channels=scans[1:], exclude=lesions)
    assert together.contrasts == contrasts
    in_brain = (array(nib.load(lesions)) > 0) & (array(nib.load(scans[0])) != 0)
    assert together.excluded_ml == pytest.approx(in_brain.sum() / 1000)
    for scan, contrast, least in zip(scans, contrasts, (0.88, 0.65, 0.65), strict=True):
        alone = mrseg.segment(scan, exclude=lesions)
        assert alone.contrasts == (contrast,)
        for label in 1, 2, 3:
            assert dice(array(alone.labels) == label, array(together.labels) == label) > least


@pytest.mark.parametrize("head", ["colin27", "forrest", "brainweb-04", "ms01"])
def test_a_whole_head_gives_what_its_reference_mask_does(shared, head):
    scan, mask = (shared / "data" / "heads" / f"{head}_{end}.nii.gz" for end in ("T1w", "refmask"))
    found, given = mrseg.segment(scan), mrseg.segment(scan, mask=mask)
    assert dice(array(found.mask) > 0, array(given.mask) > 0) > 0.975
    assert not found.warnings
    for tissue in "GM", "WM":
        assert found.volumes[tissue] == pytest.approx(given.volumes[tissue], rel=0.02)


def test_clinical_scans_on_three_grids_segment_alone_and_together(shared):
    contrasts = "T1w", "T2w", "FLAIR"
    scans = [shared / "data" / "heads" / f"ms01_{contrast}.nii.gz" for contrast in contrasts]
    together = mrseg.segment(scans[0], channels=scans[1:])
    assert together.contrasts == contrasts and not together.warnings
    for scan, contrast in zip(scans[1:], contrasts[1:], strict=True):
        alone = mrseg.segment(scan)
        assert alone.contrasts == (contrast,) and alone.masking == "extracted"
        assert all(entry.dice > 0.7 for entry in mrseg.qa.compare(together, alone).labels[1:3])


def test_the_plain_model_reaches_the_optimum_of_a_k_means_start(shared):
    # This scan's likelihood has a second optimum. These means are scikit-learn's, with seed 0.
    result = mrseg.segment(shared / "data/cases/oasis-1101/T1w.nii.gz", model="plain")
    np.testing.assert_allclose(np.ravel(result.parameters["means"]), [841, 988, 1463], rtol=0.01)
