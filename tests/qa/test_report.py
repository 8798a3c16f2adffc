import os
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from qa.phantoms import brain, healthy_rows, record_of, row_of

from mrseg.errors import OutputError
from mrseg.qa.review.outliers import compare_brains, departures_by_row
from mrseg.reporting.report.build import ReportRow, has_preview, write_preview, write_report
from mrseg.reporting.report.previews import stored_views


def flagged(rows):
    found = departures_by_row(compare_brains(rows))
    return {rows[at].id: [each.column for each in departures] for at, departures in found.items()}


@pytest.mark.parametrize("count", [2, 4, 20, 500])
def test_one_odd_scan_is_found_in_a_cohort_of_any_size(count):
    assert flagged([*healthy_rows(count), row_of("half", size=0.5)])["half"] == ["total"]


def test_half_a_brain_does_not_hide_in_a_small_and_varied_cohort():
    sizes = 1630, 1353, 1510, 1364, 1525, 1558, 1366, 1093, 1630, 1366, 785
    rows = [row_of(str(number), size=size / 1400) for number, size in enumerate(sizes)]
    assert flagged(rows) == {"10": ["total"]}


def test_healthy_cohorts_are_rarely_flagged_however_small():
    for count in 3, 5, 10, 100:
        alarms = sum(len(flagged(healthy_rows(count, seed))) for seed in range(600 // count))
        assert alarms / 600 < 0.03


def test_near_identical_scans_hide_no_fault_and_raise_no_alarm():
    rows = [row_of(f"copy{number}") for number in range(10)]
    rows += [row_of("close", size=1.03, cjv=0.47), row_of("noisy", cjv=0.8)]
    assert flagged(rows) == {"noisy": ["quality:cjv"]}
    [departure] = departures_by_row(compare_brains(rows))[11]
    assert departure.reason == "High CJV: 0.80 (cohort median 0.45)."


def test_a_third_of_the_cohort_spoilt_does_not_hide_itself():
    spoilt = [row_of(f"bad{number}", cjv=1.1) for number in range(6)]
    assert set(flagged([*healthy_rows(12), *spoilt])) == {row.id for row in spoilt}


def test_good_quality_another_contrast_and_missing_values_are_not_faults():
    rows = [
        *healthy_rows(10),
        row_of("superb", cjv=0.2),
        row_of("t2", cjv=1.2, contrast="T2w"),
        row_of("unknown", cjv=float("nan")),
        ReportRow(id="broken", status="failed", error="Truncated."),
    ]
    assert flagged(rows) == {}


def test_any_id_gets_its_own_pictures_inside_the_folder(tmp_path):
    ids = ["a", "A", "../a", "/", "..", "", "x" * 400, "a?b#c%20", "日本", "\udcff", "con"]
    record = record_of(brain((14, 17, 13), (12, 12, 12)))
    for scan_id in ids:
        assert not has_preview(tmp_path / "out", scan_id)
        write_preview(record, tmp_path / "out", scan_id)
        assert has_preview(tmp_path / "out", scan_id)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.parent for path in files} == {tmp_path / "out" / "report_files"}
    assert len({path.name.lower() for path in files}) == 2 * len(ids)


def test_the_two_pictures_are_the_scan_in_grey_and_the_labels_in_colour(tmp_path):
    write_preview(record_of(brain()), tmp_path, "a")
    labels, scan = (np.asarray(Image.open(path)) for path in sorted(tmp_path.rglob("*.jpg")))
    assert labels.shape == scan.shape
    assert np.ptp(scan, axis=-1).max() <= 2 and scan.max() > 200
    assert (np.ptp(labels, axis=-1) > 30).mean() > 0.3


def test_each_view_is_found_again_and_none_outlives_its_result(tmp_path):
    alone = record_of(brain())
    write_preview(
        replace(alone, corrected=(alone.scan,) * 2, contrasts=("T1w", "T2w")), tmp_path, "a"
    )
    assert list(stored_views(tmp_path).values()) == [["", "channel-2"]]
    write_preview(alone, tmp_path, "a")
    assert list(stored_views(tmp_path).values()) == [[""]]


def test_a_preview_is_stale_once_its_result_is_newer(tmp_path):
    sidecar = tmp_path / "a_dseg.json"
    sidecar.touch()
    write_preview(record_of(brain()), tmp_path, "a")
    assert has_preview(tmp_path, "a", newer_than=sidecar)
    os.utime(sidecar, (0, sidecar.stat().st_mtime + 100))
    assert not has_preview(tmp_path, "a", newer_than=sidecar)


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OutputError, match="file"):
        write_report(tmp_path / "file", healthy_rows(3))
