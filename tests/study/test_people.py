"""Ages, sexes, names and ids, and tables of participants."""

import json
import os
import re

import pytest
from made_up_result import made_up_record
from small_cohort import command, tree
from stand_in import read_tsv, write_numbers
from study_tables import write_bids, write_manifest

from mrseg.cohort import run_batch, run_bids, summarize
from mrseg.cohort.tables.rows import gather_rows
from mrseg.errors import InputError
from mrseg.io.results.saving import save
from mrseg.reporting.protocol import subject_of
from mrseg.study.facts import value_of


def ages(out):
    """Those that the norms are given."""
    return {row.id: subject_of(row).age for row in gather_rows(out) if row.status == "ok"}


def cells(out, column):
    return {row["id"]: row[column] for row in read_tsv(out / "volumes.tsv")}


@pytest.mark.parametrize("second", [75, 70], ids=["at each visit", "at the baseline"])
@pytest.mark.parametrize("longitudinal", [True, False])
def test_a_failed_first_visit_leaves_the_seconds_age(tmp_path, cohort, second, longitudinal):
    write_manifest(
        tmp_path, "subject|visit|date|age", "P|a|2020-01-01|70", f"P|b|2025-01-01|{second}"
    )
    (tmp_path / "0.nii").unlink()
    cohort.batch("list.tsv", "out", longitudinal=longitudinal)
    assert ages(tmp_path / "out") == {"P_b": pytest.approx(75, abs=0.01)}


def test_a_session_without_a_scan_may_be_the_one_of_the_participants_age(tmp_path, cohort):
    sessions = "session_id|acq_time\nses-1|2020-01-01\nses-2|2025-01-01"
    write_bids(
        tmp_path / "raw", "2", sessions=sessions, participants="participant_id|age\nsub-01|70"
    )
    run_bids("raw", "out", figure=False)
    assert ages(tmp_path / "out") == {"sub-01_ses-2": pytest.approx(75, abs=0.01)}


def test_the_baselines_age_at_a_visit_of_unknown_time_has_a_caveat(read):
    first, second = (scan.facts.age for scan in read("subject|visit|age", "P|pre|70", "P|post|70"))
    assert not first.caveat and "at the first visit" in second.caveat


@pytest.mark.parametrize(
    ("heading", "cell", "age"),
    [
        *(
            ("Age (years)", "61,5", 61.5),
            ("age", "045Y", 45),
            ("age", "89+", 89),
            ("Alter", "7", 7),
        ),
        *(("age_months", "18", 1.5), ("Age (in months)", "18", 1.5), ("age", "018M", 1.5)),
        *(("age", "20-25", None), ("age", "732", None), ("age", "999", None), ("age", "n/a", None)),
    ],
)
def test_ages(read, heading, cell, age):
    assert value_of(read(f"id|{heading}", f"1|{cell}")[0].facts.age) == age


@pytest.mark.parametrize(
    ("header", "rows", "years"),
    [
        ("Age (at onset)", ["40"], [None]),
        ("Age (gestational weeks)", ["30"], [None]),
        ("Age (at onset)|Age (at scan)", ["40|52"], [52]),
        ("Age (semaines)", ["52"], [52 * 7 / 365.25]),
        ("age|age_unit", ["18|months", "7|years"], [1.5, 7]),
        ("age", ["6 months", "9", "18 mo"], [0.5, None, 1.5]),
    ],
)
def test_an_age_of_something_else_or_in_an_unclear_unit_is_not_taken(read, header, rows, years):
    scans = read(f"id|{header}", *(f"{at}|{row}" for at, row in enumerate(rows)))
    assert [value_of(scan.facts.age) for scan in scans] == pytest.approx(years)
    assert None not in years or "--age-" in read.notices[0]


def test_two_ages_that_disagree_give_none_and_stop_a_run_with_norms(read):
    rows = "id|age|age_at_scan", "1|65|70.2", "2|60|60.7"
    assert [value_of(scan.facts.age) for scan in read(*rows)] == [None, 60.7]
    with pytest.raises(InputError, match=r"'age_at_scan'.*70\.2.*'age'.*65\.0.*--age-column"):
        read(*rows, norms="any.json")
    scans = read(*rows, norms="any.json", age_column="age_at_scan")
    assert [scan.facts.age.value for scan in scans] == [70.2, 60.7]


@pytest.mark.parametrize(
    ("heading", "female", "male"),
    [
        *(("Sex (M/F)", "F", "M"), ("PTGENDER", "Female", "Male"), ("M/F", "f", "m")),
        *(("Geschlecht", "weiblich", "männlich"), ("sexo", "M", "H"), ("Gender", "f", "Male")),
        ("sex (1=male, 2=female)", "2", "1"),
    ],
)
def test_sexes(read, heading, female, male):
    scans = read(f"id|{heading}", f"1|{female}", f"2|{male}")
    assert [scan.facts.sex.value for scan in scans] == ["F", "M"]


@pytest.mark.parametrize(
    ("heading", "letters", "sexes"),
    [
        *(("sexo", "VMM", "MFF"), ("geslacht", "VMM", "FMM"), ("sex", "VMM", "???")),
        *(("sex", "HMMF", "MMMF"), ("sex", "HMM", "MFF"), ("sexo", "FM", "FM")),
        *(("sex", "MM", "MM"), ("sexo", "MM", "??"), ("sex (V=female, M=male)", "VM", "FM")),
    ],
)
def test_a_letter_for_the_sex_is_read_by_its_partner_and_language(read, heading, letters, sexes):
    scans = read(f"id|{heading}", *(f"{at}|{letter}" for at, letter in enumerate(letters)))
    assert "".join(value_of(scan.facts.sex) or "?" for scan in scans) == sexes


def test_codes_for_the_sex_are_read_only_by_their_levels(read, tmp_path, cohort):
    assert read("id|sex", "1|1")[0].facts.sex is None and "neither F nor M" in read.notices[0]
    levels = {"sex": {"Levels": {"1": "female", "2": "male"}}}
    table = "participant_id|sex\nsub-01|1"
    run_bids(
        write_bids(tmp_path / "raw", "1", participants=table, participants_json=levels),
        "out",
        figure=False,
    )
    assert gather_rows(tmp_path / "out")[0].facts.sex.value == "F"


def test_a_sex_that_changes_between_visits_is_in_doubt(read):
    scans = read("subject|visit|sex", "P|a|F", "P|b|M")
    assert [("sex" in scan.facts.doubts, scan.facts.sex) for scan in scans] == [(True, None)] * 2


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("Date (dd/mm/yyyy)", "01/02/2021", "03/08/2022"),
        ("Datum (TT.MM.JJ)", "01.02.21", "03.08.22"),
        ("Datum", "14. März 2023", "12. September 2024"),
        ("date", "1er août 2023", "30 janvier 2025"),
    ],
)
def test_dates_in_other_languages_and_with_their_form_in_the_heading(read, heading, first, second):
    scans = read(f"subject|{heading}", f"P|{first}", f"P|{second}", longitudinal=True)
    assert scans[1].years == pytest.approx(1.5, abs=0.005)


@pytest.mark.parametrize("with_id", [False, True])
@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("Participant", ("Ann Dayton", "Müller, Bo")),
        ("Participant", ("Dayton", "Müller")),
        ("Proband", ("Ann Dayton", "Bo Müller")),
        ("Name", ("Dayton_Ann", "Müller_Bo")),
        ("Given", ("Ann", "Bo")),
        ("Family", ("Dayton", "MÜLLER")),
    ],
)
def test_names_reach_no_table_and_no_files_name(tmp_path, cohort, heading, names, with_id):
    groups = "White British", "Black Caribbean"
    rows = [
        f"{name}|{group}|x{at}" for at, (name, group) in enumerate(zip(names, groups, strict=True))
    ]
    write_manifest(tmp_path, f"{heading}|Ethnicity|{'id' if with_id else 'x'}", *rows)
    run = run_batch("list.tsv", "out", figure=False)
    assert [repr(heading) in notice for notice in run.notices] == [True] and not run.problems
    assert tuple(cells(tmp_path / "out", "Ethnicity").values()) == groups
    for path, data in tree(tmp_path / "out").items():
        text = path + data.decode(errors="ignore")
        assert not re.search(r"\bAnn\b|Dayton|M(ü|Ü|\\u00.c)(ller|LLER)", text), path


def test_each_ones_own_ethnicity_and_codes_under_a_persons_heading_are_kept(read):
    groups = "White British", "Black Caribbean", "South Asian", "East Asian"
    rows = [f"P{at}|{group}|F{at}|yes" for at, group in enumerate(groups)]
    scans = read("Participant|Ethnicity|Family|Proband", *rows)
    assert [(scan.id, *scan.facts.covariates.values()) for scan in scans] == [
        tuple(row.split("|")) for row in rows
    ]


def test_people_who_are_listed_by_name_still_have_visits(tmp_path, cohort):
    rows = "Ann Dayton|70.0", "Bo Li|60.5", "Ann Dayton|72.5"
    cohort.batch(write_manifest(tmp_path, "Participant|age", *rows), "out", longitudinal=True)
    assert cells(tmp_path / "out", "subject") == {"0": "0", "1": "1", "2": "0"}
    assert cohort.fits == [["0.nii", "2.nii"], ["1.nii"]]


def test_a_bare_contrast_takes_its_folders_name_and_the_results_stay_where_they_were(
    tmp_path, cohort
):
    for number, person in enumerate(["P1", "P2"]):
        (tmp_path / "raw" / person).mkdir(parents=True)
        write_numbers(tmp_path / "raw" / person, T1w=number)
        cohort.batch(f"raw/{person}/T1w.nii", "out")
    assert cells(tmp_path / "out", "sidecar") == {
        "P1_T1w": "T1w/T1w_dseg.json",
        "P2_T1w": "P2_T1w/P2_T1w_dseg.json",
    }
    assert cohort.batch("raw", "out") == {"P1_T1w": "kept", "P2_T1w": "kept"}


def test_a_blank_cell_of_the_participants_keeps_the_manifests_value(tmp_path, cohort):
    write_manifest(tmp_path, "id|age|group", "a|70|x", "b|60|y")
    (tmp_path / "p.csv").write_text("id,age,group\na,,z\nb,60,")
    run = run_batch("list.tsv", "out", participants_table="p.csv", figure=False)
    assert cells(tmp_path / "out", "group") == {"a": "z", "b": "y"}
    assert ages(tmp_path / "out") == {"a": 70, "b": 60}
    assert ["another 'group'" in notice for notice in run.notices] == [True]


def test_the_participants_age_is_held_against_the_manifests(tmp_path, cohort):
    cohort.batch(write_manifest(tmp_path, "id|age", "a|70"), "out")
    (tmp_path / "p.csv").write_text("id,age\na,57")
    summary = summarize("out", pictures=False, participants_table="p.csv")
    assert ages(tmp_path / "out") == {"a": None} and "--age-column" in summary.notices[-1]
    summarize("out", pictures=False, participants_table="p.csv", age_column="age")
    assert ages(tmp_path / "out") == {"a": 57}


@pytest.mark.parametrize("names", [("p.csv", "q.csv"), ("p.csv", "p.csv")])
def test_two_jobs_keep_each_others_participants(tmp_path, cohort, names):
    write_numbers(tmp_path, a=1, b=2)
    for scan, name, age in zip("ab", names, (70, 60), strict=True):
        (tmp_path / name).write_text(f"id,age\n{scan},{age}")
        cohort.batch(f"{scan}.nii", "out", participants_table=name)
    assert cells(tmp_path / "out", "age") == {"a": "70", "b": "60"}


def test_a_table_that_is_given_again_loses_what_was_taken_out_of_it(tmp_path, cohort):
    write_numbers(tmp_path, a=1)
    for text in "id,age,note\na,70,x", "id,age\na,71":
        (tmp_path / "p.csv").write_text(text)
        cohort.batch("a.nii", "out", participants_table="p.csv")
    assert gather_rows(tmp_path / "out")[0].facts.covariates == {"age": "71"}


def test_a_report_of_single_results_counts_every_scan(tmp_path, monkeypatch):
    out = tmp_path / "out"
    for name, folder in {"P1": out, "P2": tmp_path / "elsewhere", "P3": out, "P4": out}.items():
        save(made_up_record(name), folder / name)
    (out / "P2").symlink_to(tmp_path / "elsewhere/P2")
    (out / "P4/P4_dseg.nii.gz").unlink()
    (out / "P6").symlink_to(tmp_path / "unmounted")
    (tmp_path / "p.csv").write_text("id,age\n" + "\n".join(f"P{n},7{n}" for n in range(1, 7)))
    scandir = os.scandir

    def refuse_one(path="."):  # root may read any folder
        if str(path).endswith("P3"):
            raise PermissionError(13, "Permission denied", str(path))
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refuse_one)
    summarize(out, pictures=False, participants_table=tmp_path / "p.csv")
    assert " ".join(cells(out, "status").values()) == "ok ok failed stale missing failed"
    assert list(cells(out, "age").values()) == [f"7{n}" for n in range(1, 7)]
    methods = (out / "methods.md").read_text("utf-8")
    assert "2 gave a result, 2 failed and 1 had no up-to-date result" in methods
    assert "A further 1 participant" in methods


def test_the_methods_do_not_say_that_none_failed_where_a_result_is_missing(tmp_path):
    save(made_up_record("P1"), tmp_path / "out")
    (tmp_path / "p.csv").write_text("id,age\nP1,70\nP2,71")
    summary = summarize(tmp_path / "out", pictures=False, participants_table=tmp_path / "p.csv")
    assert summary.counts == {"ok": 1, "missing": 1}
    assert "none failed" not in (tmp_path / "out/methods.md").read_text("utf-8")


def test_what_was_read_is_said_before_any_fit_and_a_dry_run_stops_there(tmp_path, cohort):
    rows = "P|2020-01-01|840|F|x|Ann Dayton", "P|2022-01-01|864|F|x|Ann Dayton"
    write_manifest(tmp_path, "subject|date|age_months|sex|group|name", *rows)
    dry = command("batch", "list.tsv", "-o", "out", "--longitudinal", "--dry-run")
    assert dry.returncode == 0 and "'name'" in dry.stderr and not (tmp_path / "out").exists()
    assert dry.stdout.splitlines() == [
        "Read 2 scan(s) of 1 person(s).",
        "  Time since the first visit: 2.00 years, from the column 'date' of list.tsv (dates)",
        "  Age: 70.00 to 72.00 years, from the column 'age_months' of list.tsv (months)",
        "  Sex: 2 F, from the column 'sex' of list.tsv",
        "  Columns copied into the tables: 'age_months', 'sex', 'group'",
        "  Order of visits, by the column 'date' of list.tsv: P_visit-1, P_visit-2",
    ]
    said = []
    cohort.batch(
        "list.tsv", "out", longitudinal=True, announce=lambda line: cohort.fits or said.append(line)
    )
    assert said == dry.stdout.splitlines()
    as_json = command("batch", "list.tsv", "-o", "out", "--longitudinal", "--dry-run", "--json")
    assert json.loads(as_json.stdout)["overview"] == said
