"""A reviewer rejects a changed lesion, on the page or in a viewer. The pages, in both browsers."""

import json
import shutil
import tarfile
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from browsers import ChromiumTab, eventually
from made_up_scans import array, sample_shares
from planting import ball, simulate
from qa.reviewing import column
from small_cohort import command, tree

import mrseg
from mrseg.cohort import summarize
from mrseg.reporting.figures.change import ChangeViews, change_png
from mrseg.reporting.figures.sheet import Sheet
from mrseg.reporting.files import figures_of

pytestmark = pytest.mark.slow

FRONTAL, PARIETAL, OLD = (-24, 20, 24), (28, -50, 34), (-26, -12, 34)  # in MNI's mm


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Two visits. Two lesions are new in the second, and one has vanished."""
    folder, (shares, affine) = tmp_path_factory.mktemp("fitted"), sample_shares()
    old, frontal, parietal = (
        ball(shares.shape[1:], affine, *plan)
        for plan in ((OLD, 1), (FRONTAL, 1.3), (PARIETAL, 0.8))
    )
    for name, plan in {"first": (old, 3), "second": (frontal + parietal, 3.5)}.items():
        image = simulate(shares, affine, "FLAIR", *plan)
        image.set_sform(affine, "mni")
        nib.save(image, folder / f"{name}.nii.gz")
    flags = "--lesions", "--structures", "--years", 2, "--pages", "-o", "out"
    command("longitudinal", "first.nii.gz", "second.nii.gz", *flags, cwd=folder, check=True)
    return folder / "out"


@pytest.fixture
def out(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "out")


def second(out):
    return mrseg.load(out / "second")[0]


def change_of(out):
    table = pd.read_csv(out / "change.tsv", sep="\t")
    return table.set_index(["region", "measure"]).change.sort_index()


def paint(out, centre, code, ml=6):
    """Fill a ball of the image of changes, as a viewer does."""
    image = nib.load(path := out / "second/second_seg-change_dseg.nii.gz")
    labels = np.where(ball(image.shape, image.affine, centre, ml) > 0.5, code, array(image))
    nib.save(nib.Nifti1Image(labels.astype(np.int16), image.affine), path)


def test_a_lesion_has_its_side_and_lobe(fitted):
    places = {(c.kind, c.side, c.lobe) for c in second(fitted).lesion_changes}
    assert places == {
        ("new", "left", "frontal"),
        ("new", "right", "parietal"),
        ("vanished", "left", "frontal"),
    }
    table = pd.read_csv(fitted / "second/second_lesions.tsv", sep="\t")
    assert table[["side", "lobe"]].values.tolist()[:2] == [
        ["left", "frontal"],
        ["right", "parietal"],
    ]


def test_erasing_a_new_lesion_takes_it_out_of_every_table_until_that_is_undone(fitted, out):
    before, was = change_of(out), second(fitted)
    gone = next(each for each in was.lesion_changes if each.lobe == "parietal")
    paint(out, PARIETAL, 0)
    assert "from 2 new, 1 vanished to 1 new, 1 vanished" in summarize(out).notices[0]
    after, now = change_of(out), second(out)
    assert now.rejected_changes == (gone,) and {*now.lesion_changes, gone} == {*was.lesion_changes}
    assert (after - before)["new_lesion", "count"].item() == -1
    assert (after - before)["new_lesion", "volume"].item() == pytest.approx(-gone.volume_ml)
    assert (after - before)["lesion", "count"].item() == -1
    assert (after - before)["lesion", "volume"].item() == pytest.approx(-gone.volume_ml, rel=0.25)
    assert (after - before)["brain", "volume"].item() == pytest.approx(0, abs=1e-3)
    assert (
        now.visit.since_previous != was.visit.since_previous
        and not now.warnings[len(was.warnings) :]
    )
    assert len(pd.read_csv(out / "second/second_desc-change_lesions.tsv", sep="\t")) == 2
    files = tree(out)
    summarize(out)
    assert tree(out) == files

    with tarfile.open(out / "second/second_unedited.tar") as archive:
        name = "second_seg-change_dseg.nii.gz"
        (out / "second" / name).write_bytes(archive.extractfile(name).read())
    summarize(out)
    assert change_of(out).equals(before) and second(out).lesion_changes == was.lesion_changes
    assert np.array_equal(array(second(out).labels), array(was.labels)) and not second(out).edits


def test_a_rejected_vanishing_leaves_the_lesion_and_a_painted_change_is_counted(out):
    before = change_of(out)
    paint(out, OLD, 0)
    paint(out, (26, -12, 34), 2, ml=0.5)
    summarize(out)
    gained = change_of(out) - before
    assert gained["vanished_lesion", "count"].item() == -1 and gained["lesion", "count"].item() == 2
    assert gained["grown_lesion", "volume"].item() == pytest.approx(0.5, rel=0.2)
    np.testing.assert_allclose(second(out).lesion_changes[-1].centre, (26, -12, 34), atol=1)


def test_an_edit_of_the_tissues_and_a_rejection_both_hold(out):
    paint(out, PARIETAL, 0)
    summarize(out)
    rejected = second(out).volumes
    image = nib.load(path := out / "second/second_dseg.nii.gz")
    labels = np.where(ball(image.shape, image.affine, (26, -12, 34), 0.5) > 0.5, 1, array(image))
    nib.save(nib.Nifti1Image(labels.astype(np.uint8), image.affine), path)
    summarize(out)
    now = second(out)
    assert now.volumes["CSF"] - rejected["CSF"] == pytest.approx(0.5, rel=0.2)
    assert now.volumes["lesion"] == pytest.approx(rejected["lesion"])
    assert set(now.edits) == {"change_labels", "labels"} and len(now.rejected_changes) == 1


def test_an_unknown_code_is_refused(out):
    paint(out, PARIETAL, 7)
    assert "unknown code(s) 7" in summarize(out).problems["second"]


def test_an_edit_of_an_earlier_releases_result_is_not_ignored_in_silence(out):
    document = json.loads((path := out / "second/second_dseg.json").read_text())
    del document["seals"]["change_labels"]
    path.write_text(json.dumps(document))
    assert not summarize(out).notices
    paint(out, PARIETAL, 0)
    assert "kept no copy" in " ".join(summarize(out).notices)
    assert "edit_not_followed" in second(out).warning_codes
    paint(out, FRONTAL, 0)
    assert "kept no copy" in summarize(out).problems["second"]


def test_a_lesion_is_rejected_and_restored_on_the_page(tab, out):
    before, page = change_of(out), out / "second/second_change.html"
    assert not tab.open(page).warns_on_closing()
    tab.click(".lesion:nth-child(2) button")
    assert tab.warns_on_closing()
    assert tab.open(page).text(".rejected figcaption").startswith("Restore Rejected")
    path = tab.download("#save", out)
    assert not tab.warns_on_closing() and "run mrseg report" in tab.text("#pending")
    copy = path.read_bytes()
    summarize(out)
    assert change_of(out)["new_lesion", "count"].item() == 1 and not path.exists()
    assert [each.lobe for each in second(out).rejected_changes] == ["parietal"]
    assert "Lesions: 1 new, 1 vanished (1 rejected)." in tab.open(page).text("body")
    assert not tab.text("#pending")
    assert "1 new, 1 vanished" in tab.open(next(out.glob("person_pages/*"))).text("h2")

    tab.open(page).click(".rejected button")
    tab.download("#save", out / "second")
    summarize(out)
    assert change_of(out).equals(before) and not second(out).edits

    path.write_bytes(copy.replace(b"\tk", b"\tk0").replace(b"\tk0ey", b"\tkey"))
    assert "No result here has those lesions" in summarize(out).notices[0] and path.exists()


def test_decisions_count_in_their_order_and_outlast_a_new_page(tab, out):
    page = out / "second/second_change.html"
    tab.open(page).click(".lesion:nth-child(1) button")
    tab.click(".lesion:nth-child(3) button")
    tab.download("#save", out)
    tab.click(".lesion:nth-child(1) button")  # restored before the first file is applied
    tab.download("#save", out)
    tab.click(".lesion:nth-child(2) button")  # never saved
    summarize(out)
    assert [each.kind for each in second(out).rejected_changes] == ["vanished"]
    assert len(tab.open(page).texts(".rejected")) == 2 and tab.warns_on_closing()

    tab.click(".lesion:nth-child(1) button")
    path = tab.download("#save", out / "..")
    paint(out, PARIETAL, 1, ml=2)
    summarize(out)
    shutil.move(path, out)
    assert "have been redrawn since" in summarize(out).notices[0]
    assert [each.lobe for each in second(out).lesion_changes] == ["parietal"]


def test_the_report_warns_of_decisions_that_its_tab_holds(tab, out):
    tab.open(out / "report.html")
    tab.click(f"tr.scan:nth-child({2 + column(tab, 1).index('second')}) td")
    tab.each("#views button", "e.textContent === 'Change' && e.click()")
    tab.click("frame #after")
    assert set(tab.texts("frame .tile label span")) == {"After: visit 2"}
    assert tab.box("#page")["width"] > 500 and tab.each("frame .lesion img", "e.width")[0] > 200
    tab.click("frame .lesion button")
    eventually(lambda: "lesions of second are not saved" in tab.text("#lesions"))
    assert tab.warns_on_closing()
    tab.download("frame #save", out)
    eventually(lambda: not tab.text("#lesions"))


@pytest.mark.parametrize("width", [390, 1280, 2560])
def test_both_pages_fit_any_window_and_a_close_up_can_be_enlarged(tab, fitted, width):
    tab.resize(width, 900)
    for page, least in (
        (fitted / "second/second_change.html", 220),
        (next(fitted.glob("p*/*")), 110),
    ):
        assert tab.open(page).overflow() == 0
        assert "left frontal" in tab.text(".lesion") and "template's space" in tab.text("body")
        small = tab.box(".lesion img")["width"]
        tab.click(".lesion label")
        assert small > least and tab.box(".lesion img")["width"] > min(1.8 * small, 340)
        assert tab.overflow() == 0


def test_the_flip_says_which_visit_is_showing(tab, fitted):
    tab.open(fitted / "second/second_change.html").click("#flip")
    seen = set()

    def sees_both():
        seen.add(tab.texts(".lesion:first-child label span")[-1])  # the later lies on top
        return len(seen) == 2

    eventually(sees_both)
    assert seen == {"Before: visit 1", "After: visit 2"}


def test_a_change_within_the_rescan_error_is_no_finding(tab, fitted):
    text = tab.open(fitted / "second/second_change.html").text("body")
    assert "% ± 1%, no change detected" in text and "a year" not in text
    tab.open(next(fitted.glob("person_pages/*")))
    assert tab.text("h1") == "Visits first to second"
    brain = next(row for row in tab.texts("tr") if row.startswith("brain"))
    assert brain.endswith("% ± 1% no change detected")


def test_the_figure_cuts_off_no_headline(fitted, monkeypatch):
    record, written, write = second(fitted), [], Sheet.write
    monkeypatch.setattr(Sheet, "write", lambda *a, **k: (written.append(a[3]), write(*a, **k)))
    change_png(ChangeViews(replace(record, visit=replace(record.visit, drift_percent=1.234))))
    assert "The scanner's drift, +1.23% of volume since visit 1, has been taken out." in written
    assert not any("…" in text for text in written)


def test_the_page_of_change_prints_all_three_layers_on_white(tab, fitted, tmp_path):
    page = tmp_path / "printed.html"
    html = figures_of(second(fitted))["change_page"].decode()
    page.write_text(
        html.replace("@media screen", "@media not all").replace("@media print", "@media all"),
        "utf-8",
    )
    tab.resize(718, 1000)  # A4 without its margins
    assert tab.open(page).overflow() == 0 and not tab.texts("button")
    assert len(tab.texts(".lesion:first-child label span")) == 3
    assert tab.picture().convert("L").getpixel((700, 5)) == 255
    if isinstance(tab, ChromiumTab):
        pdf = tab.open(fitted / "second/second_change.html").page.pdf(format="A4")
        assert pdf.count(b"/Type /Page\n") == 1
