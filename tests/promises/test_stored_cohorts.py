"""The cohort folders that release 1 wrote load, report and resume. Never write them anew.

`release-1-study` holds the sample at 6 mm, whole or with its top cut off, and what the commands in
`RUNS` made of it. It was written in another place, so these are also tests of a study that moved.
"""

import csv
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from small_cohort import command, tree

import mrseg
from mrseg._version import MODEL_VERSION
from mrseg.cohort import run_bids

BIDS = "bids/derivatives/mrseg"
RUNS = {
    "cohort": "batch manifest.csv -o cohort --no-figure",
    "unnamed": "batch scans/cut.nii.gz -o unnamed --model plain --posteriors",
    BIDS: f"bids bids {BIDS} participant --no-figure",
}
WARNINGS = {
    "cohort": {"007": 0, "cut": 2, "two": 0},
    "unnamed": {"cut": 1},
    BIDS: {"sub-01": 0, "sub-02_ses-a_run-1": 2},
}
each_folder = pytest.mark.parametrize("folder", RUNS)


@pytest.fixture
def study(tmp_path):
    return shutil.copytree(Path(__file__).with_name("release-1-study"), tmp_path / "study")


def rows(folder):
    with (folder / "volumes.tsv").open(encoding="utf-8", newline="") as table:
        return {row["id"]: row for row in csv.DictReader(table, delimiter="\t")}


def results(folder):
    """The bytes of each scan's own files."""
    common = ".mrseg/", "report_files/"
    return {n: data for n, data in tree(folder).items() if "/" in n and not n.startswith(common)}


def assert_rows_kept(before, folder):
    after = rows(folder)
    assert after.keys() == before.keys()
    for name, row in before.items():
        columns = row.keys() - {"image"} if row["status"] == "ok" else ()
        assert {c: after[name][c] for c in columns} == {c: row[c] for c in columns}


@each_folder
def test_it_loads_whole(study, folder):
    loaded = {result.stem: result for result in mrseg.load(study / folder)}
    assert {stem: len(result.warnings) for stem, result in loaded.items()} == WARNINGS[folder]
    for path in (study / folder).rglob("*_dseg.json"):
        written = json.loads(path.read_bytes())
        result = loaded[written["stem"]]
        assert result.volumes == written["volumes_ml"]
        assert result.excluded_ml == written["excluded_ml"]
        assert [*result.warnings, *result.notes] == written["warnings"] + written["notes"]
        assert written["quality"].items() <= dict(result.quality).items()
        settings = written["settings"]
        assert {name: getattr(result.settings, name) for name in settings} == settings
        images = {"labels": result.labels, "mask": result.mask}
        images |= {f"map:{name}": image for name, image in result.maps.items()}
        images |= {f"posterior:{name}": image for name, image in result.posteriors.items()}
        images |= {f"corrected:{at}": image for at, image in enumerate(result.corrected, 1)}
        for role, name in written["files"].items():
            if name.endswith(".nii.gz"):
                stored = nib.load(path.with_name(name))
                np.testing.assert_allclose(images[role].get_fdata(), stored.get_fdata(), 1e-6)


@each_folder
def test_it_reports(study, folder):
    before, files = rows(study / folder), results(study / folder)
    for name in "volumes.tsv", "report.html":
        (study / folder / name).unlink()
    words = f"bids bids {BIDS} group" if folder == BIDS else f"report {folder}"
    run = command(*words.split(), cwd=study)
    assert run.returncode == 0, run.stderr
    assert_rows_kept(before, study / folder)
    assert [row["status"] for row in rows(study / folder).values()] == [
        row["status"] for row in before.values()
    ]
    assert "ends in a flat cut" in (study / folder / "report.html").read_text(encoding="utf-8")
    assert files.items() <= results(study / folder).items()


@each_folder
def test_it_resumes(study, folder):
    before, files = rows(study / folder), results(study / folder)
    shutil.copy(study / "scans/t1.nii.gz", study / "scans/broken.nii.gz")  # mends the one failure
    run = command(*RUNS[folder].split(), cwd=study)
    assert run.returncode == 0, run.stderr
    assert_rows_kept(before, study / folder)
    assert {row["status"] for row in rows(study / folder).values()} == {"ok"}
    assert files.items() <= results(study / folder).items()


@each_folder
def test_it_has_no_intracranial_volume_and_is_of_model_1(study, folder):
    for result in mrseg.load(study / folder):
        assert (result.icv_ml, result.intracranial_csf_ml, result.intracranial) == (None,) * 3
        assert result.model_version == 1


def test_mixed_models_are_pointed_out_until_the_older_results_are_redone(study):
    def says_mixed(run):
        assert run.returncode == 0, run.stderr
        texts = [(study / "cohort" / name).read_text() for name in ("volumes.tsv", "report.html")]
        return ["mixed models" in text for text in (run.stderr, *texts)]

    def versions():
        return sorted(int(row["model_version"]) for row in rows(study / "cohort").values())

    assert says_mixed(command("report", "cohort", "--no-figure", cwd=study)) == [False] * 3
    shutil.copy(study / "scans/t1.nii.gz", study / "scans/broken.nii.gz")
    words = RUNS["cohort"].split()
    assert says_mixed(command(*words, "--overwrite", cwd=study)) == [True] * 3
    assert versions() == [1, 1, 1, MODEL_VERSION]

    run = command(*words, "--redo-older", "--json", cwd=study)
    assert says_mixed(run) == [False] * 3
    assert json.loads(run.stdout)["counts"] == {"segmented": 3, "kept": 1}
    assert versions() == [MODEL_VERSION] * 4


def test_redoing_older_results_needs_their_own_settings(study):
    files = results(study / BIDS)
    run = run_bids(study / "bids", study / BIDS, redo_older=True, figure=False, smoothness=1)
    assert {outcome.status for outcome in run.outcomes} == {"stale"}
    assert results(study / BIDS) == files
    assert command(*RUNS[BIDS].split(), "--redo-older", cwd=study).returncode == 0
    assert {result.model_version for result in mrseg.load(study / BIDS)} == {MODEL_VERSION}


def test_a_scan_whose_id_changes_keeps_its_result_and_has_one_row(study):
    manifest, before = study / "manifest.csv", rows(study / "cohort")
    manifest.write_text(manifest.read_text().replace("007,", "P7,"))
    run = command(*RUNS["cohort"].split(), "--json", cwd=study)
    assert json.loads(run.stdout)["counts"] == {"kept": 3, "failed": 1}
    after = rows(study / "cohort")
    assert after.keys() == before.keys() - {"007"} | {"P7"}
    assert after["P7"]["GM_ml"] == before["007"]["GM_ml"]


def test_resuming_takes_the_absolute_path_out_of_the_description(study):
    path = study / BIDS / "dataset_description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"Authors": ["Ann"]}))
    assert "file:///" in path.read_text()
    run_bids(study / "bids", study / BIDS, figure=False)
    assert "file:" not in path.read_text()
    description = json.loads(path.read_text())
    assert (description["DatasetLinks"], description["Authors"]) == ({"raw": "../.."}, ["Ann"])
