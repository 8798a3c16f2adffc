import json
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids_validation import validator_errors
from made_up_study import people_of_group, write_study
from meshes import ball
from small_cohort import MRSEG, command, tree, write_scan

import mrseg
from mrseg.cohort import make_norms, run_batch, run_bids
from mrseg.cohort.finding.bids_layout import find_bids_scans
from mrseg.cohort.finding.bids_lesions import with_lesion_masks
from mrseg.cohort.running.bids_files import describe_images
from mrseg.errors import InputError, OutputError
from mrseg.io.results.outputs import OUTPUTS, output_of
from mrseg.io.results.sidecar import read_sidecar
from mrseg.record import Surfaces

SCANS = [
    "sub-01/anat/sub-01",
    "sub-01/anat/sub-01_acq-fast",
    "sub-02/ses-a/anat/sub-02_ses-a_run-1",
    "sub-02/ses-a/anat/sub-02_ses-a_run-2",
    "sub-02/ses-b/anat/sub-02_ses-b_part-mag",
    "sub-03/anat/sub-03_desc-preproc",
    "sub-03/anat/sub-03_space-own_res-2",
]
QUICK = {"model": "plain", "figure": False}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("bids")
    for seed, scan in enumerate(SCANS):
        write_scan(root / f"{scan}_T1w.nii.gz", seed)
    write_scan(root / "sub-02/ses-b/anat/sub-02_ses-b_part-phase_T1w.nii.gz", 7)
    write_scan(root / "sub-04/anat/sub-04_T2w.nii", 8)
    (root / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    return root


@pytest.fixture(scope="module")
def derived(dataset):
    """Two jobs of an array at the same time, and then the group level."""
    out = dataset / "derivatives" / "mrseg"
    start = [*MRSEG, "bids", dataset, out, "participant", "--no-atlas", "--participant-label"]
    jobs = [
        subprocess.Popen([*start, "sub-01", "03", "--posteriors", "--save-bias"]),
        subprocess.Popen([*start, "02", "--no-figure"]),
    ]
    assert [job.wait() for job in jobs] == [0, 0]
    assert command("bids", dataset, out, "group").returncode == 0
    return out


def test_each_scan_has_its_result_and_its_row(derived):
    results = sorted(derived.rglob("*_dseg.nii.gz"))
    assert results == sorted(derived / f"{scan}_dseg.nii.gz" for scan in SCANS)
    table = pd.read_csv(derived / "volumes.tsv", sep="\t")
    assert list(table.id) == [scan.split("/")[-1] for scan in SCANS]
    assert list(table.participant_id) == [scan[:6] for scan in SCANS]
    assert list(table.session_id.dropna()) == ["ses-a", "ses-a", "ses-b"]
    assert len(list(derived.glob("report_files/*"))) == 2 * len(SCANS)


def test_the_validator_finds_no_error(derived, tmp_path):
    assert validator_errors(derived, tmp_path) == []


@pytest.mark.slow
def test_it_stays_valid_when_an_overwrite_has_fewer_files(dataset, derived, tmp_path):
    out = shutil.copytree(derived, tmp_path / "out")
    run = run_bids(dataset, out, overwrite=True, **QUICK)
    assert run.notices == ("sub-04 has no T1w scan.",)
    assert not list(out.rglob("*_T1w.*"))
    assert validator_errors(out, tmp_path) == []


@pytest.mark.slow
def test_the_output_of_every_option_is_valid_and_names_its_sources(tmp_path):
    root, out = tmp_path / "raw", tmp_path / "out"
    scans = [f"sub-1/ses-{n}/anat/sub-1_ses-{n}_T1w.nii.gz" for n in (1, 2)]
    for seed, name in enumerate(scans):
        scan = nib.load(write_scan(root / name, seed))
    lesion = np.zeros(scan.shape, "u1")
    lesion[15:17, 26:29, 25:27] = 1
    mask = scans[1].replace("T1w", "label-lesion_roi")
    nib.Nifti1Image(lesion, scan.affine).to_filename(root / mask)
    nib.Nifti1Image(1 + (scan.get_fdata() > 90), scan.affine, dtype="u1").slicer[
        15:30, 15:35, 15:30
    ].to_filename(tmp_path / "r.nii")
    (root / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    write_study(tmp_path / "controls", people_of_group("control", 20))
    flags = "--longitudinal --cortex --lesions --mni --mni-resolution 2 --posteriors --save-bias"
    norms = make_norms(tmp_path / "controls", tmp_path / "n.json").path
    run = command(
        "bids",
        root,
        out,
        "participant",
        *flags.split(),
        "--regions",
        tmp_path / "r.nii",
        "--norms",
        norms,
    )
    assert run.returncode == 0, run.stderr
    about = json.loads((out / "sub-1/ses-2/anat/sub-1_ses-2_desc-change_T1w.json").read_text())
    assert about["Sources"] == [f"bids:raw:{name}" for name in (scans[1], mask, scans[0])]

    # Coarse voxels have no thickness or surfaces, and a bias field leaves no uncorrected brain.
    (result, _) = mrseg.load(out)
    written = {
        output_of(role)
        for path in out.rglob("*ses-?_dseg.json")
        for role in read_sidecar(path).files
    }
    stand_ins = {"thickness": result.corrected[0], "unexplained": result.mask}
    stand_ins |= {"mni_thickness": result.mni_corrected[0], "mni_uncorrected": result.mni_corrected}
    mesh, points = ball(3)
    fields = {"faces": mesh.faces, "parcels": np.zeros(mesh.count, "i4")}
    fields |= dict.fromkeys(("white", "pial", "inflated", "sphere", "registered"), points)
    maps = "thickness", "curvature", "sulcal_depth", "area", "volume"
    stand_ins["surfaces"] = {"left": Surfaces(**fields, **dict.fromkeys(maps, mesh.areas(points)))}
    never = {"converted", "norms", "page"}
    assert all(e.role in never or e.field in stand_ins for e in set(OUTPUTS) - written)
    more = replace(result, stem="sub-1_ses-1_run-2", **stand_ins).save(out / "sub-1/ses-1/anat")
    describe_images(read_sidecar(more["sidecar"]), [Path(scans[0])], anew=True)
    assert validator_errors(out, tmp_path) == []


@pytest.mark.parametrize("locked", ["sub-1", "sub-1/anat"])
def test_a_folder_that_cannot_be_read_fails_alone(tmp_path, monkeypatch, locked):
    for name in "12":
        write_scan(tmp_path / f"raw/sub-{name}/anat/sub-{name}_T1w.nii", 0)

    def guarded(call):  # root may read any folder
        def refuse(path=".", *others, **options):
            inside = str(path).startswith(f"{tmp_path}/raw/{locked}/")
            if inside or (call.__name__ != "stat" and str(path) == f"{tmp_path}/raw/{locked}"):
                raise PermissionError(13, "Permission denied", str(path))
            return call(path, *others, **options)

        return refuse

    for name in "listdir", "scandir", "stat":
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    run = run_bids(tmp_path / "raw", tmp_path / "out", **QUICK)
    assert statuses(tmp_path / "out") == {"sub-1": "failed", "sub-2": "ok"}
    assert f"{locked} cannot be read: Permission denied" in run.problems[0].reason


def test_pybids_finds_the_files(dataset, derived):
    layout = pytest.importorskip("bids").BIDSLayout(dataset, derivatives=derived)
    query = {"scope": "mrseg", "extension": ".nii.gz"}
    assert len(layout.get(suffix="dseg", **query)) == len(SCANS)
    (found,) = layout.get(subject="02", session="a", run=2, label="GM", **query)
    assert found.filename == "sub-02_ses-a_run-2_label-GM_probseg.nii.gz"
    (labels,) = layout.get(subject="03", desc="preproc", suffix="dseg", **query)
    assert labels.get_metadata()["inputs"][0]["name"] == "sub-03_desc-preproc_T1w.nii.gz"


def test_the_contrast_picks_the_suffix(dataset, tmp_path):
    run = run_bids(dataset, tmp_path, contrast="t2", **QUICK)
    assert [(outcome.id, outcome.ok) for outcome in run.outcomes] == [("sub-04", True)]


def test_scans_that_would_share_a_name_fail(tmp_path):
    for name in "1_T1w.nii", "1_T1w.nii.gz", "2_T1w.nii", "1_run-1_T1w.nii":
        write_scan(tmp_path / "in/sub-1/anat" / f"sub-{name}", 0)
    run = run_bids(tmp_path / "in", tmp_path / "out", **QUICK)
    assert [outcome.id for outcome in run.problems] == ["sub-1", "sub-1/anat/sub-2_T1w.nii"]
    assert len(run.outcomes) == 3


def test_refusals_write_nothing(dataset, tmp_path):
    with pytest.raises(InputError, match="has no sub-1"):
        run_bids(dataset, tmp_path / "out", participants=["01", "1"])
    with pytest.raises(InputError, match="has no sub-"):
        run_bids(tmp_path, tmp_path / "out")
    with pytest.raises(OutputError, match="is the input data set"):
        run_bids(dataset, dataset)
    theirs = shutil.copy(dataset / "dataset_description.json", tmp_path)
    with pytest.raises(OutputError, match="did not make"):
        run_bids(dataset, tmp_path)
    assert list(map(str, tmp_path.iterdir())) == [theirs]


def statuses(folder):
    return pd.read_csv(folder / "volumes.tsv", sep="\t", index_col="id").status.to_dict()


def test_each_image_leads_to_its_scan(dataset, derived):
    link = json.loads((derived / "dataset_description.json").read_text())["DatasetLinks"]["raw"]
    images = list(derived.glob("sub-03/anat/*_res-2_*.nii.gz"))
    assert len(images) == 10
    for image in images:
        about = json.loads(image.with_name(image.name.replace(".nii.gz", ".json")).read_text())
        (source,) = about["Sources"]
        scan = derived / link / source.removeprefix("bids:raw:")
        assert scan.samefile(dataset / f"{SCANS[-1]}_T1w.nii.gz")
        assert about["Resolution"] == "4 x 4 x 4 mm"
    table = pd.read_csv(derived / f"{SCANS[0]}_dseg.tsv", sep="\t", index_col="abbreviation")
    assert table.mapping.to_dict() == {"CSF": 3, "GM": 1, "WM": 2}


def test_the_report_and_the_description_name_no_folder(tmp_path):
    root = tmp_path / "Dr. Ann Lee" / "study"
    write_scan(root / "sub-1/anat/sub-1_T1w.nii", 0)
    write_scan(root / "sub-2/anat/sub-2_T1w.nii", 0).write_text("damaged")
    run = run_bids(root, tmp_path / "out", **QUICK)
    assert "Ann Lee" in run.problems[0].reason
    page, description = run.report.read_text(), run.report.with_name("dataset_description.json")
    assert '"error": "sub-2_T1w.nii ' in page
    for text in page, description.read_text():
        assert "Ann" not in text and tmp_path.name not in text


def test_ignored_scans_are_left_out_and_every_participant_has_a_row(tmp_path):
    root, out = tmp_path / "in", tmp_path / "out"
    for name in "1", "1_acq-bad", "2_acq-bad", "3":
        write_scan(root / f"sub-{name[0]}/anat/sub-{name}_T1w.nii", 0)
    (root / "sub-4").mkdir()
    (root / ".bidsignore").write_bytes(b"\xef\xbb\xbf*acq-bad*\r\n# a pilot\r\n/sub-3/\r\n")
    run = run_bids(root, out, **QUICK)
    assert [(outcome.id, outcome.ok) for outcome in run.outcomes] == [("sub-1", True)]
    assert "Left out 3 scan(s) that .bidsignore lists" in run.notices[-1]
    assert statuses(out) == {"sub-1": "ok", "sub-2": "missing", "sub-4": "missing"}

    write_scan(root / "sub-4/anat/sub-4_run-1_T1w.nii", 0)
    run_bids(root, out, **QUICK)
    assert statuses(out) == {"sub-1": "ok", "sub-2": "missing", "sub-4_run-1": "ok"}


def test_group_takes_labels_and_lists_an_arrays_participant_without_a_scan(
    dataset, derived, tmp_path
):
    out = shutil.copytree(derived, tmp_path / "out")
    with pytest.raises(InputError, match="sub-04 has no T1w scan"):
        run_bids(dataset, out, participants=["04"])
    flags = "--skip_bids_validator", "--no-figure", "--participant_label"
    assert command("bids", dataset, out, "group", *flags, "01", "04").returncode == 0
    assert statuses(out) == {"sub-01": "ok", "sub-01_acq-fast": "ok", "sub-04": "missing"}
    assert "no results of sub-9" in command("bids", dataset, out, "group", *flags, "9").stderr


@pytest.mark.parametrize("name", ["sub-1_T2w.nii", "sub-1_acq-x_T2w.nii"])
def test_another_contrasts_folder_is_refused_unchanged(tmp_path, name):
    root, out = tmp_path / "in", tmp_path / "out"
    write_scan(root / "sub-1/anat/sub-1_T1w.nii", 0)
    write_scan(root / "sub-1/anat" / name, 1)
    run_bids(root, out, **QUICK)
    before = tree(out)
    with pytest.raises(OutputError, match=r"result of sub-1_T1w\.nii.*own output folder"):
        run_bids(root, out, contrast="t2", overwrite=True, **QUICK)
    (root / "list.csv").write_text("id,image\nsub-1,sub-1/anat/sub-1_T2w.nii\n")
    with pytest.raises(OutputError, match="own output folder"):
        run_batch(root / "list.csv", out, **QUICK)
    assert tree(out) == before


@pytest.mark.parametrize(
    ("scans", "masks", "excluded"),
    [
        ("T1w", "label-lesion_roi", [0]),
        ("T1w", "T1w_label-lesion_roi", [0]),
        ("T1w", "space-orig_label-L_desc-T1lesion_mask", [0]),
        ("run-1_T1w run-2_T1w", "run-2_label-lesion_roi", [None, 0]),
        ("run-1_T1w run-2_T1w", "label-lesion_roi", [None, None]),
        ("T1w", "FLAIR_label-lesion_roi", [None]),
        ("T1w", "space-MNI_label-lesion_roi", [None]),
        ("T1w", "label-lesion_desc-a_roi label-lesion_desc-b_roi", [None]),
    ],
)
def test_a_lesion_mask_goes_with_its_scan_or_gets_a_notice(tmp_path, scans, masks, excluded):
    anat = tmp_path / "sub-1" / "anat"
    anat.mkdir(parents=True)
    paths = [anat / f"sub-1_{name}.nii.gz" for name in f"{masks} {scans}".split()]
    for path in paths:
        path.touch()
    notices = []
    listed = with_lesion_masks(find_bids_scans(tmp_path, None, "T1w").scans, notices)
    assert [scan.inputs.exclude for scan in listed] == [
        None if at is None else str(paths[at]) for at in excluded
    ]
    assert [("are excluded" if 0 in excluded else "not used") in each for each in notices] == [True]


def test_a_lesion_mask_is_excluded_unless_that_is_turned_off(tmp_path):
    scan = nib.load(write_scan(tmp_path / "raw/sub-1/anat/sub-1_T1w.nii.gz", 0))
    lesion = np.zeros(scan.shape, "u1")
    lesion[tuple(slice(n // 2 + 2, n // 2 + 5) for n in scan.shape)] = 1
    path = tmp_path / "raw/sub-1/anat/sub-1_label-lesion_roi.nii.gz"
    nib.Nifti1Image(lesion, scan.affine).to_filename(path)
    options = {"model": "plain", "figure": False}
    run_bids(tmp_path / "raw", tmp_path / "out", **options)
    (result,) = mrseg.load(tmp_path / "out")
    assert result.excluded_ml == pytest.approx(27 * np.prod(scan.header.get_zooms()) / 1000)
    (outcome,) = run_bids(
        tmp_path / "raw", tmp_path / "out", lesion_masks=False, **options
    ).outcomes
    assert "the exclude is no longer given" in outcome.reason
