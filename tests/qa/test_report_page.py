"""The report as a reviewer uses it: opened from disk in headless Chromium."""

import csv
import shutil
from dataclasses import replace

import pytest
from qa.phantoms import brain, healthy_rows, record_of, row_of

from mrseg.qa.report.build import ReportRow, write_preview, write_report

MARKUP = """</script><img src=x onerror="window.ran=1"><!--'&amp; {{ 7*7 }} ${1}"""
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    names = ("chromium", "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    if executable is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=executable, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    """Writes a report and opens it. The page may raise no error, and ask for local files only."""
    context = browser.new_context(viewport={"width": 1500, "height": 900}, offline=True)
    page, errors, requests = context.new_page(), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def show(rows, folder=tmp_path):
        page.goto(write_report(folder, rows).as_uri())
        return page

    yield show
    context.close()
    assert not errors
    assert all(url.startswith(("file:", "blob:", "data:")) for url in requests)


def column(page, number):
    return page.locator(f"tr.scan td:nth-child({number})").all_text_contents()


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    return page.text_content("#current")


def saved(page, path):
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(path)
    with path.open(encoding="utf-8", newline="") as file:
        return {row["id"]: row for row in csv.DictReader(file, delimiter="\t")}


def test_failures_then_outliers_come_first_with_their_reasons(show):
    rows = [
        *healthy_rows(12),
        row_of("warned", warnings=("The fit did not converge.",)),
        row_of("tiny", size=0.3),
        row_of("old", status="stale", error="The scan has changed."),
        ReportRow(id="zz-broken", status="failed", error="It is truncated."),
    ]
    page = show(rows)
    assert column(page, 1)[:4] == ["zz-broken", "old", "tiny", "warned"]
    assert column(page, 2)[:5] == ["failed", "stale", "outlier", "warning", "ok"]
    assert column(page, 4)[0] == "It is truncated."
    assert column(page, 4)[2].startswith("Low total volume: 420.0 mL")
    assert page.text_content("#summary") == "16 scans · 1 failed · 1 stale · 2 flagged · 12 ok"
    assert page.locator("#charts figure").count() == 5  # three tissues, their total and CJV
    page.select_option("#filter", "flagged")
    assert len(column(page, 1)) == 4
    page.fill("#search", "CONVERGE")
    assert column(page, 1) == ["warned"]


def test_columns_sort_as_numbers_with_blanks_last(show):
    rows = [*healthy_rows(11), row_of("sub-20", size=0.6), ReportRow(id="sub-12", status="failed")]
    page = show(rows)
    page.click("th:has-text('total')")
    totals = column(page, 8)
    assert totals[0] == "840.0" and totals[-1] == ""
    assert totals[:-1] == sorted(totals[:-1], key=float)
    page.click("th:has-text('total')")
    assert column(page, 8) == [*totals[-2::-1], ""]
    page.click("th:has-text('id')")
    assert column(page, 1) == [f"sub-{number}" for number in (*range(1, 13), 20)]


def test_keys_step_through_scans_and_switch_the_overlay(show, tmp_path):
    for name in "ab":
        write_preview(record_of(brain()), tmp_path, name)
    page = show([row_of(name) for name in "abc"])
    page.wait_for_function("[...document.images].every((image) => image.naturalWidth > 0)")
    with_overlay = page.locator("#pictures").screenshot()
    press(page, "o")
    assert page.locator("#pictures").screenshot() != with_overlay
    assert press(page, "ArrowDown") == "b"
    assert page.is_visible("#scan") and not page.is_visible("#labels")
    press(page, "Space")
    assert page.is_visible("#labels")
    assert press(page, "j", "j") == "c"
    assert not page.is_visible("#scan") and page.text_content("#blank") == "No picture"
    assert press(page, "k", "ArrowUp", "ArrowUp") == "a"


def test_ratings_survive_a_reload_and_travel_as_a_tsv(show, tmp_path):
    rows = [row_of(name) for name in ("+1", "-1", "007", "=1+1", "@x", 'a"b\tc')]
    page = show(rows)
    press(page, "p", "f", "p", "k", "u", "j", "f", "k", "n")
    page.keyboard.type("=pf motion")  # keys that would otherwise rate
    page.reload()
    assert column(page, 3) == ["pass", "fail", "", "fail", "", ""]
    press(page, "End", "p")
    table = saved(page, tmp_path / "ratings.tsv")
    assert {key: row["rating"] for key, row in table.items()} == {
        "'+1": "pass",
        "'-1": "fail",
        "007": "n/a",
        "'=1+1": "fail",
        "'@x": "n/a",
        'a"b c': "pass",
    }
    assert table["'=1+1"]["note"] == "'=pf motion"

    page = show(rows, tmp_path / "copy")
    assert set(column(page, 3)) == {""}
    page.set_input_files("#file", tmp_path / "ratings.tsv")
    page.wait_for_selector("#progress:has-text('Loaded 4')")
    assert saved(page, tmp_path / "again.tsv") == table


def test_a_rating_lapses_when_its_scan_gets_another_result(show):
    page = show([row_of("a"), row_of("b")])
    press(page, "p", "p")
    page = show([row_of("a"), row_of("b", size=1.01), row_of("c")])
    assert column(page, 3) == ["pass", "", ""]


def test_markup_stays_text(show, tmp_path):
    folder = tmp_path / "<b>out & #1?"
    write_preview(record_of(brain()), folder, MARKUP)
    row = replace(row_of(MARKUP), warnings=(MARKUP,), image=MARKUP, volumes={MARKUP: 1.0})
    page = show([row, row_of("\udcff")], folder)
    page.wait_for_function("document.getElementById('labels').naturalWidth > 0")
    for place in "#current", "#reasons li", "#source", "tr.scan td", "#legend span":
        assert page.text_content(place) == MARKUP
    assert page.text_content("h1") == folder.name
    assert page.locator("img").count() == 2 and page.evaluate("window.ran") is None


def test_five_thousand_scans_need_only_a_screenful_of_rows(show):
    page = show(healthy_rows(5000))
    page.click("th:has-text('id')")
    assert press(page, "End") == "sub-5000"
    page.wait_for_selector("tr[aria-selected=true]:has-text('sub-5000')")
    row, view = (
        page.locator(part).bounding_box() for part in ("tr[aria-selected=true]", "#scroller")
    )
    assert view["y"] < row["y"] <= view["y"] + view["height"] - row["height"] + 1
    assert page.locator("*").count() < 2000


def test_an_empty_cohort_gives_an_empty_page(show):
    page = show([])
    assert press(page, "j", "p", "o") == "No scan to show"


def test_a_flagged_structure_shows_beside_the_picture_and_only_for_its_scan(show):
    volumes = {"Left-Hippocampus": 2.0, "Right-Hippocampus": 4.1, "Brain-Stem": 21.0}
    page = show([row_of("a", lesion_count=7), row_of("b", structures=volumes)])
    assert page.text_content("#current") == "b"
    assert "Hippocampus2.004.10Brain-Stem21.0" in page.text_content("#structures")
    assert page.locator("#structures .flagged").all_text_contents() == ["2.00"]
    assert "its twin" in page.text_content("#reasons")
    assert press(page, "j") == "a" and page.is_hidden("#structures")
    assert "7" in page.locator("tr.scan[aria-selected=true] td").all_text_contents()
