"""The order of visits and the time between them are right, or the run is refused by its cause."""

import re
from itertools import pairwise

import pytest
from small_cohort import tree
from stand_in import read_tsv
from study_tables import write_bids, write_manifest

from mrseg.cohort import run_batch, run_bids, summarize
from mrseg.errors import InputError


def steps(out):
    """The two sessions, the years and the brain's change in %, of each step in time."""
    rows = [row for row in read_tsv(out / "change.tsv") if row["region"] == "brain"]
    return [
        (
            *(row[key].rpartition("-")[2] for key in ("earlier_id", "id")),
            row["years"] and round(float(row["years"]), 2),
            round(float(row["percent"])),
        )
        for row in rows
        if row["since"] == "previous"
    ]


@pytest.fixture
def bids(tmp_path, cohort):
    def bids(labels, options=(), **files):
        if not (tmp_path / "raw").exists():
            write_bids(tmp_path / "raw", labels, **files)
        run = run_bids("raw", "out", longitudinal=True, figure=False, **dict(options))
        bids.notices = " ".join(run.notices)
        return steps(tmp_path / "out")

    return bids


AGES = "session_id|age\nses-1|70.1\nses-2|72.1"
IN_MONTHS = "session_id|age\nses-1|240.3\nses-2|264.3"


@pytest.mark.parametrize("unit", ["month", "Months", "mo"])
def test_the_json_gives_the_unit_of_ages(bids, tmp_path, unit):
    found = bids("1 2", sessions=IN_MONTHS, sessions_json={"age": {"Units": unit}})
    assert found == [("1", "2", 2, -1)]
    assert '"Units": "months"' in (tmp_path / "out/volumes.json").read_text()


@pytest.mark.parametrize("ages", [IN_MONTHS, "session_id|age\nses-1|84.3\nses-2|108.3"])
def test_ages_in_months_without_a_unit_are_refused_until_it_is_given(bids, tmp_path, ages):
    with pytest.raises(InputError, match=r"'age' of sessions\.tsv.*--age-unit"):
        bids("1 2", sessions=ages)
    assert not (tmp_path / "out").exists()
    assert bids("", {"age_unit": "months"}) == [("1", "2", 2, -1)]


def test_one_dummy_date_gives_way_to_the_ages(bids):
    dummies = {"scans_1": "1925-01-01T15:20:00", "scans_2": "1925-01-01T09:05:00"}
    assert bids("1 2", sessions=AGES, **dummies) == [("1", "2", 2, -1)]
    assert "one date in the column 'acq_time' of scans.tsv" in bids.notices


def test_the_hours_of_a_dummy_date_do_not_reverse_numbered_visits(bids):
    with pytest.raises(InputError, match=r"'acq_time'.*labels.*--time-column session"):
        bids("1 2", scans_1="1925-01-01T15:20:00", scans_2="1925-01-01T09:05:00")
    assert bids("", {"time_column": "session"}) == [("1", "2", "", -1)]


def test_nor_do_the_hours_that_an_anonymiser_leaves_in_the_headers(bids):
    first, second = ({"AcquisitionDateTime": f"1925-01-01T{hour}:00:00"} for hour in (15, 11))
    assert bids("1 2", image_1=first, image_2=second) == [("1", "2", 0, -1)]


@pytest.mark.parametrize("ages", [{}, {"sessions": AGES}])
def test_a_dummy_date_beside_a_real_one_is_refused(bids, ages):
    with pytest.raises(InputError, match=r"'acq_time'.* 124.*--time-column"):
        bids("1 2", scans_1="1900-01-01", scans_2="2024-03-01", **ages)
    if ages:
        assert bids("", {"time_column": "age"}) == [("1", "2", 2, -1)]


@pytest.mark.parametrize("year", [1799, 1900, 2150])
@pytest.mark.parametrize("where", ["scans", "image"])
def test_dates_that_were_all_shifted_are_good(bids, year, where):
    dates = {f"{where}_{n}": f"{year + 2 * n - 2}-01-01T10:00:00" for n in (1, 2)}
    if where == "image":
        dates = {name: {"AcquisitionDateTime": day} for name, day in dates.items()}
    assert bids("1 2", **dates) == [("1", "2", 2, -1)]


def test_headers_that_contradict_the_table_are_refused(bids):
    first, second = ({"AcquisitionDateTime": f"{year}-01-01T10:00"} for year in (2020, 2025))
    with pytest.raises(InputError, match=r"'age'.*2\.00.*headers.*5\.00.*--time-column 'age'"):
        bids("1 2", sessions=AGES, image_1=first, image_2=second)


def test_an_age_that_is_missing_once_is_not_the_baselines(bids, tmp_path):
    sessions = "session_id|age\nses-pre|70.4\nses-post|n/a"
    found = bids("pre post", sessions=sessions, participants="participant_id|age\nsub-01|70")
    assert found == [("pre", "post", "", -1)]
    assert [row["age"] for row in read_tsv(tmp_path / "out/volumes.tsv")] == ["", "70.4"]


@pytest.mark.parametrize("labels", ["pre post", "b a"])
def test_the_time_of_day_counts(bids, labels):
    first, second = labels.split()
    sessions = (
        f"session_id|acq_time\nses-{first}|1920-03-01T09:00:00\nses-{second}|1920-03-01T16:00"
    )
    assert bids(labels, sessions=sessions) == [(first, second, 0, -1)]
    assert "on one day" in bids.notices


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("year|month|day", "2021|11|5", "2023|3|20"),
        ("Tag|Monat|Jahr", "5|Nov|2021", "20|März|2023"),
        ("scan_year|scan_month|scan_day", "2021.0|11.0|5.0", "2023.0|3.0|20.0"),
    ],
)
def test_a_date_in_three_columns(bids, tmp_path, header, first, second):
    found = bids("1 2", sessions=f"session_id|{header}\nses-1|{first}\nses-2|{second}")
    assert found == [("1", "2", 1.37, -1)]
    for name, data in tree(tmp_path / "out").items():
        assert not re.search(rb'[\t"](2021|2023)(\.0)?[\t"\n]', data), name
    assert not set(header.split("|")) & set(read_tsv(tmp_path / "out/volumes.tsv")[0])


def test_a_month_alone_is_time_only_where_it_cannot_be_the_calendars(read):
    scans = read("subject|month", "P|0", "P|6", longitudinal=True)
    assert [scan.years for scan in scans] == [0, 0.5]
    with pytest.raises(InputError, match=r"may be part of a date.*--time-column month"):
        read("subject|month", "P|11", "P|3", longitudinal=True)
    scans = read("subject|month", "P|9", "P|3", longitudinal=True, time_column="month")
    assert [scan.years for scan in scans] == [0.5, 0]


@pytest.mark.parametrize(
    "labels",
    [
        *("BL 6mo 1yr", "screening baseline m06 y1 M18", "d0 wk2 3mo", "pre post followup"),
        *("test retest", "V2 V10", "pre2wk pre1d post3d 1y6m", "baseline 6moFU 1yrFU"),
    ],
)
def test_labels_give_the_order_in_any_units(bids, labels):
    found = bids(labels)
    assert {step[2:] for step in found} == {("", -1)}
    assert sorted(step[:2] for step in found) == sorted(pairwise(labels.split()))


def test_labels_order_a_manifests_rows_too(read):
    scans = read("subject|visit", "P|1yr", "P|BL", "P|6mo", longitudinal=True)
    assert [scan.facts.order.value for scan in scans] == [3, 1, 2]


def test_dates_against_named_labels_are_refused_but_outweigh_numbered_ones(read):
    with pytest.raises(InputError, match="different orders"):
        read("subject|visit|date", "P|pre|2022-01-01", "P|post|2021-01-01", longitudinal=True)
    scans = read("subject|visit|date", "P|1|2022-01-01", "P|2|2021-01-01", longitudinal=True)
    assert [round(scan.years) for scan in scans] == [1, 0] and "against" in read.notices[1]


def test_times_of_some_visits_must_not_contradict_the_order_of_the_rows(read):
    with pytest.raises(InputError, match="lacks a visit"):
        read("subject|date", "P|2022-01-01", "P|", "P|2020-01-01", longitudinal=True)


@pytest.mark.parametrize(
    ("header", "first", "second", "flag", "settled"),
    [
        ("date", "23-03-14", "24-09-12", "--date-format", {"date_format": "ymd"}),
        ("date", "01/02/2021", "03/08/2022", "--date-format", {"date_format": "%d/%m/%Y"}),
        (
            "date|scan_date",
            "2020-01-01|2021-01-15",
            "2023-01-01|2022-07-16",
            "--time-column",
            {"time_column": "Scan Date"},
        ),
        ("age|age_at_scan", "70|70.1", "74|71.6", "--time-column", {"age_column": "age_at_scan"}),
    ],
)
def test_two_readings_are_refused_unless_a_flag_or_the_other_facts_settle_them(
    read, header, first, second, flag, settled
):
    rows = f"subject|{header}", f"P|{first}", f"P|{second}"
    with pytest.raises(InputError, match=flag) as refusal:
        read(*rows, longitudinal=True)
    assert all(repr(heading) in str(refusal.value) for heading in header.split("|"))
    assert read(*rows, longitudinal=True, **settled)[1].years == pytest.approx(1.5, abs=0.005)
    if "date" in header:
        with_ages = (f"{row}|{cell}" for row, cell in zip(rows, ["age", 70.1, 71.6], strict=True))
        assert read(*with_ages, longitudinal=True)[1].years == pytest.approx(1.5, abs=0.005)


@pytest.mark.parametrize("ages", ["89 89", ">89 >89", "89+ 89+", "87 89", "87 >=90"])
def test_capped_ages_give_no_time_and_that_is_said(bids, ages):
    first, second = ages.split()
    found = bids("1 2", sessions=f"session_id|age\nses-1|{first}\nses-2|{second}")
    assert found == [("1", "2", "", -1)] and "BIDS caps ages at 89" in bids.notices


def test_an_age_of_89_is_no_cap_beside_higher_ones(read):
    assert [s.years for s in read("subject|age", "P|89", "P|91", longitudinal=True)] == [0, 2]


def test_a_table_of_participants_may_give_the_times(tmp_path, cohort):
    write_manifest(tmp_path, "subject|visit", "P|b", "P|a")
    (tmp_path / "p.csv").write_text("subject,visit,date\nP,b,2022-01-01\nP,a,2020-01-01")
    cohort.batch("list.tsv", "out", longitudinal=True, participants_table="p.csv")
    assert steps(tmp_path / "out") == [("P_a", "P_b", 2, 1)]


def test_times_that_come_later_and_reverse_a_fit_make_it_stale(tmp_path, cohort):
    cohort.batch(write_manifest(tmp_path, "subject|visit", "P|b", "P|a"), "out", longitudinal=True)
    (tmp_path / "p.csv").write_text("subject,visit,date\nP,b,2022-01-01\nP,a,2020-01-01")
    summary = summarize("out", pictures=False, participants_table="p.csv")
    assert summary.counts == {"stale": 2} and not (tmp_path / "out/change.tsv").exists()
    cohort.batch("list.tsv", "out", longitudinal=True, overwrite=True)
    assert steps(tmp_path / "out") == [("P_a", "P_b", 2, 1)]


def test_a_doubt_stops_no_run_that_needs_no_time(tmp_path, cohort):
    write_manifest(tmp_path, "subject|visit|date", "P|a|01/02/2021", "P|b|03/04/2022")
    run = run_batch("list.tsv", "out", figure=False)
    assert not run.problems and any("--date-format" in notice for notice in run.notices)


@pytest.mark.parametrize("flag", ["time_column", "age_column", "sex_column"])
def test_a_flag_that_names_no_column_is_refused(read, flag):
    with pytest.raises(InputError, match=r"names 'whn'.*'when'"):
        read("subject|when", "P|2020-01-01", **{flag: "whn"})


def test_a_named_month_has_the_day_before_it_unless_the_year_is_said_to_be(read):
    rows = "subject|date", "P|21-Mar-14", "P|22-Mar-15"
    assert read(*rows, longitudinal=True)[1].years == pytest.approx(366 / 365.25)
    rows = "subject|date", "P|21-Mar-14", "P|22-Mar-02"
    assert read(*rows, longitudinal=True, date_format="ymd")[1].years == pytest.approx(353 / 365.25)


def test_a_chosen_column_that_gives_no_time_is_not_replaced_by_the_ages(read):
    rows = "P|0|87", "P|457|88"
    with pytest.raises(InputError, match=r"'MR Delay' .* no unit.*'MR Delay \(days\)'"):
        read("subject|MR Delay|age", *rows, longitudinal=True, time_column="MR Delay")
    scans = read("subject|MR Delay (days)|age", *rows, longitudinal=True, time_column="MR Delay")
    assert scans[1].years == pytest.approx(457 / 365.25)


def test_the_date_of_something_else_is_not_the_scans(read):
    rows = "subject|Date (blood draw)", "P|2020-01-01", "P|2022-01-01"
    with pytest.raises(InputError, match=r"other dates.*--time-column 'Date \(blood draw\)'"):
        read(*rows, longitudinal=True)
    assert round(read(*rows, longitudinal=True, time_column="Date (blood draw)")[1].years) == 2
    assert round(read("subject|Date (of MRI)", *rows[1:], longitudinal=True)[1].years) == 2


def test_a_column_that_mixes_orders_of_day_and_month_is_not_read_by_its_majority(read):
    rows = "A|01/02/2020", "A|03/09/2020", "B|25/02/2020", "B|26/04/2021", "C|02/25/2020"
    with pytest.raises(InputError, match=r"of A .*--date-format"):
        read("subject|date", *rows, longitudinal=True)


def test_labels_of_month_and_year_sort_by_the_year(read):
    scans = read("subject|visit", "P|03/2021", "P|11/2020", longitudinal=True)
    assert [scan.facts.order.value for scan in scans] == [2, 1]


def test_a_long_time_that_a_flag_vouches_for_gets_a_notice(read):
    read("subject|years", "P|0", "P|365", longitudinal=True, time_column="years")
    assert any("followed for 365 years" in notice for notice in read.notices)
