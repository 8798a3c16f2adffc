"""A cohort whose unit of work is a person. The fit itself is a stand-in, but in the last tests."""

import json
import shutil
from pathlib import Path

import pytest
from dicom_writer import coarse_brain, write_series
from small_cohort import command, times, tree
from stand_in import Killed, StandIn, read_tsv, write_numbers
from typer.testing import CliRunner

from mrseg.cli import build_app
from mrseg.cohort import run_batch, run_bids, summarize
from mrseg.errors import InputError, OutputError

NORMS = Path(__file__).parents[1] / "promises/release-3-study/norms.json"
VISITS = """subject,visit,date,image,mask
P,b,2024-01-01,p2.nii,
P,a,2020-01-01,p1.nii,
Q,a,2020-01-01,q1.nii,
Q,b,2021-01-01,q2.nii,
R,a,2020-01-01,r1.nii,
"""


@pytest.fixture
def cohort(monkeypatch, tmp_path):
    cohort = StandIn(monkeypatch)
    write_numbers(tmp_path, p1=1000, p2=960, p3=900, q1=500, q2=501, r1=700, m=3, stranger=5)
    monkeypatch.chdir(tmp_path)

    def run(text=VISITS, **options):
        (tmp_path / "m.csv").write_text(text)
        return cohort.batch("m.csv", "out", **{"longitudinal": True} | options)

    cohort.run = run
    return cohort


def brain(out):
    rows = [row for row in read_tsv(out / "change.tsv") if row["region"] == "brain"]
    numbers = "percent", "percent_per_year"
    return [
        (row["earlier_id"], row["id"], *(row[key] and round(float(row[key]), 2) for key in numbers))
        for row in rows
    ]


def longitudinal(*arguments):
    arguments = "longitudinal", *arguments, "-o", "out", "--no-figure"
    return CliRunner().invoke(build_app("longitudinal"), arguments, catch_exceptions=False)


def test_each_person_is_fitted_in_order_of_time_and_one_visit_alone(tmp_path, cohort):
    assert set(cohort.run().values()) == {"segmented"}
    assert cohort.fits == [["p1.nii", "p2.nii"], ["q1.nii", "q2.nii"], ["r1.nii"]]
    out = tmp_path / "out"
    assert brain(out) == [("P_a", "P_b", -4, -1), ("Q_a", "Q_b", 0.2, 0.2)]
    assert list(json.loads((out / "change.json").read_text())) == list(
        read_tsv(out / "change.tsv")[0]
    )
    assert not [
        name for name, data in tree(out).items() if b"2020-01" in data or b"2024-01" in data
    ]

    written = (out / "change.tsv").read_bytes()
    (out / "change.tsv").unlink()
    summarize(out, pictures=False)
    assert (out / "change.tsv").read_bytes() == written
    shutil.rmtree(out / ".mrseg")
    summarize(out, pictures=False)
    assert brain(out) == [("P_a", "P_b", -4, -1), ("Q_a", "Q_b", 0.2, 0.2)]


def test_a_further_visit_makes_only_that_person_stale(tmp_path, cohort):
    cohort.run()
    before, more = times(tmp_path / "out", "[QR]*/*"), VISITS + "P,c,2028-01-01,p3.nii,\n"
    assert [key for key, status in cohort.run(more).items() if status != "kept"] == [
        "P_a",
        "P_b",
        "P_c",
    ]
    assert len(cohort.fits) == 3 and len(brain(tmp_path / "out")) == 1
    cohort.run(more, overwrite=True)
    assert cohort.fits[3:] == [["p1.nii", "p2.nii", "p3.nii"]]
    assert times(tmp_path / "out", "[QR]*/*") == before
    assert brain(tmp_path / "out")[1:3] == [
        ("P_b", "P_c", -6.25, -1.56),
        ("P_a", "P_c", -10, -1.25),
    ]


def test_a_corrected_date_changes_the_rate_and_redoes_nothing(tmp_path, cohort):
    cohort.run()
    assert set(cohort.run(VISITS.replace("2024", "2028")).values()) == {"kept"}
    assert brain(tmp_path / "out")[0] == ("P_a", "P_b", -4, -0.5)


@pytest.mark.parametrize("kept", [1, 2])
def test_a_visit_that_is_taken_off_the_manifest_is_in_no_fit_and_no_change(tmp_path, cohort, kept):
    rows = [f"P_{n},P,202{n}-01-01,p{n}.nii" for n in (1, 2, 3)]
    cohort.run("\n".join(["id,subject,date,image", *rows]))
    cohort.run("\n".join(["id,subject,date,image", *rows[:kept]]), overwrite=True)
    assert cohort.fits[-1] == ["p1.nii", "p2.nii"][:kept]
    table = read_tsv(tmp_path / "out/volumes.tsv")
    assert [row["status"] for row in table] == ["ok"] * kept + ["stale"] * (3 - kept)
    changes = tmp_path / "out/change.tsv"
    assert (
        {row["id"] for row in read_tsv(changes)} == {"P_2"} if kept == 2 else not changes.exists()
    )


def test_the_dictionary_of_change_claims_no_more_than_was_measured(tmp_path, cohort):
    cohort.run()
    about = json.loads((tmp_path / "out/change.json").read_text())["beyond_rescan"]["Description"]
    assert "two people" in about and "19" not in about


def test_a_kill_between_visits_mixes_no_fits_and_is_resumed(tmp_path, cohort):
    cohort.run()
    masked = VISITS.replace("p1.nii,", "p1.nii,m.nii")
    cohort.kill_after(2)
    with pytest.raises(Killed):
        cohort.run(masked, overwrite=True)
    summarize(tmp_path / "out", pictures=False)
    assert [row[1] for row in brain(tmp_path / "out")] == ["Q_b"]
    assert list(cohort.run(masked).values())[:2] == ["kept", "stale"]
    assert list(cohort.run(masked, overwrite=True).values())[:2] == ["kept", "segmented"]
    assert len(brain(tmp_path / "out")) == 2


def test_results_fitted_alone_and_together_are_not_taken_for_each_other(tmp_path, cohort):
    cohort.run()
    assert list(cohort.run(longitudinal=False).values()) == ["stale"] * 4 + ["kept"]
    assert not (tmp_path / "out" / "change.tsv").exists()
    cohort.run(longitudinal=False, overwrite=True)
    assert list(cohort.run().values()) == ["stale"] * 4 + ["kept"]


def test_a_bad_visit_or_person_stops_no_other(cohort):
    text = VISITS.replace("q2", "stranger") + "P,c,2028-01-01,absent.nii,\n"
    assert [key for key, status in cohort.run(text).items() if status == "failed"] == [
        "P_c",
        "Q_a",
        "Q_b",
    ]
    assert cohort.run(text, same_person=True)["Q_b"] == "segmented"


def test_a_subject_that_is_spelt_two_ways_gets_a_notice(tmp_path, cohort):
    (tmp_path / "m.csv").write_text(VISITS.replace("P,a", "p,a"))
    run = run_batch("m.csv", "out", longitudinal=True, figure=False)
    assert any("P and p count as two people" in notice for notice in run.notices)


def test_refusals(tmp_path, cohort):
    with pytest.raises(InputError, match="Nothing says whose scan"):
        run_batch(["p1.nii", "p2.nii"], "out", longitudinal=True)
    with pytest.raises(InputError, match="without --longitudinal"):
        run_batch(["p1.nii"], "out", same_person=True)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "change.tsv").write_text("my own")
    with pytest.raises(OutputError, match=r"change\.tsv would be replaced"):
        cohort.run()
    assert not cohort.fits


def test_bids_sessions_without_times_are_ordered_by_their_labels(tmp_path, cohort):
    names = "1_ses-post", "1_ses-pre", "2_ses-10", "2_ses-2", "3_ses-a", "3_ses-b"
    for number, name in enumerate(names, 1):
        folder = tmp_path / "raw" / f"sub-{name.replace('_', '/')}" / "anat"
        folder.mkdir(parents=True)
        write_numbers(folder, **{f"sub-{name}_T1w": number})
        if number > 4:
            day = {"AcquisitionDateTime": f"{2024 - 4 * number}-01-01T09:00:00"}
            (folder / f"sub-{name}_T1w.json").write_text(json.dumps(day))
    run = run_bids("raw", "out", longitudinal=True, figure=False)
    assert brain(tmp_path / "out") == [
        ("sub-1_ses-pre", "sub-1_ses-post", -50, ""),
        ("sub-2_ses-2", "sub-2_ses-10", -25, ""),
        ("sub-3_ses-b", "sub-3_ses-a", -16.67, -4.17),
    ]
    assert "For 2 person(s) the time" in run.notices[0]


@pytest.mark.parametrize("years", [["--years", "2"], ["--years", "70.5,72.5"]])
def test_the_command_leads_with_the_brain(tmp_path, cohort, years):
    first = longitudinal("p1.nii", "p2.nii", *years, "--age", "60").stdout.splitlines()[0]
    assert first.startswith("Brain -4.00% (-40.0 mL) in 2.00 years, or -2.00% a year")
    table = read_tsv(tmp_path / "out" / "volumes.tsv")
    assert [(row["id"], row["age"]) for row in table] == [("p1", "60"), ("p2", "62")]
    (interval,) = json.loads(longitudinal("p1.nii", "p2.nii", *years, "--json").stdout)["intervals"]
    assert interval["changes"][0]["percent_per_year"] == pytest.approx(-2)
    assert len(cohort.fits) == 1


def test_the_command_takes_channels_either_way_and_one_scan_twice(tmp_path, cohort):
    assert "no rate" in longitudinal("p1.nii,q1.nii", "p1.nii,q2.nii").stderr
    again = longitudinal("p1.nii", "p1.nii", "--channel", "q1.nii", "--channel", "q2.nii")
    assert again.exit_code == 0 and len(cohort.fits) == 1
    assert [row[2:] for row in brain(tmp_path / "out")] == [(0, "")]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("p1.nii", "two visits or more"),
        ("p1.nii p2.ni", "does not exist"),
        ("p1.nii p2.nii --mask m.nii", "2 visits but 1 of --mask"),
        ("p1.nii p2.nii --years 1,5", "one number or two"),
        ("p1.nii p2.nii p3.nii --years 1", "takes 2 number"),
        ("p1.nii p2.nii --years=-1", "backwards"),
        (f"p1.nii p2.nii --norms {NORMS} --age 70 --sex F", "the time between"),
    ],
)
def test_the_command_refuses_before_it_writes(tmp_path, cohort, arguments, cause):
    with pytest.raises(InputError, match=cause):
        longitudinal(*arguments.split())
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_dicom_gives_the_time_and_no_output_its_date(tmp_path):
    for name, day in ("first", "20120304"), ("second", "20160304"):
        write_series(tmp_path / name, coarse_brain(), StudyDate=day)
    refused = command("longitudinal", "second", "first", "-o", "out", cwd=tmp_path)
    assert refused.returncode == 1 and "not in order" in refused.stderr
    done = command("longitudinal", "first", "second", "-o", "out", cwd=tmp_path)
    assert done.returncode == 0 and " in 4.00 years" in done.stdout.splitlines()[0], done.stderr
    assert brain(tmp_path / "out") == [("first", "second", 0, 0)]
    for data in tree(tmp_path / "out").values():
        assert b"20120304" not in data and b"2012-03-04" not in data


@pytest.mark.slow
def test_a_person_is_one_task_on_dask(tmp_path):
    distributed = pytest.importorskip("distributed")
    for name in "ab":
        coarse_brain().to_filename(tmp_path / f"{name}.nii")
    (tmp_path / "m.csv").write_text("subject,age,image\nP,70.5,a.nii\nP,72,b.nii\n")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(processes=False, **options) as client:
        run = run_batch(
            tmp_path / "m.csv", tmp_path / "out", longitudinal=True, client=client, figure=False
        )
    assert [outcome.status for outcome in run.outcomes] == ["segmented"] * 2
    assert brain(tmp_path / "out") == [("P_visit-1", "P_visit-2", 0, 0)]
