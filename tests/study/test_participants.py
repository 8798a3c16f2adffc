"""A row of a table of participants goes with its own person's scans, and with no others."""

import pytest
from small_cohort import command
from stand_in import read_tsv
from study_tables import write_manifest

from mrseg.cohort import run_batch, summarize
from mrseg.cohort.tables.rows import gather_rows


@pytest.fixture
def join(tmp_path, cohort):
    def join(manifest, table, **options):
        """Return the MMSE of each of the manifest's rows. Spaces part the lines of both tables."""
        write_manifest(tmp_path, *manifest.split())
        (tmp_path / "p.csv").write_text("\n".join(table.split()))
        run = run_batch("list.tsv", "out", participants_table="p.csv", figure=False, **options)
        join.notices = " ".join(run.notices)
        rows = sorted(read_tsv(tmp_path / "out/volumes.tsv"), key=lambda row: row["image"])
        return [row.get("MMSE", "") for row in rows]

    return join


@pytest.mark.parametrize(
    ("manifest", "table", "scores"),
    [
        ("id|subject 1|2 2|1", "subject,MMSE 1,30 2,20", ["20", "30"]),
        ("id|subject 1|2 2|1", "id,MMSE 1,30 2,20", ["30", "20"]),
        ("id|subject 1|7 2|2", "subject,MMSE 1,30 2,20", ["", "20"]),
        ("id|subject 1|2 3|1", "id,MMSE 1,30", ["30", ""]),
        ("id|subject a|P b|P", "id,MMSE P,30", ["30", "30"]),
        ("subject|session P|bl P|m12", "subject,MMSE P,30", ["30", "30"]),
        ("subject|session P|bl P|m12", "subject,session,MMSE P,m12,26 Q,bl,30", ["", "26"]),
        ("subject|session P|m12 Q|bl", "subject,session,MMSE P,bl,26 Q,bl,30", ["", "30"]),
        ("subject|session P|m12", "subject,session,MMSE P,bl,30 P,m12,26", ["26"]),
        ("id|subject|visit x|P|bl y|P|m12", "subject,visit,MMSE P,m12,26 P,bl,30", ["30", "26"]),
        ("id P_bl P_m12 Q", "subject,session,MMSE P,m12,26 Q,bl,30", ["", "26", "30"]),
        ("id|session a|bl", "id,session,MMSE a,baseline,30", ["30"]),
    ],
)
def test_who_gets_which_row(join, manifest, table, scores):
    assert join(manifest, table) == scores


def test_the_age_at_a_later_session_is_counted_back_to_the_first(join, tmp_path):
    manifest = "subject|session|date P|bl|2020-01-01 P|m12|2021-01-01"
    join(manifest, "subject,session,age P,m12,71", longitudinal=True)
    ages = [row.facts.age.value for row in gather_rows(tmp_path / "out")]
    assert ages == pytest.approx([70, 71], abs=0.01)


def test_a_table_of_people_and_one_of_sessions_both_count(join, tmp_path):
    join("subject|session P|bl P|m12", "subject,session,MMSE P,bl,30 P,m12,26")
    (tmp_path / "q.csv").write_text("subject,group\nP,patient")
    summarize("out", pictures=False, participants_table="q.csv")
    assert [row.facts.covariates for row in gather_rows(tmp_path / "out")] == [
        {"MMSE": score, "group": "patient"} for score in ("30", "26")
    ]


def test_a_scan_without_a_row_is_named_though_it_has_covariates(join):
    join("id|group a|x b|y", "id,MMSE a,30")
    assert "no row for 1 scan(s), such as b" in join.notices


def test_a_dry_run_shows_doubts_and_rows_without_a_scan(tmp_path, cohort):
    write_manifest(tmp_path, "subject|sex", "P|F", "P|M")
    (tmp_path / "p.csv").write_text("subject,age\nQ,70")
    flags = "--longitudinal", "--dry-run", "--participants", "p.csv"
    dry = command("batch", "list.tsv", "-o", "out", *flags, check=True)
    assert (
        "has both F and M" in dry.stderr and "1 row(s) of participants go with none" in dry.stderr
    )
    assert "Order of visits, by the order of the rows" in dry.stdout
