"""From folders of results to norms, tables, the methods paragraph and each person's page."""

import json
import re
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from browsers import eventually
from made_up_study import SCANNER, people_of_group, person_record, write_study
from small_cohort import command, times, write_scan

import mrseg
from mrseg.cohort import make_norms, summarize
from mrseg.cohort.tables.centiles import norms_of
from mrseg.cohort.tables.rows import gather_rows
from mrseg.errors import InputError, OutputError
from mrseg.measures.rows import WEAK_NOTE, WEAK_REGIONS
from mrseg.qa.review.rows import Rating
from mrseg.record import LesionChange, Structure, Visit
from mrseg.reporting.methods import methods_text
from mrseg.reporting.rows import Row
from mrseg.settings import Settings
from mrseg.study.facts import Fact


def read(path):
    return pd.read_csv(path, sep="\t", dtype={"id": str})


def words(page):
    return " ".join(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page.read_text("utf-8")).split())


def with_facts(row, **facts):
    return replace(row, facts=replace(row.facts, **facts))


def failed(row):
    return replace(row, ratings=(Rating(row.fingerprint, "a", "fail", "", ""),))


@pytest.fixture(scope="module")
def controls(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "controls"
    write_study(folder, people_of_group("control", 30))
    return folder


@pytest.fixture(scope="module")
def norms(controls):
    return make_norms(controls, controls.with_suffix(".json")).path


def test_the_long_table_has_the_wide_ones_numbers_and_the_asymmetries(controls):
    wide, long = read(controls / "volumes.tsv").set_index("id"), read(controls / "measures.tsv")
    assert (
        " ".join(long)
        == "id subject session group age sex region side measure value unit centile edited rating"
    )
    values = long.fillna({"side": ""}).set_index(["region", "side", "measure", "id"]).value
    values = values.sort_index()
    left, right = wide["Left-Hippocampus_ml"], wide["Right-Hippocampus_ml"]
    assert values["Hippocampus", "left", "volume"].to_dict() == left.to_dict()
    assert values["icv", "", "volume"].to_dict() == wide.icv_ml.to_dict()
    asymmetry = (100 * (left - right) / ((left + right) / 2)).to_dict()
    assert values["Hippocampus", "", "volume_asymmetry"].to_dict() == pytest.approx(
        asymmetry, abs=1e-4
    )
    assert long.centile.isna().all() and wide.notice.isna().all()
    scanner = wide[["voxel_z_mm", "scanner_make", "scanner_model", "field_strength_t"]]
    assert scanner.values.tolist() == [[1.2, "Acme", "A1", 3]] * 30


def test_covariates_stay_numbers_or_text_and_displace_no_column(tmp_path):
    row = {"status": "ill", "side": "left", "z": "-1.5", "=drug": "=1+1"}
    write_study(tmp_path / "out", [(person_record("a", 0), row)])
    wide, long = (read(tmp_path / "out" / name).iloc[0] for name in ("volumes.tsv", "measures.tsv"))
    for table in wide, long:
        assert list(table[["status_", "side_", "z", "'=drug"]]) == ["ill", "left", -1.5, "'=1+1"]
    assert wide.status == "ok" and pd.isna(long.side)


def test_mixed_protocols_get_a_notice_but_rounding_does_not(tmp_path):
    alike = replace(SCANNER, voxel_mm=(0.99999, 1.0, 1.2001), field_t=2.89)
    people = [*people_of_group("a", 2), *people_of_group("b", 1, seed=5, acquisition=alike)]
    assert write_study(tmp_path / "out", people).notices == ()
    people += people_of_group("c", 1, seed=9, acquisition=replace(SCANNER, field_t=1.5))
    (notice,) = write_study(tmp_path / "out", people).notices
    assert "mixed protocols: field strength 3 T (3), 1.5 T (1)." in notice
    assert "Odd scans: c00 (1.5 T)." in notice
    assert set(read(tmp_path / "out/volumes.tsv").notice) == {notice}


def test_a_second_coil_gets_a_notice_but_an_unstated_one_does_not(tmp_path):
    old, new = (replace(SCANNER, parameters={"ReceiveCoilName": name}) for name in ("H12", "H32"))
    people = [*people_of_group("a", 1), *people_of_group("b", 2, seed=5, acquisition=old)]
    assert write_study(tmp_path / "out", people).notices == ()
    people += people_of_group("c", 1, seed=9, acquisition=new)
    (notice,) = write_study(tmp_path / "out", people).notices
    assert "mixed protocols: receive coil H12 (2), H32 (1)." in notice


@pytest.mark.parametrize("name", ["measures.tsv", "methods.md"])
def test_a_users_own_file_stays_and_stops_nothing(tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("id\tmine\n")
    (notice,) = write_study(tmp_path / "out", people_of_group("a", 1)).notices
    assert f"{name} is not as mrseg wrote it" in notice
    assert (tmp_path / "out" / name).read_text() == "id\tmine\n"


def test_a_weak_region_is_marked_wherever_it_is_described(tmp_path):
    weak, out = min(WEAK_REGIONS), tmp_path / "out"
    table = tuple(
        Structure(index=index, name=f"Left-{name}", color="#dcd814", volume_ml=1.5)
        for index, name in enumerate([weak, "Sound"], 1)
    )
    write_study(out, people_of_group("a", 1, structure_table=table))
    summarize(out, pictures=False, pages=True)
    columns = json.loads((out / "volumes.json").read_text())
    assert [name for name in columns if WEAK_NOTE in str(columns[name])] == [f"Left-{weak}_ml"]
    assert f"**{weak}.** {WEAK_NOTE}" in (out / "methods.md").read_text("utf-8")
    page = words(out / "person_pages/a00.html")
    assert f"{weak} †" in page and WEAK_NOTE in page and "Sound †" not in page


def test_the_methods_say_what_was_run(controls):
    rows = gather_rows(controls)[:5]
    rows[0] = failed(rows[0])
    rows[1] = replace(rows[1], settings=Settings(bias=False), warnings=("Odd.",))
    text = methods_text([*rows, Row(id="x", status="failed"), Row(id="y", status="stale")], None)
    for said in (
        f"(T1w; 1 × 1 × 1.2 mm; Acme; A1; 3 T) were processed with mrseg {mrseg.__version__} ",
        "`--structures` for 4 scans; the options `--no-bias` for 1 scan.",
        "(Van Leemput et al. 1999) in 4 scans.",
        "Of 7 scans from 7 participants, 5 gave a result, 1 failed and 1 had no up-to-date result.",
        "a warning for 1 result.",
        "it excluded 1, which leaves 4.",
        "- Puonti O,",
    ):
        assert said in text
    assert "lesion" not in text and "entile" not in text


def test_the_methods_keep_an_unusual_field_and_voxel(tmp_path):
    scanner = replace(SCANNER, voxel_mm=(0.75, 0.75, 0.75), field_t=1.2)
    write_study(tmp_path / "out", people_of_group("a", 1, acquisition=scanner))
    assert "0.75 × 0.75 × 0.75 mm; Acme; A1; 1.2 T)" in (tmp_path / "out/methods.md").read_text(
        "utf-8"
    )


def test_controls_count_once_and_only_sound_ones(controls):
    rows = gather_rows(controls)
    rows[0] = failed(rows[0])
    rows[1] = with_facts(rows[1], subject=rows[2].id, years=Fact(2, "a table"))
    rows[2] = with_facts(rows[2], subject=rows[2].id, years=Fact(0, "a table"))
    rows[4] = replace(rows[4], checksum=rows[3].checksum)
    rows[5] = with_facts(rows[5], covariates={**rows[5].facts.covariates, "group": "patient"})
    norms, notices = norms_of(rows, {})
    assert norms.controls == 27
    assert notices[:2] == [
        "Left out, as rated fail: control00.",
        "Left out, so that a person counts once: control01, control04.",
    ]
    assert "--where group=VALUE" in notices[2]
    assert norms_of(rows, {"group": "Control"})[0].controls == 26
    with pytest.raises(InputError, match="Give one of: control, patient"):
        norms_of(rows, {"group": "healthy"})
    with pytest.raises(InputError, match="mixed models"):
        norms_of([*rows[1:], replace(rows[0], model_version=1)], {})


def test_norms_replace_no_other_file(controls):
    with pytest.raises(OutputError, match="holds no norms"):
        make_norms(controls, controls / "volumes.json")


def test_patients_get_centiles_and_pages_that_follow_their_results(norms, tmp_path):
    out, row = tmp_path / "patients", {"age": 70, "sex": "F"}
    ill = person_record("ill", 100, 70, hippocampi=0.75, warnings=("<b>Odd</b> /home/ann/a.nii",))
    other = person_record("old", 101, 85, acquisition=replace(SCANNER, model="B2"))
    write_study(out, [(ill, row), (other, {"age": 85, "sex": "M"})])
    run = command("report", out, "--norms", norms, "--no-figure")
    assert run.returncode == 0 and "person_pages" in run.stdout
    assert "old: The age lies outside the controls' 20 to 80" in run.stderr
    assert "scanner model B2 (controls: A1)" in run.stderr

    long = read(out / "measures.tsv")
    assert long.centile.between(0, 100).all()
    small = long.query("id == 'ill' and region == 'Hippocampus' and measure == 'volume'")
    assert (small.centile < 1).tolist() == [True, True] and small.centile_notice.isna().all()
    assert "relative to 30 controls aged 20 to 80" in (out / "methods.md").read_text("utf-8")
    page = out / "person_pages/ill.html"
    assert f"Hippocampus, left {small.value.iloc[0]:.2f} mL, centile &lt;1" in words(page)
    assert "&lt;b&gt;Odd&lt;/b&gt; a.nii" in words(page) and "Not a diagnosis" in words(page)
    assert not re.search(r'<script|<link|url\(|(src|href)="(?!data:)', page.read_text("utf-8"))

    before = times(out, "person_pages/*")
    write_study(out, [(ill, row), (other, {"age": 80, "sex": "M"})])  # the folder keeps its norms
    after = times(out, "person_pages/*")
    assert [path.name for path in after if after[path] != before[path]] == ["old.html"]
    (out / "norms_used.json").unlink()
    summarize(out, pictures=False, pages=False)
    assert read(out / "measures.tsv").centile.isna().all() and not page.exists()


def test_a_page_shows_change_and_new_lesions(norms, tmp_path):
    new = LesionChange(index=1, kind="new", volume_ml=0.3, centre=(1, -30, 4), location="deep")
    visits = [
        person_record(
            f"sub-01_ses-{name}",
            0,
            hippocampi=1 - 0.1 * n,
            visit=Visit(number=n + 1, fitted_with=("a", "b"), years=2.0 * n),
            lesion_changes=(new,) if n else None,
        )
        for n, name in enumerate(["pre", "post"])
    ]
    write_study(tmp_path / "out", [(each, {"age": 60, "sex": "F"}) for each in visits])
    (page,) = summarize(tmp_path / "out", pictures=False, norms=norms).pages.iterdir()
    text = words(page)
    assert text.startswith("sub-01: brain measures sub-01 62 years")
    assert "Change since ses-pre, in 2 years" in text
    assert re.search(r"Hippocampus, left mL \S+ \S+ -10.0% ± 2% -5.0% a year", text)
    assert "1 new" in text and "1: new , 300 mm³ deep at 1, -30, 4 mm" in text


def test_one_scan_gets_centiles_and_a_page_that_does_not_outlast_it(norms, tmp_path):
    arguments = (
        "segment",
        write_scan(tmp_path / "a.nii.gz", 0),
        "-o",
        tmp_path / "out",
        "--no-figure",
    )
    refused = command(*arguments, "--norms", norms, "--age", "60")
    assert "--age 67 --sex F" in refused.stderr and not (tmp_path / "out").exists()
    run = command(*arguments, "--norms", norms, "--age", "60", "--sex", "m")
    assert re.search(r"(?m)^GM +\d+ +\S+% +[<>]?\d+$", run.stdout)
    assert "do not allow for head size" in run.stderr and "voxel size 4 × 4 × 4 mm" in run.stderr
    assert "60 years · male" in words(tmp_path / "out/a_page.html")
    assert command(*arguments, "--overwrite").returncode == 0
    assert not [*tmp_path.glob("out/a_page.html"), *tmp_path.glob("out/a_norms*")]


def test_segment_takes_norms_as_the_command_does_and_an_edit_renews_the_page(norms, tmp_path):
    scan, out = write_scan(tmp_path / "a.nii.gz", 0), tmp_path / "out"
    with pytest.raises(InputError, match="--age 67 --sex F"):
        mrseg.segment(scan, norms=norms, age=60)
    flags = "--no-figure", "--json", "--norms", norms, "--age", "60", "--sex", "M"
    printed = json.loads(command("segment", scan, "-o", tmp_path / "command", *flags).stdout)
    result = mrseg.segment(scan, norms=norms, age=60, sex="M", figure=False)
    assert list(result.to_frame().centile) == [row["centile"] for row in printed["measures"]]
    assert result.centile_notices == printed["centile_notices"]
    page = result.save(out)["page"]
    assert page.read_bytes() == (tmp_path / "command/a_page.html").read_bytes()

    labels = np.asarray(result.labels.dataobj).copy()
    labels[:20][labels[:20] == 2] = 1
    nib.Nifti1Image(labels, result.labels.affine).to_filename(out / "a_dseg.nii.gz")
    summarize(out, pictures=False)
    (edited,) = mrseg.load(out)
    assert edited.centiles["GM", "", "volume"] < result.centiles["GM", "", "volume"]
    assert f"GM {edited.volumes['GM']:.0f} mL, centile" in words(page)
    assert "Corrected by hand" in words(page) and "60 years · male" in words(page)


@pytest.mark.slow
def test_the_notebook_finds_a_planted_loss_in_a_real_table(tmp_path, monkeypatch):
    write_study(
        tmp_path / "results",
        people_of_group("control", 20) + people_of_group("ill", 20, seed=50, hippocampi=0.8),
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    notebook, names = Path(__file__).parents[2] / "notebooks/group_comparison.ipynb", {}
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert list(names["effects"].percent) == pytest.approx([-20, 0, 0, 0], abs=2)


def test_the_citation_is_of_this_version():
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {mrseg.__version__}\n" in citation


def test_one_control_of_another_protocol_does_not_vouch_for_it(tmp_path):
    old = replace(SCANNER, field_t=1.5)
    people = [*people_of_group("c", 24), *people_of_group("odd", 1, seed=50, acquisition=old)]
    write_study(tmp_path / "controls", people)
    made = make_norms(tmp_path / "controls", tmp_path / "norms.json")
    assert "Odd scans: odd00 (1.5 T)." in " ".join(made.notices)
    patients = [
        *people_of_group("a", 1, seed=60),
        *people_of_group("b", 1, seed=61, acquisition=old),
    ]
    write_study(tmp_path / "out", patients)
    summarize(tmp_path / "out", pictures=False, norms=made.path)
    alike, unlike = (words(tmp_path / f"out/person_pages/{name}00.html") for name in "ab")
    assert "field strength 1.5 T (only 1 of 25 controls)" in unlike and "may mislead" not in alike

    document = json.loads(made.path.read_text())
    del document["protocol_counts"]  # as release 3 wrote it
    made.path.write_text(json.dumps(document))
    summarize(tmp_path / "out", pictures=False, norms=made.path)
    assert "do not say how many" in words(tmp_path / "out/person_pages/b00.html")


def test_a_t2_among_t1_controls_is_named_and_left_out(controls):
    rows = gather_rows(controls)
    norms, notices = norms_of([replace(rows[0], contrast="T2w"), *rows[1:]], {})
    assert f"have another contrast: {rows[0].id} (T2w)." in " ".join(notices)
    assert norms.controls == 29 and norms.protocol["contrast"] == ["T1w"]


def test_too_few_controls_are_refused_with_what_to_do(controls):
    with pytest.raises(InputError, match=r"there are 12\. Segment at least 8 more healthy people"):
        norms_of(gather_rows(controls)[:12], {})


def test_the_page_of_someone_older_than_all_controls_says_why_the_bands_end(tab, norms, tmp_path):
    people = [(person_record(f"aged{age}", 0, age), {"age": age, "sex": "F"}) for age in (50, 90)]
    write_study(tmp_path / "out", people)
    summarize(tmp_path / "out", pictures=False, norms=norms)
    for age in 50, 90:
        text = tab.open(tmp_path / f"out/person_pages/aged{age}.html").text("body")
        assert ("so the bands do not reach it" in text) == (age == 90)
    ends = tab.each("svg:first-of-type .extrapolated", "[...e.points].at(-1).x")
    assert ends[:3] == pytest.approx([tab.each("circle", "e.cx.baseVal.value")[0]] * 3)
    tab.resize(390, 800)
    assert tab.overflow() == 0


def test_a_persons_page_in_the_report_hides_others_ratings_too(tab, norms, tmp_path):
    write_study(out := tmp_path / "out", people_of_group("a", 1))
    (row,) = gather_rows(out)
    (out / "ratings.csv").write_text(f"id,rating,reviewer,result\na00,fail,Ana,{row.fingerprint}\n")
    said = command("report", out, "--no-figure", "--norms", norms).stdout
    assert "Ratings: 1 from Ana\n" in said
    tab.open(out / "report.html").click("#views button:last-child")
    assert "rated this" not in eventually(lambda: tab.text("frame body"))
    tab.click("#others")
    eventually(lambda: "A reviewer rated this result as failed." in tab.text("frame body"))


@pytest.mark.parametrize("kind", ["batch", "bids"])
def test_a_run_with_norms_draws_no_pages_if_it_is_told_so(norms, tmp_path, kind):
    write_scan(tmp_path / "study/sub-1/anat/sub-1_T1w.nii.gz", 0)
    (tmp_path / "study/dataset_description.json").write_text(
        '{"Name": "A", "BIDSVersion": "1.9.0"}'
    )
    runs = {
        "batch": [["study/sub-1/anat", "-o", "out"]],
        "bids": [["study", "out", "participant"], ["study", "out", "group"]],
    }
    for arguments in runs[kind]:
        command(kind, *arguments, "--norms", norms, "--no-pages", cwd=tmp_path, check=True)
        assert not (tmp_path / "out/person_pages").exists()
    command(kind, *arguments, cwd=tmp_path, check=True)
    assert len([*(tmp_path / "out/person_pages").iterdir()]) == 1
