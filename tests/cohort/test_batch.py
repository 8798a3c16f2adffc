import json
import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from small_cohort import MRSEG, command, command_in_subprocess, times, write_scan

import mrseg
from mrseg.cohort import run_batch, summarize
from mrseg.reporting.report.build import has_preview

QUICK = {"model": "plain", "figure": False}
QUICK_FLAGS = ["--model", "plain", "--no-figure"]


def statuses(run):
    return [outcome.status for outcome in run.outcomes]


def table(folder):
    return pd.read_csv(folder / "volumes.tsv", sep="\t", dtype={"id": str}).set_index("id")


@pytest.fixture
def scans(tmp_path):
    return [write_scan(tmp_path / "in" / f"{name}.nii.gz", n) for n, name in enumerate("ab")]


def test_a_manifests_row_gives_what_segment_gives(tmp_path, scans):
    image = nib.load(scans[0])
    lesion = np.zeros(image.shape, "u1")
    lesion[20:23, 25:28, 22:25] = 1
    nib.save(nib.Nifti1Image(lesion, image.affine), tmp_path / "lesion.nii")
    (tmp_path / "list.csv").write_text(
        "ID;Image;Channels;Exclude\n007;in/a.nii.gz;in/b.nii.gz;lesion.nii"
    )
    out = tmp_path / "out"
    ran = command("batch", tmp_path / "list.csv", "-o", out, "--no-atlas", "--save-bias", "--json")
    assert ran.returncode == 0, ran.stderr
    assert "Traceback" not in ran.stderr
    assert [(s["id"], s["status"]) for s in json.loads(ran.stdout)["scans"]] == [
        ("007", "segmented")
    ]

    alone = mrseg.segment(
        scans[0], channels=[scans[1]], exclude=tmp_path / "lesion.nii", atlas=False
    )
    (stored,) = mrseg.load(out)
    assert np.array_equal(stored.labels.dataobj, alone.labels.dataobj)
    assert len(stored.bias) == 2
    assert table(out).GM_ml["007"] == pytest.approx(alone.volumes["GM"])
    assert table(out).excluded_ml["007"] == pytest.approx(27 * 0.064)
    assert (out / "007" / "007_overlay.png").exists()
    assert has_preview(out, "007")


def test_a_changed_input_is_stale_until_it_is_overwritten(tmp_path, scans):
    out = tmp_path / "in" / "out"
    assert statuses(run_batch(tmp_path / "in", out, **QUICK)) == ["segmented"] * 2
    before, volumes = times(out, "[ab]/*"), table(out).GM_ml
    scans[0].touch()
    write_scan(scans[1], 99)

    ran = command("batch", tmp_path / "in", "-o", out, *QUICK_FLAGS)
    assert ran.returncode == 1
    assert "b.nii.gz has changed" in ran.stderr
    assert times(out, "[ab]/*") == before
    assert summarize(out, pictures=False).counts == {"ok": 1, "stale": 1}
    assert table(out).GM_ml.isna().tolist() == [False, True]

    assert statuses(run_batch(scans, out, overwrite=True, **QUICK)) == ["kept", "segmented"]
    assert (table(out).GM_ml == volumes).tolist() == [True, False]
    assert set(table(out).status) == {"ok"}


def test_other_settings_companions_and_damage_are_stale_too(tmp_path, scans):
    out = tmp_path / "out"

    def reason(**changes):
        return run_batch(scans[0], out, **QUICK | changes).outcomes[0].reason

    assert reason() == ""
    assert "k was 3 and is now 2" in reason(k=2)
    assert "channel no. 2" in reason(channels=[scans[1]])
    assert reason(max_voxels=10**7) == ""
    assert table(out).status["a"] == "ok"
    (out / "a" / "a_dseg.nii.gz").unlink()
    assert "a_dseg.nii.gz is missing" in reason()
    (out / "a" / "a_dseg.json").write_text("{")
    assert "damaged" in reason()
    assert reason(overwrite=True) == ""


def test_priors_and_both_files_of_a_pair_count_as_inputs(tmp_path, scans):
    image = nib.load(scans[0])
    data = image.get_fdata(dtype="f4")
    nib.save(nib.Nifti1Pair(data, image.affine), tmp_path / "pair.hdr")
    priors = {"dark": tmp_path / "dark.nii", "bright": tmp_path / "bright.nii"}
    bright = np.where(data > np.median(data[data > 0]), 0.8, 0.2)
    for path, prior in zip(priors.values(), (1 - bright, bright), strict=True):
        nib.save(nib.Nifti1Image(prior, image.affine), path)

    def run(priors):
        return run_batch(tmp_path / "pair.hdr", tmp_path / "out", priors=priors, figure=False)

    assert statuses(run(priors)) + statuses(run(priors)) == ["segmented", "kept"]
    assert "order of the priors" in run(dict(reversed(priors.items()))).outcomes[0].reason
    (tmp_path / "pair.img").write_bytes((2 * data).tobytes("F"))
    assert "pair.hdr has changed" in run(priors).outcomes[0].reason


@pytest.mark.unshared
def test_a_moved_study_is_not_redone(tmp_path, scans):
    run_batch(tmp_path / "in", tmp_path / "out", **QUICK)
    shutil.move(tmp_path / "in", tmp_path / "in2")
    shutil.move(tmp_path / "out", tmp_path / "out2")
    assert statuses(run_batch(tmp_path / "in2", tmp_path / "out2", **QUICK)) == ["kept"] * 2
    assert len(table(tmp_path / "out2")) == 2


def test_a_failure_stays_listed_until_it_is_mended_or_withdrawn(tmp_path, scans):
    out, manifest = tmp_path / "out", tmp_path / "list.tsv"
    manifest.write_text("id\timage\n../up\tin/a.nii.gz\n[red]x\tin/c.nii\n=3\tin/d.nii\n")
    ran = command("batch", manifest, "-o", out, *QUICK_FLAGS)
    assert ran.returncode == 1
    assert "[red]x: " in ran.stderr and "Traceback" not in ran.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"in", "out", "list.tsv"}

    run_batch(scans[1], out, **QUICK)
    assert "d.nii" in command("report", out, "--no-figure").stderr
    assert table(out).status.to_dict() == {
        "../up": "ok",
        "'=3": "failed",
        "[red]x": "failed",
        "b": "ok",
    }

    write_scan(tmp_path / "in" / "c.nii", 5)
    manifest.write_text("id\timage\n[red]x\tin/c.nii\n")
    run_batch(manifest, out, **QUICK)
    assert table(out).status.to_dict() == {"../up": "ok", "[red]x": "ok", "b": "ok"}


def test_a_report_of_several_batches_has_their_failures(tmp_path, scans):
    run_batch(scans[0], tmp_path / "all" / "site1", **QUICK)
    run_batch(tmp_path / "gone.nii", tmp_path / "all" / "site2", **QUICK)
    summarize(tmp_path / "all", pictures=False)
    assert table(tmp_path / "all").status.to_dict() == {"site1/a": "ok", "site2/gone": "failed"}


def test_accents_in_an_ascii_locale(tmp_path):
    write_scan(tmp_path / "é.nii", 0)
    (tmp_path / "list.csv").write_bytes("id,image\nZoë,é.nii\nÜ,ü.nii\n".encode())
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command_in_subprocess(
        "batch", tmp_path / "list.csv", "-o", tmp_path / "out", *QUICK_FLAGS, env=ascii_only
    )
    assert table(tmp_path / "out").status.to_dict() == {"Zoë": "ok", "Ü": "failed"}


@pytest.mark.slow
def test_jobs_of_an_array_share_a_folder(tmp_path):
    images = [write_scan(tmp_path / str(n) / "T1w.nii.gz", n) for n in range(3)]
    out = tmp_path / "out"
    jobs = [
        subprocess.Popen([*MRSEG, "batch", image, "-o", out, *QUICK_FLAGS])
        for image in (*images, images[0])
    ]
    assert [job.wait() for job in jobs] == [0] * 4
    assert sorted(table(out).image) == list(map(str, images))
    assert table(out).GM_ml.nunique() == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"jobs": 0}, "jobs"), ({"k": 0}, "k must"), ({"mask": "none.nii"}, "none.nii")],
)
def test_a_bad_option_stops_the_run_before_it_writes(tmp_path, scans, options, message):
    with pytest.raises(mrseg.InputError, match=message):
        run_batch(scans, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
