import json

import pytest
from small_cohort import times, tree, write_scan
from stand_in import StandIn, write_numbers

from mrseg.cohort import run_batch
from mrseg.cohort.finding.bids_layout import find_bids_scans
from mrseg.cohort.tables.rows import gather_rows
from mrseg.errors import InputError
from mrseg.study.bids import bids_listings
from mrseg.study.facts import value_of
from mrseg.study.options import TableOptions
from mrseg.study.read import read_study


def in_short(facts):
    return facts.subject, facts.session, value_of(facts.years), facts.covariates


def read_bids(root, participants, notices):
    found = [(s.listing, s.image) for s in find_bids_scans(root, participants, "T1w").scans]
    study = read_study(bids_listings(root, found, None, notices), TableOptions())
    notices += study.notices
    return study.scans[: len(found)]


def test_other_columns_are_kept_as_written(read):
    first, second = read("id|Subject|visit|Age (y)|drug", "a|007|bl|70.50|none", "b|007|m12|n/a|X")
    assert in_short(first.facts) == ("007", "bl", None, {"Age (y)": "70.50", "drug": "none"})
    assert (second.id, second.facts.covariates) == ("b", {"Age (y)": "", "drug": "X"})
    assert read.notices == []


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *((heading, "Lee") for heading in ("name", "Last Name", "PatientName", "surname")),
        *((heading, "Lee") for heading in ("Vorname", "Prénom", "initials", "patient")),
        *((heading, "1950") for heading in ("DOB", "birth_year", "Date of birth", "Geburtsdatum")),
        *(
            (heading, "x1")
            for heading in ("Address 1", "ZIP", "postcode", "E-mail", "phone", "MRN")
        ),
        *(("EXAMDATE", "45050"), ("onset", "2023-05-04"), ("x", "4 May 2023"), ("x", "20230504")),
        *(("note", "again on 5/4/23"), ("x", "2023-05-04T10:00:00"), ("x", "04.05.2023")),
        *(("enrolled", "Mar 2020"), ("DOS", "03/2020"), ("Emergency contact", "x1")),
        *(("x", "LEE^ANN"), ("x", "ann@example.org"), ("x", "12 High Street")),
    ],
)
def test_a_column_that_identifies_is_left_out(read, heading, cell):
    (scan,) = read(f"id|sex|{heading}", f"1|F|{cell}")
    assert scan.facts.covariates == {"sex": "F"}
    assert [
        repr(heading) in notice and cell not in notice.split(":")[1] for notice in read.notices
    ] == [True]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *(
            ("site_name", "Leeds"),
            ("birth weight", "3200"),
            ("sex at birth", "F"),
            ("ethnicity", "x"),
        ),
        *(("Contact sport", "yes"), ("Update", "2"), ("onset_year", "2011")),
        *(("candidate", "yes"), ("software", "7.3.2"), ("BP", "120/80"), ("patient", "yes")),
        *(
            ("diagnosis", "Mild Dementia"),
            ("icv", "1450000"),
            ("APOE", "3/4"),
            ("scanner", "Prisma"),
        ),
    ],
)
def test_a_harmless_column_is_kept(read, heading, cell):
    assert read(f"id|{heading}", f"1|{cell}")[0].facts.covariates == {heading: cell}


@pytest.mark.parametrize(
    ("cells", "kept", "notices"),
    [
        ("70,25 1,500 81", "70.25 1.500 81", 0),
        ("1,250 1,500 81", "1,250 1,500 81", 0),
        ("\uff17\uff10 #DIV/0! \u22121", "70  -1", 0),
        ("70 71? 81", "70 71? 81", 1),
        ("e\u0301 \u00e9 a,b", "\u00e9 \u00e9 a,b", 0),
    ],
)
def test_cells_as_spreadsheets_save_them(read, cells, kept, notices):
    scans = read("id|x", *(f"{at}|{cell}" for at, cell in enumerate(cells.split())))
    assert " ".join(scan.facts.covariates["x"] for scan in scans) == kept
    assert len(read.notices) == notices


def test_full_names_are_told_from_groups_by_being_each_ones_own(read):
    names = "Ann Lee", "Bo Li", "Zoë O'Neil", "Day, Di", "Ed Fox", "Flo Ray"
    rows = [f"{at}|{name}|Group {'AB'[at % 2]}" for at, name in enumerate(names)]
    assert list(read("id|x|y", *rows)[0].facts.covariates) == ["y"]


@pytest.mark.parametrize(
    ("heading", "later", "first"),
    [
        ("date", "2022-07-16", "2021-01-15"),
        ("Scan date", "16/07/2022", "15/01/2021"),
        ("EXAMDATE", "7/16/22", "1/15/21"),
        ("date", "16-Jul-22", "Jan 15, 2021"),
        ("StudyDate", "20220716", "20210115"),
        ("date", "44758", "44211"),
        ("visit", "2022-07-16", "2021-01-15"),
        ("age", "71,75", "70,25"),
        ("age", "7.175E+01", "7.025E+01"),
        ("months since baseline", "18", "0"),
    ],
)
def test_time_between_visits(read, heading, later, first):
    scans = read(f"subject|{heading}", f"P|{later}", f"P|{first}", longitudinal=True)
    assert [scan.years for scan in scans] == [pytest.approx(1.5, abs=0.003), 0]
    assert [scan.id for scan in scans] == ["P_visit-2", "P_visit-1"]


def test_dates_that_read_two_ways_are_not_guessed(read):
    rows = "subject|visit|date", "P|a|01/02/2021", "P|b|03/04/2022"
    assert [scan.years for scan in read(*rows)] == [None, None]
    with pytest.raises(InputError, match=r"'date'.*day or the month first"):
        read(*rows, longitudinal=True)


def test_an_age_at_the_baseline_is_no_time(read):
    scans = read("subject|age", "P|70", "P|70", "Q|60", "Q|62", longitudinal=True)
    assert [scan.years for scan in scans] == [None, None, 0, 2]
    assert ["whole years" in notice for notice in read.notices] == [True, False]
    assert "For 1 person(s) the time" in read.notices[1]


def test_bids_tables(tmp_path):
    for name in "sub-1/ses-a", "sub-1/ses-b", "sub-2/ses-a", "sub-2/ses-b", "sub-3":
        (tmp_path / name / "anat").mkdir(parents=True)
        (tmp_path / name / "anat" / f"{name.replace('/', '_')}_T1w.nii").touch()
    tables = {
        "participants.tsv": "participant_id|age|name\nsub-1|70|Lee\n2|n/a|Li",
        "sub-1/sub-1_sessions.tsv": "session_id|Age\nses-a|70.5\nses-b|72.75",
        "sub-2/ses-a/sub-2_ses-a_scans.tsv": "filename|acq_time\nsub-2_ses-a_T1w.nii|1904-01-01",
        "sub-2/ses-b/sub-2_ses-b_scans.tsv": "filename|acq_time\n"
        "anat/sub-2_ses-b_T1w.nii|1908-01-01",
        "sub-3/sub-3_sessions.tsv": "",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text.replace("|", "\t"))
    notices = []
    assert list(map(in_short, read_bids(tmp_path, None, notices))) == [
        ("sub-1", "ses-a", 0, {"age": "70.5"}),
        ("sub-1", "ses-b", 2.25, {"age": "72.75"}),
        ("sub-2", "ses-a", 0, {"age": ""}),
        ("sub-2", "ses-b", 4, {"age": ""}),
        ("sub-3", "", None, {}),
    ]
    for notice, cause in zip(notices, ["is empty", "no row for sub-3", "'name'"], strict=True):
        assert cause in notice


def test_one_participants_job_judges_a_column_by_all_its_rows(tmp_path):
    (tmp_path / "sub-0" / "anat").mkdir(parents=True)
    (tmp_path / "sub-0" / "anat" / "sub-0_T1w.nii").touch()
    rows = [f"sub-{at}\t{name} Lee\tF" for at, name in enumerate(["Ann", "Bo", "Di", "Ed"])]
    (tmp_path / "participants.tsv").write_text("\n".join(["participant_id\tx\tsex", *rows]))
    (facts,) = read_bids(tmp_path, ["sub-0"], [])
    assert facts.covariates == {"sex": "F"}


def test_covariates_reach_the_rows_and_make_nothing_stale(tmp_path):
    write_scan(tmp_path / "a.nii", 0)
    manifest, out = tmp_path / "list.csv", tmp_path / "out"
    text = "subject,name,date,age,image\nP,Ann Lee,2023-05-04,70,a.nii\nQ,Bo Li,2023-05-04,3,no.nii"
    manifest.write_text(text)
    run_batch(manifest, out, model="plain", figure=False)
    before = times(out, "P/*")
    manifest.write_text(text.replace(",70,", ",71,"))
    assert run_batch(manifest, out, model="plain", figure=False).outcomes[0].status == "kept"
    assert times(out, "P/*") == before
    good, failed = gather_rows(out)
    assert (good.subject, good.facts.covariates, failed.facts.covariates) == (
        "P",
        {"age": "71"},
        {"age": "3"},
    )
    stored = json.loads(good.sidecar.read_text())["volumes_ml"]
    assert [each.value for each in good.measures[:3]] == list(stored.values())
    assert not failed.measures
    assert not [
        name for name, data in tree(out).items() if b"Ann Lee" in data or b"2023-05" in data
    ]


def test_a_table_of_participants_is_joined_by_id_or_folder(tmp_path, monkeypatch):
    names = "P1/T1", "P10/T1", "site/p2/T1", "P3/T1", "other/sub-04_ses-a_T1w", "other/9/T1"
    for number, name in enumerate(names):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        write_numbers(tmp_path / "in", **{name: number})
    table = tmp_path / "people.csv"
    table.write_text("Subject;name;age\nP1;Lee;21\nP10;Li;30\nP2;Day;22\n04;Fox;24\n9;Ray;29")
    StandIn(monkeypatch)
    run = run_batch(tmp_path / "in", tmp_path / "out", participants_table=table, figure=False)
    assert "'name'" in run.notices[0] and "2 result(s), such as P3_T1" in run.notices[-1]
    table.unlink()
    rows = gather_rows(tmp_path / "out")
    assert {row.subject: row.facts.covariates["age"] for row in rows if row.facts.covariates} == {
        "P1": "21",
        "P10": "30",
        "P2": "22",
        "sub-04": "24",
    }


def test_a_table_of_twelve_thousand_columns(read):
    numbers = range(12_000)
    (scan,) = read(
        "|".join(["id", *(f"gene_{n}" for n in numbers)]), "|".join(["a", *map(str, numbers)])
    )
    assert list(scan.facts.covariates.values()) == list(map(str, numbers))


def test_a_group_that_is_spelt_two_ways_gets_a_notice(read):
    scans = read("id|group|sex", "a|control|F", "b|patient|M", "c|Control|f", "d|control|M")
    assert scans[2].facts.covariates == {"group": "Control", "sex": "f"}
    group, sex = read.notices
    assert "'group'" in group and "both 'control' and 'Control'" in group
    assert "'sex'" in sex and "both 'F' and 'f'" in sex
