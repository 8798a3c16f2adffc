"""The report as a reviewer uses it: in headless Chromium, on a small laptop's screen."""

import csv
import io
import shutil
import subprocess
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from browsers import chromium
from PIL import Image
from qa.phantoms import brain, healthy_rows, record_of, row_of, with_structures

from mrseg.qa.review.ratings import with_ratings
from mrseg.reporting.report.build import ReportRow, write_preview, write_report

pytestmark = pytest.mark.slow

MARKUP = """</script><img src=x onerror="window.ran=1"><!--'&amp; {{ 7*7 }} ${1}"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    """Writes a report and opens it. The page may raise no error, and ask for nothing remote."""
    context = browser.new_context(viewport={"width": 1366, "height": 650})
    page, errors, requests = context.new_page(), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def show(rows, folder=tmp_path):
        page.goto(write_report(folder, rows).as_uri())
        return page

    yield show
    context.close()
    assert not errors
    assert all(url.startswith(("file:", "blob:", "data:", "http://127.0.0.1:")) for url in requests)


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
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return {row["id"]: row | {"signature": ""} for row in rows}  # it holds the time of saving


def load(page, path):
    page.set_input_files("#file", path)
    page.wait_for_selector(f"#loaded:has-text('{path.name}')")
    return page.text_content("#loaded")


def sign_in(page, name):
    page.fill("#reviewer", name)
    page.keyboard.press("Enter")


def distinct(*ids):
    return [row_of(name, size=1 + at / 100) for at, name in enumerate(ids)]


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
    assert column(page, 4)[2].startswith("Low total volume: 420 mL")
    assert (
        page.text_content("#summary") == "16 scans · 1 not segmented · 1 stale · 2 flagged · 12 ok"
    )
    assert page.text_content("#progress") == "0 of 16 rated"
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
    press(page, "p", "f", "Enter", "p", "k", "x", "j", "f")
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
    assert load(page, tmp_path / "ratings.tsv") == "Loaded 4 from ratings.tsv."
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


def test_an_older_file_passes_no_result_that_was_redone_and_names_what_it_skips(show, tmp_path):
    a, b, c, d = distinct(*"abcd")
    page, path = show([a, b, c, d]), tmp_path / "ratings.tsv"
    press(page, "p", "p", "p", "p")
    saved(page, path)
    path.write_text(path.read_text().replace("d\tpass", "d\tmaybe"))
    page = show([a, row_of("b", size=0.99), d], tmp_path / "later")
    assert load(page, path) == (
        "Loaded 1 from ratings.tsv. Skipped b: an earlier result was rated. "
        "Skipped c: no scan here has that id. Skipped d: the rating is neither pass nor fail."
    )
    assert column(page, 3) == ["pass", "", ""]
    assert press(page, "j") == "b" and "an earlier result): pass" in page.text_content("#opinions")


def test_a_colleagues_file_replaces_nothing_and_shows_the_disagreement(show, tmp_path):
    rows = distinct("a", "b")
    page = show(rows, tmp_path / "his")
    press(page, "f", *"eyes", "Enter", "p")
    sign_in(page, "Ben")  # late, so that it names what he has rated
    saved(page, tmp_path / "ratings_Ben.tsv")
    page = show(rows)
    sign_in(page, "Ana")
    page.click("#who [value=colleague]")
    page.wait_for_function("ratings.reviewer.name === 'Ana'")
    press(page, "p", "p", "k")
    load(page, tmp_path / "ratings_Ben.tsv")
    assert column(page, 3) == ["disputed", "pass"]
    assert page.text_content("#opinions") == "Ben: fail, eyes"
    assert page.get_attribute("#pass", "aria-pressed") == "true"

    saved(page, tmp_path / "ratings_Ana.tsv")
    rated, notices = with_ratings(tmp_path, rows)
    assert [row.rating for row in rated] == ["disputed", "pass"]
    assert notices == ["The reviewers disagree on a."]
    page.evaluate("localStorage.clear()")
    show(rated).click("#others")
    assert column(page, 3) == ["disputed", "pass"]


def test_ratings_of_earlier_releases_are_kept_or_can_be_confirmed(show, tmp_path):
    rows, path = distinct("a", "b"), tmp_path / "ratings.tsv"
    page = show(rows)
    kept = {"rating": "fail", "note": "eyes", "result": rows[0].fingerprint[1:]}
    store = "kept => localStorage[`mrseg-rating:${location.pathname}:a`] = JSON.stringify(kept)"
    page.evaluate(store, kept)
    page.reload()
    path.write_text("id\trating\tstatus\tnote\na\tn/a\tok\tn/a\nb\tpass\tok\tn/a\n")
    assert "Skipped b: the result that was seen is not named." in load(page, path)
    assert column(page, 3) == ["fail", ""] and page.input_value("#note") == "eyes"
    page.click("#confirm")
    saved(page, tmp_path / "ratings_new.tsv")
    rated, notices = with_ratings(tmp_path, rows)
    assert [row.rating for row in rated] == ["fail", "pass"] and not notices


def test_a_file_as_excel_saves_it_loads_as_it_was_meant(show, tmp_path):
    rows, path = distinct("007", "b"), tmp_path / "ratings.csv"
    first, second = (row.fingerprint for row in rows)
    text = f'ID;Rating;Note;Result\r\n7;Fail;"Öd; ""x""\nb;fail";{first}\r\nb; PASS;;{second}\r\n'
    path.write_bytes(text.encode("cp1252"))
    page = show(rows)
    assert load(page, path) == "Loaded 2 from ratings.csv."
    assert column(page, 3) == ["fail", "pass"]
    assert page.text_content("#opinions") == 'ratings: fail, Öd; "x" b;fail'
    (a, b), notices = with_ratings(tmp_path, rows)
    assert (a.rating, a.ratings[0].note, b.rating) == ("fail", 'Öd; "x" b;fail', "pass")
    assert not notices


@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_ratings_go_through_libreoffice_and_come_back(show, tmp_path):
    rows, note = distinct("007", "1e3", "=1+1", "sub-é"), '=Größe, "klein"; 1/2'
    page = show(rows)
    sign_in(page, "Zoë")
    press(page, "f")
    page.keyboard.insert_text(note)
    press(page, "Enter", "p", "p", "f")
    saved(page, tmp_path / "ratings.tsv")

    def convert(name, *options):
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", *options, "--outdir", "back", name]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=300)

    # The numbers are the separator, the quotation mark, and UTF-8 (76) or Windows-1252 (1).
    convert("ratings.tsv", "--infilter=CSV:9,34,76", "--convert-to", "xlsx")
    convert("back/ratings.xlsx", "--convert-to", "csv:Text - txt - csv (StarCalc):59,34,1")
    back = tmp_path / "back"
    assert b"\n7;fail" in (back / "ratings.csv").read_bytes()
    expected = ["fail", "pass", "pass", "fail"]

    page = show(rows, back)
    assert load(page, back / "ratings.csv") == "Loaded 4 from ratings.csv."
    assert column(page, 3) == expected and page.input_value("#note") == note
    rated, notices = with_ratings(back, rows)  # the workbook too
    assert [row.rating for row in rated] == expected and not notices
    assert [(each.reviewer, each.note) for each in rated[0].ratings] == [("Zoë", note)]


def test_the_hippocampus_can_be_seen_close_with_and_without_its_outline(show, tmp_path):
    hippocampus = 17, "Left-Hippocampus", "#dcd814", np.s_[16:20, 26:38, 20:23]
    for name in "ab":
        write_preview(with_structures(record_of(brain()), hippocampus), tmp_path, name)
    page = show(distinct("a", "b"))

    def outline():
        page.wait_for_function("[...document.images].every((image) => image.naturalWidth > 0)")
        seen = np.asarray(Image.open(io.BytesIO(page.locator("#pictures").screenshot())), int)
        return np.argwhere(seen[..., 0] - seen[..., 2] > 120)

    page.click("#views button:has-text('hippocampi')")
    across = np.unique(outline()[:, 1])
    widest = max(map(len, np.split(across, np.flatnonzero(np.diff(across) > 2) + 1)))
    assert widest > 4 * 36  # it is 36 mm long
    frame, fitted = page.locator("#pictures").bounding_box(), page.locator("#scan").bounding_box()
    y, x = outline()[0] + (frame["y"], frame["x"])
    page.mouse.move(x, y)
    page.mouse.wheel(0, -600)
    page.wait_for_function(f"scan.getBoundingClientRect().width > 3.9 * {fitted['width']}")
    close = page.locator("#scan").bounding_box()
    assert (x - close["x"]) / close["width"] == pytest.approx(
        (x - fitted["x"]) / fitted["width"], abs=0.002
    )
    page.mouse.down()
    page.mouse.move(x - 20, y + 30)
    page.mouse.up()
    moved = page.locator("#labels").bounding_box()
    assert (moved["x"] - close["x"], moved["y"] - close["y"]) == pytest.approx((-20, 30), abs=1)
    assert len(outline()) > 100
    assert press(page, "o", "j") == "b" and len(outline()) == 0
    assert page.locator("#scan").bounding_box() == moved
    press(page, "0")
    assert page.locator("#scan").bounding_box() == fitted


def test_a_further_page_is_a_view_of_its_own_scan(show, tmp_path):
    (tmp_path / "a #1.html").write_text("<p>before and after</p>")
    page = show([row_of("a", pages={"visits": "a #1.html"}), row_of("b")])
    press(page, "v")
    assert page.frame_locator("#page").locator("p").text_content() == "before and after"
    assert press(page, "j") == "b" and page.is_hidden("#page")


def test_a_chart_plots_what_was_judged_and_its_outliers_lead_to_their_scans(show):
    wet = [row_of(name, size=0.9, csf=0.3) for name in ("wet1", "wet2")]
    page = show([*healthy_rows(30), *wet])
    page.fill("#search", "sub-3")
    chart = page.locator("figure:has-text('share of CSF')")
    assert chart.locator(".range").text_content().endswith("%30.0")
    assert min(chart.locator(".outlier").bounding_box()[side] for side in ("width", "height")) >= 16
    for name in "wet1", "wet2", "wet1":
        chart.locator(".outlier").click()
        assert page.text_content("tr[aria-selected=true] td") == name == press(page)


def test_notes_double_clicks_and_undoing_stay_with_their_scan(show, tmp_path):
    page = show(distinct(*"abcd"))
    assert press(page, "f", *"poor", "Enter") == "b"
    page.dblclick("#pass")
    assert column(page, 3) == ["fail", "pass", "", ""]
    assert press(page, "u") == "b" and column(page, 3) == ["fail", "", "", ""]
    assert press(page, "k", "p", "End", "u") == "a"
    assert column(page, 3) == ["fail", "", "", ""]
    notes = [row["note"] for row in saved(page, tmp_path / "ratings.tsv").values()]
    assert notes == ["poor", "n/a", "n/a", "n/a"]


def test_a_second_tab_adds_to_the_firsts_note(show):
    first = show(distinct("a", "b"))
    second = first.context.new_page()
    second.goto(first.url)
    press(first, "n", *"eyes")
    second.wait_for_function("note.value === 'eyes'")
    press(second, "n", "End", *", neck", "Enter", "p")
    first.wait_for_function("note.value === 'eyes, neck'")
    first.wait_for_selector("td.pass")


def test_two_cohorts_at_one_address_share_nothing(show, tmp_path):
    page = show([])
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def visit(number, checksum):
            write_report(tmp_path, [row_of("sub-01", checksum=checksum)])
            page.goto(f"http://127.0.0.1:{server.server_port}/report.html?{number}")
            return column(page, 3), page.input_value("#note"), page.text_content("#opinions")

        visit(1, "one study")
        press(page, "f", *"eyes")
        seen = [visit(2, "another study"), visit(3, "one study")]
        server.shutdown()
    assert seen == [([""], "", ""), (["fail"], "eyes", "")]


def test_escape_ends_a_search_and_sorting_and_filtering_keep_the_place(show):
    page = show(healthy_rows(60))
    press(page, "/", *"sub-42")
    assert column(page, 1) == ["sub-42"]
    assert press(page, "Escape") == "sub-42" and page.text_content("#shown").endswith("of 60")
    page.click("th:has-text('total')")
    assert page.text_content("tr[aria-selected=true] td") == "sub-42"
    page.focus("#filter")
    press(page, "ArrowDown", "ArrowDown")
    assert page.input_value("#filter") == "unrated"
    assert page.evaluate("document.activeElement.id") == "filter"


def test_a_warned_outlier_shows_both_and_its_id_stays_in_view(show):
    both = row_of("both", size=0.3, warnings=("It ran out.",), warning_codes=("not_converged",))
    page = show([*healthy_rows(12), replace(both, structures={f"part{n}": 1 for n in range(20)})])
    page.fill("#search", "not_converged")
    assert column(page, 2) == ["warning, outlier"]
    cells = page.locator("tr.scan td").all()[:3]
    before = [cell.bounding_box()["x"] for cell in cells]
    page.evaluate("scroller.scrollLeft = 600")
    page.wait_for_function("scroller.scrollLeft === 600")
    after = page.evaluate(
        "[...scans.querySelectorAll('tr.scan td')].map((td) => td.getBoundingClientRect().x)"
    )
    assert np.subtract(before, after[:3]) == pytest.approx([0, 0, 600])
