"""From a hospital's export to results, through the commands."""

import cProfile
import gzip
import json
import pstats
import shutil

import dcm2niix
import nibabel as nib
import numpy as np
import pytest
from dicom_writer import SECRETS, coarse_brain, write_series
from small_cohort import command

import mrseg
from mrseg.cohort import run_batch
from mrseg.cohort.finding.find import find_scans
from mrseg.cohort.finding.ids import choose_ids
from mrseg.cohort.options import RunOptions
from mrseg.io.images.read import read_volume
from mrseg.settings import Inputs

SMALL = nib.Nifti1Image(np.random.default_rng(0).integers(1, 900, (8, 8, 12), "u2"), np.eye(4))
OTHERS = {
    "localiser": {"SeriesDescription": "AAHead_Scout"},
    "not MRI, but CT": {"Modality": "CT"},
    "screen capture": {"ImagePositionPatient": None},
    "derived": {"ImageType": ["DERIVED", "SECONDARY", "MPR"]},
    "diffusion": {"ImageType": ["ORIGINAL", "PRIMARY", "DIFFUSION"]},
    "echo-planar": {"ScanningSequence": "EP"},
    "phase": {"ImageType": ["ORIGINAL", "PRIMARY", "P"]},
    "not of the head": {"BodyPartExamined": "CSPINE"},
}


def found(*given):
    scans, notices = find_scans(given, given[0].parent / "out", Inputs(""), RunOptions())
    return scans, choose_ids([scan.image for scan in scans], set()), notices


def assert_impersonal(folder):
    for path in folder.rglob("*"):
        content = path.read_bytes() if path.is_file() else b""
        content = gzip.decompress(content) if path.suffix == ".gz" else content
        assert not any(secret in (content + path.name.encode()).lower() for secret in SECRETS), path


@pytest.mark.parametrize("zipped", [False, True])
def test_only_structural_series_are_taken_and_the_rest_explained(tmp_path, zipped):
    export = tmp_path / "exam"
    write_series(export, SMALL, 2)
    for number, fields in enumerate(OTHERS.values(), 11):
        write_series(export, SMALL, number, **fields)
    if zipped:
        export = export.with_name(shutil.make_archive(export, "zip", export).rpartition("/")[2])
    _, ids, notices = found(export)
    assert ids == ["exam_series-2"]
    for number, (what, notice) in enumerate(zip(OTHERS, notices, strict=True), 11):
        assert f"#{number} " in notice and what in notice


def test_copies_in_two_folders_stay_two_and_a_lone_derived_scan_serves(tmp_path):
    for person in "ab":
        files = write_series(tmp_path / person / "t1", SMALL, ImageType=["DERIVED", "SECONDARY"])
    assert found(tmp_path)[1] == ["a_t1", "b_t1"]
    assert found(*files)[1] == found(tmp_path / "b" / "t1" / "IM*")[1] == ["t1"]


def test_a_series_beside_its_conversion_counts_once(tmp_path):
    write_series(tmp_path / "dicom", SMALL)
    write_series(tmp_path / "other", nib.Nifti1Image(SMALL.dataobj + 1, SMALL.affine), 4)
    dcm2niix.main(["-f", "t1", "-o", tmp_path, tmp_path / "dicom"], capture_output=True, check=True)
    _, ids, notices = found(tmp_path)
    assert ids == ["t1", "other"] and "already converted" in notices[0]


def test_a_manifest_names_a_folder_or_a_series(tmp_path):
    for folder, description in ("clear", "localizer"), ("both", "flair"):
        write_series(tmp_path / folder, SMALL, 2)
        write_series(tmp_path / folder, SMALL, 3, SeriesDescription=description)
    (tmp_path / "m.csv").write_text(
        "id,image,channel\na,clear,\nb,both,\nc,both/IM2_0001,both#3; clear#2\n"
    )
    (a, b, c), _, _ = found(tmp_path / "m.csv")
    assert a.image.endswith("clear#2") and not a.fault and not c.fault
    assert "one of 2, 3" in b.fault and "flair" not in b.fault
    assert c.inputs.channels == (f"{tmp_path}/both#3", f"{tmp_path}/clear#2")
    assert c.image == f"{tmp_path}/both#2"


@pytest.mark.parametrize("series", [1, 2])
def test_a_copied_export_is_not_segmented_again(tmp_path, series):
    for number in range(1, series + 1):
        write_series(tmp_path / "dicom/P01", coarse_brain(), number, SeriesDescription="T1")
    first = run_batch(tmp_path / "dicom", tmp_path / "out", model="plain", figure=False)
    shutil.copytree(tmp_path / "dicom", tmp_path / "copy")
    again = run_batch(tmp_path / "copy", tmp_path / "out", model="plain", figure=False)
    assert len(first.outcomes) == series
    assert [(each.id, each.status) for each in again.outcomes] == [
        (each.id, "kept") for each in first.outcomes
    ]


def test_a_batch_resumes_notices_changes_and_names_nobody(tmp_path):
    export, out, brain = tmp_path / "exam", tmp_path / "out", coarse_brain()
    files = write_series(export, brain, 2, SeriesDescription="T1 Quillfeather")
    write_series(export, SMALL, 1, SeriesDescription="localizer Zebedee")

    def statuses(**options):
        return [outcome.status for outcome in run_batch(export, out, **options).outcomes]

    assert statuses() + statuses() == ["segmented", "kept"]
    assert_impersonal(out)
    files[-1].unlink()
    assert statuses() + statuses(overwrite=True) == ["stale", "segmented"]
    export = export.rename(tmp_path / "gone")
    (result,) = mrseg.load(out)
    assert result.stem == "exam_series-2" and result.scan.shape == result.labels.shape
    np.testing.assert_array_equal(
        nib.as_closest_canonical(result.scan).dataobj, brain.dataobj[:, :, :-1]
    )


@pytest.mark.slow
def test_segment_and_mask_take_a_series(tmp_path):
    export, out, brain = tmp_path / "exam", tmp_path / "out", coarse_brain()
    write_series(export, brain, 2, SeriesDescription="Quillfeather")
    write_series(
        export, nib.Nifti1Image(np.sqrt(brain.dataobj * 900.0).astype("u2"), brain.affine), 5
    )
    refused = command("segment", export, "-o", out)
    assert refused.returncode == 1 and "t1_mprage" in refused.stderr and not out.exists()

    arguments = "segment", export, "--series", 2, "--channel", f"{export}#5", "-o", out, "--json"
    files = json.loads(command(*arguments, check=True).stdout)["files"]
    assert files["converted:1"].endswith("exam_series-2_desc-converted_T1w.nii.gz")
    assert "--overwrite" in command(*arguments).stderr
    assert "another scan" not in command(*arguments, "--overwrite", check=True).stderr

    command("mask", export, "--series", 2, "-o", out / "m.nii.gz", check=True)
    mask = nib.load(out / "m.nii.gz")
    np.testing.assert_array_equal(mask.dataobj, mrseg.brain_mask(export, series=2).dataobj)
    np.testing.assert_array_equal(mask.affine, nib.load(out / "m_converted.nii.gz").affine)
    assert_impersonal(out)


@pytest.mark.parametrize("name", ["ge_pd", "siemens_2d_supine", "siemens_enhanced"])
def test_real_series_are_read_as_dcm2niix_converts_them(tmp_path, shared, name):
    folder = shared / "data" / "dicom" / name
    dcm2niix.main(["-f", "scan", "-o", tmp_path, folder], capture_output=True, check=True)
    ours, theirs = (read_volume(path, role="image") for path in (folder, tmp_path / "scan.nii"))
    np.testing.assert_array_equal(ours.data, theirs.data)
    expected = theirs.grid.affine.copy()
    if name == "ge_pd":  # its slices lie 7 mm apart, where dcm2niix says 7.07
        expected[:3, 2] *= 7 / theirs.grid.zooms[2]
    np.testing.assert_allclose(ours.grid.affine, expected, atol=0.05 * (name == "ge_pd"))
    assert not ours.warnings
    assert found(folder)[1] == [name]


@pytest.mark.parametrize("kept", [0, 100, 300])
def test_a_damaged_file_of_a_series_gives_no_id_and_no_name(tmp_path, kept):
    files = write_series(tmp_path / "t1", SMALL, name="Quillfeather_{instance}.dcm")
    files[0].write_bytes(files[0].read_bytes()[:kept])
    _, ids, notices = found(*files)
    assert ids == ["t1"] and notices == [f"{tmp_path / 't1'} holds damaged DICOM files."]

    (tmp_path / "m.csv").write_text(f"id,image\n7,{files[0]}\n")
    for file in files[1:]:
        file.unlink()
    for given in tmp_path / "m.csv", files[0]:
        problem, *_ = run_batch(given, tmp_path / "out").problems
        assert "damaged" in problem.reason and problem.id in ("7", "t1")
    assert_impersonal(tmp_path / "out")


@pytest.mark.parametrize("as_files", [False, True])
def test_finding_takes_steps_in_proportion_to_the_files(tmp_path, monkeypatch, as_files):
    monkeypatch.setattr("mrseg.cohort.finding.exports._SECONDS_A_LINE", -1)
    calls = []
    for count in 3, 12:
        folder, lines, profile = tmp_path / str(count), [], cProfile.Profile()
        files = [file for number in range(count) for file in write_series(folder, SMALL, number)]
        given = files if as_files else [folder]
        scans, _ = profile.runcall(
            find_scans, given, tmp_path, Inputs(""), RunOptions(announce=lines.append)
        )
        assert len(scans) == count and f"{len(files)} DICOM files" in lines[-1]
        calls.append(pstats.Stats(profile).total_calls)
    assert calls[1] < 4.4 * calls[0]
