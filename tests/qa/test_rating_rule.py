"""The one rule for ratings, in `mrseg report` and on the page in Chromium and Firefox."""

import os
import random
import shutil
import subprocess
from datetime import datetime, timezone

import pytest
from browsers import ChromiumTab, eventually
from qa.reviewing import (
    ROWS,
    column,
    edit,
    load,
    report,
    rows_in,
    sign_in,
    verdicts,
    write_unsigned,
)

from mrseg.qa.review.ratings import counts_by_reviewer, with_ratings

A = ROWS[0]
SAVED = datetime(2026, 11, 12, tzinfo=timezone.utc).timestamp()
MIDDLE = "2026-11-10T09:00:00.000Z"
EARLIER = [
    *("2026-11-03 09:15", "03.11.2026 09:15", "11/3/26 9:15 AM", "03/11/2026 09:15:00"),
    *("2026/11/10 8:59", "2026-11-10T10:30:00+02:00", "3 Nov 2026", "46329,3854", "2026-11-09"),
    *("11/10/2026 12:30 AM", "2026年11月3日 9:15"),
]
LATER = [
    *("2026-11-10 09:15", "10.11.26 09:01", "11/10/2026 1:00 PM", "10/11/2026 13:00", "46336.5"),
    *("2026-11-10T08:30:00-01:00", "Nov 11, 2026 8:00", "2026-11-10T09:00:00.002Z", "11-11-2026"),
]


def two_files(folder, time):
    """Ana passed a scan at `MIDDLE`, and failed it at `time`. The files' ages say the opposite."""
    first = write_unsigned(folder / "ratings_1.tsv", (A, "pass", "", "Ana", MIDDLE), modified=SAVED)
    modified = SAVED + (60 if time in EARLIER else -60)
    line = A, "fail", "", "ana", time
    return first, write_unsigned(folder / "ratings_2.tsv", line, modified=modified)


@pytest.mark.parametrize("time", EARLIER + LATER)
def test_the_later_rating_stands_however_its_time_is_written(tmp_path, time):
    two_files(tmp_path, time)
    assert verdicts(tmp_path)[0] == ("pass" if time in EARLIER else "fail")


def test_the_page_reads_those_times_alike(tab, tmp_path):
    for number, time in enumerate(EARLIER + LATER):
        (folder := tmp_path / str(number)).mkdir()
        report(tab, folder)
        for path in two_files(folder, time):
            assert "not understood" not in load(tab, path)
        assert column(tab)[0] == ("pass" if time in EARLIER else "fail"), time


@pytest.mark.parametrize(
    ("time", "doubt"),
    [("11/3/26 9:15", "day or with the month"), ("Tuesday", "not understood"), ("03.11.26", "")],
)
def test_a_doubtful_time_is_named_where_it_decides(tmp_path, time, doubt):
    two_files(tmp_path, time)
    _, notices = with_ratings(tmp_path, ROWS)
    assert [doubt in notice for notice in notices] == [True] * bool(doubt)
    (tmp_path / "ratings_1.tsv").unlink()
    assert with_ratings(tmp_path, ROWS)[1] == []


def test_release_3s_files_count_in_full_and_a_reviewers_own_file_has_the_last_word(tab, tmp_path):
    bens = (A, "pass", "", "Ana", MIDDLE), (ROWS[1], "pass", "", "Ana", MIDDLE)
    files = [
        write_unsigned(
            tmp_path / "ratings_Ana.tsv", (A, "fail", "", "Ana", MIDDLE), modified=SAVED
        ),
        write_unsigned(tmp_path / "ratings_Ben.tsv", *bens, (ROWS[2], "fail", "", "Ben", MIDDLE)),
    ]
    rated, notices = with_ratings(tmp_path, ROWS)
    assert [row.rating for row in rated] == ["fail", "pass", "fail", ""] and not notices
    assert counts_by_reviewer(rated) == {"Ana": 2, "Ben": 1}
    (elsewhere := tmp_path / "elsewhere").mkdir()
    report(tab, elsewhere)
    for path in files:
        load(tab, path)
    assert column(tab) == ["fail", "pass", "fail", ""]


def test_what_release_3s_page_kept_in_the_browser_is_still_there(tab, tmp_path):
    entry = {
        "result": A.fingerprint,
        "reviewer": "Ana",
        "rating": "fail",
        "note": "",
        "time": MIDDLE,
    }
    keep = """(entry) => {
        const key = JSON.stringify([`${cohort.scans[0].source} a`, entry.result, "Ana", false]);
        localStorage.clear();
        localStorage["mrseg-reviewer"] = "Ana";
        localStorage[`mrseg-review:${location.pathname}:${cohort.name}:${key}`] = JSON.stringify(entry);
    }"""  # noqa: E501
    report(tab, tmp_path).run(keep, entry)
    assert column(report(tab, tmp_path))[0] == "fail" and tab.warns_on_closing()
    tab.download("#save", tmp_path)
    assert not tab.warns_on_closing() and verdicts(tmp_path)[0] == "fail"


def test_a_change_in_a_spreadsheet_stands_though_the_page_saves_its_original_again(tab, tmp_path):
    sign_in(report(tab, tmp_path), "Ana")
    tab.press("p", "p")
    first = tab.download("#save", tmp_path)
    edit(first, "a", tmp_path / "my ratings.tsv", rating="fail")
    tab.press("p")
    tab.download("#save", tmp_path)
    assert verdicts(tmp_path) == ["fail", "pass", "pass", ""] == column(report(tab, tmp_path))
    tab.press("p")
    tab.download("#save", tmp_path)
    assert with_ratings(tmp_path, ROWS)[1] == []
    os.utime(tmp_path / "my ratings.tsv")  # as a copy of the folder does
    assert verdicts(tmp_path)[0] == "pass"
    (notice,) = with_ratings(tmp_path, ROWS)[1]
    assert "edited in my ratings.tsv is of an earlier rating" in notice


def test_a_corrected_name_is_the_same_reviewer(tab, tmp_path):
    sign_in(report(tab, tmp_path), "Ana")
    tab.press("p", "p")
    tab.download("#save", tmp_path)
    sign_in(tab, "Anna Kim", "same")
    assert tab.text("#unsaved") == "2 not saved"
    tab.press("Home", "f", "Enter")
    assert tab.download("#save", tmp_path).name == "ratings_Anna-Kim.tsv"
    rated, notices = with_ratings(tmp_path, ROWS)
    assert [row.rating for row in rated] == ["fail", "pass", "", ""] and not notices
    assert counts_by_reviewer(rated) == {"Anna Kim": 2}

    write_unsigned(tmp_path / "ratings_x.tsv", (A, "pass", "", "Ana", MIDDLE))  # another Ana
    assert verdicts(tmp_path)[0] == "disputed"


def test_a_name_that_is_corrected_in_another_studys_report_stays_the_same_reviewer(tab, tmp_path):
    if not isinstance(tab, ChromiumTab):
        pytest.skip("Firefox keeps a name for one report alone")
    sign_in(report(tab, tmp_path), "Anna Smtih")
    tab.press("p")
    (other := tmp_path / "other").mkdir()
    sign_in(report(tab, other), "Anna Smith", "same")
    assert column(report(tab, tmp_path))[0] == "pass" and tab.text("#unsaved") == "1 not saved"


def test_ratings_that_may_count_for_the_wrong_person_are_named(tab, tmp_path):
    write_unsigned(tmp_path / "ratings_Ana.tsv", (A, "pass", "", "Ana", MIDDLE))
    sign_in(report(tab, tmp_path), "Ana")
    sign_in(tab, "Cy", "same")
    edit(tab.download("#save", tmp_path), "a", tmp_path / "ratings_Ben.tsv", rating="fail")
    taken, changed = with_ratings(tmp_path, ROWS)[1]
    assert "of Ana in ratings_Ana.tsv count for Cy" in taken
    assert "changed in ratings_Ben.tsv replace those of Cy" in changed


def test_a_file_that_is_loaded_again_replaces_what_it_said(tab, tmp_path):
    report(tab, tmp_path).press("p")
    path = tab.download("#save", tmp_path)
    for rating in "fail", "pass":
        edit(path, "a", rating=rating)
        tab.upload(path)
        eventually(lambda rating=rating: column(tab)[0] == rating)


def test_a_file_that_a_colleague_fills_in_under_their_name_replaces_nothing(tab, tmp_path):
    sign_in(report(tab, tmp_path), "Ana")
    tab.press("p")
    edit(
        tab.download("#save", tmp_path), "a", tmp_path / "ratings.tsv", rating="fail", reviewer="B"
    )
    assert verdicts(tmp_path)[0] == "disputed"


@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
@pytest.mark.parametrize("language", [1031, 1033, 1036], ids=["German", "US", "French"])
def test_dates_that_libreoffice_has_rewritten_keep_their_order(tab, tmp_path, language):
    def convert(path, *options):
        profile = f"-env:UserInstallation={(tmp_path.parent / 'office').as_uri()}"
        command = ["soffice", profile, "--headless", *options, "--outdir", path.parent, path]
        subprocess.run(command, check=True, capture_output=True, timeout=300)

    sign_in(report(tab, tmp_path), "Zoë")
    tab.press("p", "p")
    original = tab.download("#save", tmp_path)
    (sheet := tmp_path / "sheet").mkdir()
    now = datetime.fromisoformat(rows_in(original)[0]["time"][:-1])
    typed = {1031: "%d.%m.%Y %H:%M", 1033: "%m/%d/%Y %I:%M %p", 1036: "%d/%m/%Y %H:%M"}[language]
    edit(original, "a", copy := sheet / "ratings.tsv", rating="fail", time=now.strftime(typed))
    # Tabs, quotation marks, UTF-8, from line 1, in this language, and with dates detected.
    convert(copy, f"--infilter=CSV:9,34,76,1,,{language},false,true", "--convert-to", "xlsx")
    convert(sheet / "ratings.xlsx", "--convert-to", "csv:Text - txt - csv (StarCalc):59,34,76")
    assert now.strftime(typed) + ";" not in (sheet / "ratings.csv").read_text() or language != 1031

    for name in "ratings.xlsx", "ratings.csv":
        shutil.copy(sheet / name, tmp_path)
        rated, notices = with_ratings(tmp_path, ROWS)
        assert counts_by_reviewer(rated) == {"Zoë": 2} and not notices
        assert [row.rating for row in rated[:2]] == ["fail", "pass"]
        (tmp_path / name).unlink()
    assert load(tab, sheet / "ratings.csv") == "Loaded 2 from ratings.csv."
    assert column(tab)[:2] == ["fail", "pass"]


@pytest.mark.parametrize("seed", range(4))
def test_the_table_has_each_reviewers_last_word_whatever_they_do(tab, tmp_path, seed):
    """Two people share one browser. Each edits any of their files, in a row that is up to date."""
    draw, names, who = random.Random(seed), ["Ana", "Ben"], 0
    said = [{}, {}]  # by scan: the last word, on the page or in a spreadsheet
    saved = [{}, {}]  # the last of them that is in a file
    saved_names, places = list(names), [{}, {}]  # by scan: the files whose row is the latest
    is_behind = [set(), set()]  # the scans whose edit the page has not seen

    def save():
        path = tab.download("#save", tmp_path)
        saved[who], saved_names[who] = dict(said[who]), names[who]
        for scan in said[who].keys() - is_behind[who]:
            places[who].setdefault(scan, []).append(path)

    sign_in(report(tab, tmp_path), names[who])
    for step in range(40):
        scan, rating = draw.choice("abcd"), draw.choice(["pass", "fail", ""])
        action = draw.choice(["rate", "rate", "save", "edit", "edit", "rename", "swap", "report"])
        if action == "rate":
            tab.press("Home", *"j" * "abcd".index(scan), (rating or "x")[0], "Escape")
            said[who][scan] = rating
            places[who].pop(scan, None)
            is_behind[who].discard(scan)
        elif action == "save":
            save()
        elif action == "edit" and places[who].get(scan) and rating != said[who][scan]:
            source = draw.choice(places[who][scan])
            target = tmp_path / f"ratings {step}.tsv" if draw.random() < 0.5 else source
            edit(source, scan, target, rating=rating or "n/a", note=f"step {step}")
            said[who][scan] = saved[who][scan] = rating
            for paths in places[who].values():  # after "save as", one goes on in the new file
                paths[:] = [target if path == source else path for path in paths]
            places[who][scan] = [target]
            is_behind[who].add(scan)
        elif action == "rename":
            names[who] += "x"
            sign_in(tab, names[who], "same" if said[who] else None)
        elif action == "swap":
            save()
            sign_in(tab, names[1 - who], "colleague" if said[who] else None)
            who = 1 - who
        elif action == "report":
            assert column(report(tab, tmp_path)) == [said[who].get(each, "") for each in "abcd"]
            is_behind = [set(), set()]
        rated, _ = with_ratings(tmp_path, ROWS)
        table = {(r.reviewer, row.id): r.rating for row in rated for r in row.ratings if r.rating}
        assert table == {
            (name, each): word
            for name, words in zip(saved_names, saved, strict=True)
            for each, word in words.items()
            if word
        }, (step, action)
