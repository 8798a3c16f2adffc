"""Short runs through the libraries that the readers' tests leave out, for scripts/test-lowest."""

import nibabel as nib
import pytest
from small_cohort import command, write_scan

import mrseg

pytestmark = pytest.mark.slow


def test_a_bids_run_draws_its_report_and_heeds_the_ignored(tmp_path):
    for name in "sub-1", "sub-2":
        write_scan(tmp_path / "in" / name / "anat" / f"{name}_T1w.nii.gz", 0)
    (tmp_path / "in" / "dataset_description.json").write_text('{"Name": "a"}')
    (tmp_path / "in" / ".bidsignore").write_text("sub-2_*\n")
    done = command("bids", tmp_path / "in", tmp_path / "out", "participant")
    assert "Traceback" not in done.stderr
    assert [result.stem for result in mrseg.load(tmp_path / "out")] == ["sub-1"]
    assert "sub-1" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_the_help_and_a_wrong_flag_are_printed():
    assert "--encoding" in command("rank", "--help").stdout
    assert "No such option" in command("rank", "--nonsense").stderr


def test_a_head_is_stripped_by_its_shape_and_plotted(tmp_path):
    head = nib.load(mrseg.sample_path(skull=True)).slicer[::4, ::4, ::4]
    result = mrseg.segment(head, atlas=False)
    assert 1200 < sum(result.volumes.values()) < 2400
    result.plot().savefig(tmp_path / "a.png")
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_the_network_and_the_surfaces_run():
    brain = nib.load(mrseg.sample_path()).slicer[::3, ::3, ::3]
    result = mrseg.segment(brain, cortex=True)
    assert 5 < result.structure_volumes["Left-Thalamus"] < 12
    assert min(parcel.area_mm2 for parcel in result.parcel_table) > 20
