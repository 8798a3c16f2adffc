import json
import os
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from small_cohort import MRSEG, command, write_scan

from mrseg.cohort import run_bids
from mrseg.errors import InputError, OutputError

SCANS = [
    "sub-01/anat/sub-01",
    "sub-01/anat/sub-01_acq-fast",
    "sub-02/ses-a/anat/sub-02_ses-a_run-1",
    "sub-02/ses-a/anat/sub-02_ses-a_run-2",
    "sub-02/ses-b/anat/sub-02_ses-b_part-mag",
    "sub-03/anat/sub-03_desc-preproc",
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


def validator_errors(folder, tmp_path):
    # Started by hand, since its own launcher would allow it the network.
    bundle = Path(pytest.importorskip("bids_validator_deno").__file__).with_name(
        "bids-validator.js"
    )
    deno = [pytest.importorskip("deno").find_deno_bin(), "run", "--no-prompt", "--deny-net"]
    validator = [*deno, "--allow-read", "--allow-env", bundle]
    offline = {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path / "deno")}
    ran = subprocess.run(
        [*validator, folder, "--json"], capture_output=True, env=os.environ | offline, check=False
    )
    issues = json.loads(ran.stdout)["issues"]["issues"]
    return [
        (issue["code"], issue.get("location")) for issue in issues if issue["severity"] == "error"
    ]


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


def test_it_stays_valid_when_an_overwrite_has_fewer_files(dataset, derived, tmp_path):
    out = shutil.copytree(derived, tmp_path / "out")
    run = run_bids(dataset, out, overwrite=True, **QUICK)
    assert run.notices == ("sub-04 has no T1w scan.",)
    assert not list(out.rglob("*_T1w.*"))
    assert validator_errors(out, tmp_path) == []


def test_pybids_finds_the_files(dataset, derived):
    layout = pytest.importorskip("bids").BIDSLayout(dataset, derivatives=derived)
    query = {"scope": "mrseg", "extension": ".nii.gz"}
    assert len(layout.get(suffix="dseg", **query)) == len(SCANS)
    (found,) = layout.get(subject="02", session="a", run=2, label="GM", **query)
    assert found.filename == "sub-02_ses-a_run-2_label-GM_probseg.nii.gz"
    (labels,) = layout.get(subject="03", suffix="dseg", **query)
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
