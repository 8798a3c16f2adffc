"""No change across a change of protocol is held against rescans."""

import csv
import json
from dataclasses import replace

import nibabel as nib
import pytest
from made_up_result import made_up_record
from made_up_scans import array, small_sample
from revisiting import revisit, swollen
from typer.testing import CliRunner

import mrseg
from mrseg.cli import build_app
from mrseg.measures.change import changes_between
from mrseg.record import Visit


@pytest.mark.parametrize(
    ("number", "since", "beyond"), [(1, 1, True), (1, 2, None), (2, 2, True), (2, 3, None)]
)
def test_only_visits_of_one_protocol_are_held_against_rescans(number, since, beyond):
    record, fit = made_up_record("a"), ("a", "b", "c")
    halved = tuple(replace(each, volume_ml=each.volume_ml / 2) for each in record.classes)
    before = replace(record, visit=Visit(number=number, fitted_with=fit))
    third = Visit(number=3, fitted_with=fit, protocol_since=since)
    after = replace(record, classes=halved, visit=third)
    assert changes_between(before, after, None)[0].beyond_rescan is beyond
    assert changes_between(before, after, None, alike=False)[0].beyond_rescan is None


@pytest.mark.slow
def test_a_new_coil_is_named_and_no_change_across_it_is_marked(tmp_path):
    scan, paths = small_sample(2.5), [tmp_path / f"v{number}.nii" for number in (1, 2, 3)]
    for step, (path, coil) in enumerate(zip(paths, ("Head_12", "Head_32", "Head_32"), strict=True)):
        shrunk = swollen(array(scan), scan.affine, [((0, -20, 15), 60, -0.025 * step)])
        nib.save(revisit(shrunk, scan.affine, step, noise=0), path)
        path.with_suffix(".json").write_text(json.dumps({"ReceiveCoilName": coil}))
    out = tmp_path / "out"
    command = ["longitudinal", *map(str, paths), "-o", str(out), "--threads", "1"]
    printed = CliRunner().invoke(build_app(), command).output
    assert printed.count("across a change of protocol (") == 2
    assert (
        "beyond what rescans show (v2 to v3)" in printed
        and "±" not in printed.partition("Before")[2]
    )

    _, second, third = sorted(mrseg.load(out), key=lambda result: result.visit.number)
    assert "coil went from Head_12 to Head_32" in " ".join(second.warnings)
    assert "protocol_changed" not in third.warning_codes
    across = (*second.visit.since_previous, *third.visit.since_first)
    assert {row.beyond_rescan for row in across} == {None}
    assert third.visit.since_previous[0].beyond_rescan
    with (out / "change.tsv").open() as lines:
        rows = list(csv.DictReader(lines, delimiter="\t"))
    assert {row["earlier_id"] for row in rows if row["beyond_rescan"]} == {"v2"}
    assert {row["earlier_id"] for row in rows if "protocol_changed" in row["warning_codes"]} == {
        "v1"
    }
    assert all(
        "protocol_changed" in row["warning_codes"] for row in rows if row["since"] == "first"
    )
