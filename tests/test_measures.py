"""The rows that a result's numbers become, wherever they are shown."""

import json
import sys
from dataclasses import fields, replace

import pytest
from made_up_result import made_up_record
from stand_in import read_tsv

import mrseg
from mrseg.cli.measure_tables import print_measures
from mrseg.cohort import summarize
from mrseg.record import Parcel
from mrseg.settings import Settings

SIX = {
    "bankssts",
    "frontalpole",
    "parsorbitalis",
    "parahippocampal",
    "entorhinal",
    "transversetemporal",
}


def with_parcels(**changes):
    """A lobe of two parcels on the left, of 100 and 300 mm², and the six weak ones on the right."""
    sizes = {"lh-insula": (100, 2.0), "lh-precentral": (300, 3.0)}
    sizes |= {f"rh-{name}": (50, 2.5) for name in sorted(SIX)}
    table = tuple(
        Parcel(
            **{
                "index": 1000 * (1 + ("rh" in name)) + at,
                "name": f"ctx-{name}",
                "color": "#ffc020",
            },
            **{"volume_ml": area * mm / 1000, "area_mm2": area, "thickness_mm": mm} | changes,
            lobe="frontal",
        )
        for at, (name, (area, mm)) in enumerate(sizes.items(), 1)
    )
    record = made_up_record("a", settings=Settings(figure=False), parcel_table=table)
    return mrseg.Segmentation(
        **{field.name: getattr(record, field.name) for field in fields(record)}
    )


def test_areas_add_up_and_a_hemispheres_thickness_is_the_mean_over_its_area():
    values = {each.key: (each.value, each.unit) for each in with_parcels().measures}
    assert values["insula", "left", "area"] == (100, "mm2")
    assert values["frontal lobe", "left", "area"] == (400, "mm2")
    assert values["cortex", "left", "thickness"] == (2.75, "mm")
    assert values["cortex", "right", "thickness"] == (2.5, "mm")
    assert values["cortex", "", "thickness"] == (pytest.approx(1850 / 700), "mm")


def test_the_frame_has_the_rows_of_measures_tsv_and_the_new_columns_come_last(tmp_path):
    result = with_parcels()
    result.save(tmp_path)
    summarize(tmp_path, pictures=False)
    frame, rows = result.to_frame(), read_tsv(tmp_path / "measures.tsv")
    for column in "id", "region", "side", "measure", "unit":
        assert list(frame[column]) == [row[column] for row in rows]
    assert list(frame.value) == pytest.approx([float(row["value"]) for row in rows])
    (wide,) = read_tsv(tmp_path / "volumes.tsv")
    last = list(wide)[list(wide).index("reviewer") + 1 :]
    assert last[:2] == ["lh_mean_thickness_mm", "rh_mean_thickness_mm"] and len(last) == 12
    assert wide["ctx-lh-insula_area_mm2"] == "100"


def test_the_frame_says_that_it_needs_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(mrseg.MrsegError, match="pip install pandas"):
        with_parcels().to_frame()


def test_the_six_parcels_volumes_are_marked_wherever_the_amygdala_is(tmp_path, capsys):
    result = with_parcels()
    result.save(tmp_path)
    summarize(tmp_path, pictures=False, pages=True)
    columns = json.loads((tmp_path / "volumes.json").read_text())
    marked = {name for name in columns if "Too weak to publish" in columns[name]["Description"]}
    assert marked == {f"ctx-rh-{name}_ml" for name in SIX}
    assert {each.key for each in result.measures if each.weak} == {
        (n, "right", "volume") for n in SIX
    }
    print_measures(result, {})
    texts = [(tmp_path / name).read_text("utf-8") for name in ("methods.md", "person_pages/a.html")]
    for text in *texts, capsys.readouterr().out:
        (line,) = (line for line in text.splitlines() if "Too weak to publish" in line)
        assert all(name in line for name in SIX) and "insula" not in line


@pytest.mark.parametrize("thickness", [2.5, None])
def test_the_methods_speak_of_thickness_only_if_it_was_measured(tmp_path, thickness):
    replace(with_parcels(thickness_mm=thickness)).save(tmp_path)
    summarize(tmp_path, pictures=False)
    methods = (tmp_path / "methods.md").read_text("utf-8")
    assert "parcels of Desikan" in methods and ("thickness" in methods) == bool(thickness)
