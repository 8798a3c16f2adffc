import json
from dataclasses import replace

import pandas as pd
import pytest
from made_up_result import made_up_record

from mrseg.cohort import summarize
from mrseg.errors import InputError, OutputError
from mrseg.io.results.saving import save
from mrseg.record import Lesion, Structure
from mrseg.reporting.report.build import has_preview
from mrseg.settings import Settings


def table_of(folder):
    return pd.read_csv(summarize(folder, pictures=False).table, sep="\t", dtype={"id": str})


def test_the_table_of_plain_results(tmp_path):
    save(made_up_record("007", full=True), tmp_path)
    save(made_up_record("T1w"), tmp_path / "a")
    save(made_up_record("T1w", names=("1", "2")), tmp_path / "b")
    (tmp_path / "cut_dseg.json").write_text('{"format_ver')
    (tmp_path / "theirs_dseg.json").write_text("{}")
    table = table_of(tmp_path).set_index("id")
    assert table.status.to_dict() == {"007": "ok", "a/T1w": "ok", "b/T1w": "ok", "cut": "failed"}
    row = table.loc["007"]
    assert (row.GM_ml, row.total_ml, row.excluded_ml, row.cjv) == (0.4, 1.2, 0.25, 0.5)
    assert (row.warnings, row.sidecar) == ("A made-up warning.", "007_dseg.json")
    assert table.class_2_ml.dropna().to_dict() == {"b/T1w": 0.6}
    assert "damaged" in table.error["cut"]
    assert list(json.loads((tmp_path / "volumes.json").read_text())) == ["id", *table.columns]


def test_structures_and_lesions_follow_release_1s_columns_and_are_empty_where_not_looked_for(
    tmp_path,
):
    save(made_up_record("plain"), tmp_path)
    before = list(table_of(tmp_path).columns)
    named = Structure(index=17, name="Left-Hippocampus", color="#dcd814", volume_ml=3.75)
    lesion = Lesion(index=1, volume_ml=0.3, centre=(0.0, 0.0, 0.0), location="deep")
    names, settings = ("CSF", "GM", "WM", "lesion"), Settings(structures=True, lesions=True)
    for stem, lesions in ("ill", (lesion, lesion)), ("well", ()):
        record = made_up_record(stem, names, lesions=lesions, settings=settings)
        save(replace(record, structures=record.labels, structure_table=(named,)), tmp_path)
    table, added = table_of(tmp_path), ["lesion_ml", "lesion_count", "Left-Hippocampus_ml"]
    place = before.index("notice") + 1
    assert list(table.columns) == before[:place] + added + before[place:]
    assert table[added].fillna(-1).values.tolist() == [[0.3, 2, 3.75], [-1] * 3, [0.3, 0, 3.75]]
    assert json.loads((tmp_path / "volumes.json").read_text())[added[2]]["Units"] == "mL"


def test_text_stays_text_and_in_its_cell(tmp_path):
    for stem in "=1+1", "+1", "-1", "@a", " =1", 'a"b\tc\nd':
        save(made_up_record(stem, warnings=('=cmd|"x"\r\n', "it's #2")), tmp_path)
    table = table_of(tmp_path)
    assert list(table.id) == ["' =1", "'+1", "'-1", "'=1+1", "'@a", 'a"b c d']
    assert set(table.warnings) == {"'=cmd|\"x\"   | it's #2"}
    assert len((tmp_path / "volumes.tsv").read_text().splitlines()) == 7


def test_results_made_in_different_ways_are_pointed_out(tmp_path):
    save(made_up_record("a"), tmp_path)
    save(made_up_record("b", settings=Settings(figure=False)), tmp_path)
    assert summarize(tmp_path, pictures=False).notices == ()
    save(made_up_record("c", settings=Settings(smoothness=3)), tmp_path)
    (notice,) = summarize(tmp_path, pictures=False).notices
    assert "c, for one, differs from most in smoothness" in notice


def test_pictures_are_drawn_once_and_never_outlast_their_result(tmp_path):
    save(made_up_record("a"), tmp_path)
    drawn = []
    for _ in range(2):
        summarize(tmp_path, progress=lambda done, total, outcome: drawn.append(done))
    assert drawn == [0, 1]
    assert has_preview(tmp_path, "a")
    save(made_up_record("a", shift=1), tmp_path, overwrite=True)
    summarize(tmp_path, pictures=False)
    assert not has_preview(tmp_path, "a")


@pytest.mark.parametrize("name", ["volumes.tsv", "volumes.json", "report.html"])
def test_a_users_own_file_is_not_replaced(tmp_path, name):
    save(made_up_record(), tmp_path)
    (tmp_path / name).write_text("id\thippocampus\n1\t3.2\n")
    with pytest.raises(OutputError, match=f"{name} would be replaced"):
        summarize(tmp_path)


def test_a_folder_without_results_is_refused_and_left_empty(tmp_path):
    with pytest.raises(InputError, match="no results"):
        summarize(tmp_path)
    assert not any(tmp_path.iterdir())
