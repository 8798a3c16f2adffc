"""The report loses no work and hides nothing, in Chromium and in Firefox."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from browsers import eventually
from made_up_cortex import cortex_record
from qa.phantoms import brain, record_of, row_of, with_structures
from qa.reviewing import ROWS, column, load, report, rows_in, sign_in, verdicts, write_unsigned

from mrseg.reporting.report.build import write_preview

TIME = "2026-11-10T09:00:00.000Z"


def with_page(folder):
    (folder / "a #1.html").write_text("<label><input type=radio>before and after</label>")
    return [replace(ROWS[0], pages={"Change": "a #1.html"}), *ROWS[1:]]


def test_ratings_are_kept_saved_and_loaded(tab, tmp_path):
    report(tab, tmp_path).press("p", "f")
    tab.type("Größe")
    tab.press("Enter", "p", "u")
    assert column(report(tab, tmp_path)) == ["pass", "fail", "", ""]
    path = tab.download("#save", tmp_path)
    assert verdicts(tmp_path) == ["pass", "fail", "", ""] and rows_in(path)[1]["note"] == "Größe"
    (copy := tmp_path / "copy").mkdir()
    assert column(report(tab, copy)) == [""] * 4
    load(tab, path)
    assert column(tab) == ["pass", "fail", "", ""]


def test_a_second_reviewer_sees_and_saves_only_their_own_work_until_they_ask(tab, tmp_path):
    anas = [(row, "fail", "eyes", "Ana", TIME) for row in ROWS[:3]]
    write_unsigned(tmp_path / "ratings_Ana.tsv", *anas, (ROWS[1], "pass", "", "Cy", TIME))
    sign_in(report(tab, tmp_path), "Ben")
    assert tab.text("#progress") == "0 of 4 rated" and column(tab) == [""] * 4
    assert not any(word in tab.text("body") for word in ("eyes", "Ana", "disagree"))
    tab.press("p", "k")
    rows = rows_in(tab.download("#save", tmp_path))
    assert [(r["reviewer"], r["rating"]) for r in rows] == [("Ben", "pass"), *[("Ben", "n/a")] * 3]
    tab.click("#others")
    assert column(tab) == ["disputed", "disputed", "fail", ""]
    assert tab.text("#opinions") == "Ana: fail, eyes"
    assert tab.text("#progress") == "1 of 4 rated (1 pass)"
    tab.each("#filter", "{ e.value = 'unrated'; e.onchange(); }")
    assert column(tab, 1) == [*"bcd"]


def test_a_colleague_at_the_same_browser_takes_nothing_over(tab, tmp_path):
    sign_in(report(tab, tmp_path), "Ana")
    tab.press("f", "Enter", "k", "p")
    tab.download("#save", tmp_path)
    tab.fill("#reviewer", "Ben")
    tab.press("Enter")
    eventually(lambda: tab.text("#question") == "Ana has rated scans. Who is Ben?")
    tab.press("p", "Escape")
    eventually(lambda: tab.each("#reviewer", "e.value") == ["Ana"])
    assert column(tab) == ["pass", "", "", ""]
    sign_in(tab, "Ben", "colleague")
    tab.press("u")
    assert column(tab) == [""] * 4
    sign_in(tab, "Ana")
    assert column(tab) == ["pass", "", "", ""]


def test_unsaved_ratings_are_warned_of_until_they_are_saved(tab, tmp_path):
    sign_in(report(tab, tmp_path), "Ana")
    assert not tab.warns_on_closing()
    tab.press("p", "p")
    assert tab.warns_on_closing() and tab.text("#unsaved") == "2 not saved"
    assert report(tab, tmp_path).warns_on_closing()
    tab.download("#save", tmp_path)
    assert not tab.warns_on_closing() and not tab.text("#unsaved")
    moved = shutil.copytree(tmp_path, tmp_path.with_name(tmp_path.name + "-moved"))
    sign_in(report(tab, moved), "Ana")  # Firefox keeps even the name for one path alone
    assert column(tab) == ["pass", "pass", "", ""] and not tab.warns_on_closing()


def test_the_click_that_ends_a_name_selects_its_scan(tab, tmp_path):
    report(tab, tmp_path).click("#reviewer")
    tab.type("Ana")
    tab.click("tr.scan:nth-child(4) td")
    tab.press("p")
    assert column(tab) == ["", "", "pass", ""] and tab.each("#reviewer", "e.value") == ["Ana"]


def test_a_search_in_the_wide_view_rates_nothing(tab, tmp_path):
    report(tab, tmp_path, [*ROWS, row_of("pfx", size=0.99)]).press("w", "/", *"pfx")
    assert column(tab, 1) == ["pfx"] and tab.text("#progress") == "0 of 5 rated"


def test_the_keys_work_after_a_click_in_a_page_and_its_idle_controls_are_gone(tab, tmp_path):
    write_preview(record_of(brain()), tmp_path, "a")
    report(tab, tmp_path, with_page(tmp_path))
    assert {"Overlay", "Fit"} <= set(tab.texts("#tools button"))
    tab.press("v")
    assert tab.texts("#tools button") == ["Wide", "Tissues", "Change"]
    tab.click("frame label")
    assert tab.each("frame input", "e.checked") == [True]
    eventually(lambda: tab.run("() => document.activeElement.id") != "page")
    tab.press("x")
    assert tab.each("frame input", "e.checked") == [True]  # a rating does not load it again
    tab.press("p")
    assert column(tab)[0] == "pass" and tab.text("#current") == "b"


def test_a_report_without_its_folder_says_what_is_missing(tab, tmp_path):
    write_preview(record_of(brain()), tmp_path, "a")
    report(tab, tmp_path, with_page(tmp_path))
    (alone := tmp_path / "sent").mkdir()
    shutil.copy(tmp_path / "report.html", alone)
    tab.open(alone / "report.html")
    eventually(lambda: "Keep the report_files folder" in tab.text("#blank"))
    tab.press("v")
    eventually(lambda: tab.text("#blank").startswith("a #1.html is missing."))
    assert not tab.texts("#page")


def test_the_list_and_its_counts_follow_ratings_under_a_filter(tab, tmp_path):
    report(tab, tmp_path).each("#filter", "{ e.value = 'unrated'; e.onchange(); }")
    tab.press("p")
    assert column(tab, 1) == [*"bcd"] and tab.text("#shown") == "1 of 3"
    tab.press("f", *"eyes")
    assert tab.text("#current") == "b"  # until its note is done
    tab.press("Enter")
    assert column(tab, 1) == [*"cd"] and tab.text("#current") == "c"
    tab.press("u")
    assert column(tab, 1) == [*"bcd"] and tab.text("#current") == "b"
    assert tab.each("#note", "e.value") == [""]
    tab.press("End", "p", "p", "p")
    assert tab.text("#shown") == "0 of 0" and tab.text("#progress") == "4 of 4 rated (4 pass)"


def test_the_hippocampi_and_the_surfaces_have_legends(tab, tmp_path):
    parts = [
        (17, "Left-Hippocampus", "#dcd814", np.s_[16:20, 26:38, 20:23]),
        (18, "Left-Amygdala", "#67ffff", np.s_[16:20, 38:42, 20:23]),
    ]
    write_preview(with_structures(record_of(brain()), *parts), tmp_path, "a")
    write_preview(cortex_record("b"), tmp_path, "b")
    colors = {name: color for _, name, color, _ in parts}
    report(tab, tmp_path, [replace(ROWS[0], structure_colors=colors), ROWS[1]]).press("v")
    assert sorted(tab.texts("#legend span")) == ["Amygdala", "Hippocampus"]
    assert "rgb(220, 216, 20)" in tab.each("#legend i", "getComputedStyle(e).backgroundColor")
    tab.press("j")
    tab.each("#views button", "e.textContent === 'surfaces' && e.click()")
    assert tab.texts("#legend span") == ["pial surface", "white surface"]
    eventually(lambda: tab.each("#labels", "e.naturalWidth")[0])


@pytest.mark.parametrize("width", [390, 1280, 2560])
def test_the_report_fits_any_window(tab, tmp_path, width):
    write_preview(record_of(brain()), tmp_path, "a")
    tab.resize(width, 900)
    assert report(tab, tmp_path).overflow() == 0
    assert (
        tab.box("#pictures")["width"] > min(width / 2 - 150, 1000)
        and tab.box("#pictures")["width"] > 340
    )
