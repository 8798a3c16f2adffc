import csv
import dataclasses
import errno
import io
import itertools
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from made_up_result import AFFINE, image, made_up_record, source
from PIL import Image

from mrseg.errors import InputError, OutputError
from mrseg.io.images.read import checksum
from mrseg.io.results.loading import load_records
from mrseg.io.results.saving import check_destination, save
from mrseg.record import Record
from mrseg.settings import Inputs, Settings

TESTS = Path(__file__).parents[2]
FOUR = ("1", "2", "3", "4")


def png():
    buffer = io.BytesIO()
    Image.new("RGB", (2, 2), "red").save(buffer, "png")
    return buffer.getvalue()


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def plain(value):
    """Any part of a record as something that == compares."""
    if isinstance(value, nib.Nifti1Image):
        codes = int(value.header["qform_code"]), int(value.header["sform_code"])
        return plain(np.asarray(value.dataobj)), plain(value.affine), codes, value.get_data_dtype()
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, Mapping):
        return [(key, plain(item)) for key, item in value.items()]
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


@pytest.fixture
def scan(tmp_path):
    path = tmp_path / "T1w.nii.gz"
    nib.save(image(np.random.default_rng(0).random((4, 5, 6), "f4")), path)
    return path


def record_of(scan, stem="T1w", **changes):
    return made_up_record(
        stem, sources=(source(scan.name, path=scan, sha256=checksum(scan)),), **changes
    )


def test_every_field_comes_back(tmp_path):
    record = made_up_record(full=True, scan=None)
    save(record, tmp_path)
    (loaded,) = load_records(tmp_path)
    public = [field.name for field in dataclasses.fields(Record) if field.name[0] != "_"]
    for name in *public, "warning_codes":
        assert plain(getattr(loaded, name)) == plain(getattr(record, name)), name


def test_a_result_of_format_1_opens():
    """Never write this folder anew: it stands for the results that users have kept."""
    (record,) = load_records(TESTS / "io" / "format-1")
    assert record.volumes == pytest.approx({"CSF": 0.4, "GM": 0.4, "WM": 0.4})
    assert np.array_equal(np.ravel(record.labels.dataobj), np.arange(120) % 3 + 1)
    assert np.array_equal(record.labels.affine, AFFINE)
    assert record.maps["GM"].get_fdata().sum() == record.posteriors["WM"].get_fdata().sum() == 40
    assert [field.get_fdata().mean() for field in record.bias] == [1, 2]
    assert (record.excluded_ml, record.warnings) == (0.25, ("A made-up warning.",))
    assert record.settings.save_bias and record.scan is None


def test_the_files_and_the_table(tmp_path):
    paths = save(made_up_record(), tmp_path, pictures={"figure": png()})
    assert set(contents(tmp_path)) == {
        "T1w_unedited.tar",
        *("T1w_dseg.nii.gz", "T1w_dseg.tsv", "T1w_dseg.json", "T1w_overlay.png"),
        *("T1w_itksnap.txt", "T1w_slicer.ctbl"),
        *(f"T1w_label-{name}_probseg.nii.gz" for name in ("CSF", "GM", "WM")),
        "T1w_desc-brain_mask.nii.gz",
    }
    rows = list(csv.DictReader(paths["table"].read_text().splitlines(), delimiter="\t"))
    assert list(rows[1].items()) == [
        *(("index", "2"), ("name", "GM"), ("color", "#000002"), ("volume_ml", "0.4")),
        *(("voxels", "40"), ("mean", "20"), ("sd", "1.5")),
        *{"abbreviation": "GM", "mapping": "1"}.items(),
    ]
    with Image.open(paths["figure"]) as figure:
        figure.verify()


def test_the_bytes_do_not_depend_on_threads(tmp_path):
    for threads in 1, 3:
        save(made_up_record(full=True), tmp_path / str(threads), threads=threads)
    assert contents(tmp_path / "1") == contents(tmp_path / "3")


def test_the_sidecar_is_strict_json(tmp_path):
    record = made_up_record(parameters={"a": np.float32("inf"), "b": np.array([np.nan, 1])})
    document = json.loads(save(record, tmp_path)["sidecar"].read_text())
    assert document["parameters"] == {"a": None, "b": [None, 1]}
    assert document["format_version"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "newer mrseg.*Upgrade"),
        ({"classes": 3}, "damaged"),
        ({"files": {}}, "damaged: it lacks 'labels'"),
    ],
)
def test_a_sidecar_that_cannot_be_used_is_refused(tmp_path, change, message):
    path = save(made_up_record(), tmp_path)["sidecar"]
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_records(tmp_path)


def test_loading_goes_into_folders_and_passes_over_other_programs_files(tmp_path):
    save(made_up_record("a"), tmp_path / "x" / "y")
    save(made_up_record("b"), tmp_path)["sidecar"].unlink()
    (tmp_path / "sub-01_dseg.json").write_text('{"Manual": true}')
    assert [record.stem for record in load_records(tmp_path)] == ["a"]


def test_the_scan_is_found_again_only_while_it_is_unchanged(tmp_path, scan):
    save(record_of(scan), tmp_path / "out")
    found = load_records(tmp_path / "out")[0].scan
    assert np.array_equal(found.get_fdata(), nib.load(scan).get_fdata())
    nib.save(image(np.zeros((4, 5, 6), "f4")), scan)
    assert load_records(tmp_path / "out")[0].scan is None


def test_a_loaded_result_never_shows_the_voxels_of_its_replacement(tmp_path):
    os.utime(save(made_up_record(), tmp_path)["labels"], (0, 0))
    (loaded,) = load_records(tmp_path)
    save(made_up_record(shift=1), tmp_path, overwrite=True)
    with pytest.raises(InputError, match="changed since"):
        loaded.labels.get_fdata()


def test_a_loaded_result_can_be_saved_onto_itself(tmp_path):
    save(made_up_record(full=True), tmp_path)
    before = contents(tmp_path)
    save(load_records(tmp_path)[0], tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_finished_result_needs_overwrite(tmp_path, scan):
    out = tmp_path / "out"
    save(record_of(scan), out)
    before = contents(out)
    with pytest.raises(OutputError, match="--overwrite"):
        check_destination(out, "T1w", Inputs(scan), Settings(), overwrite=False)
    with pytest.raises(OutputError, match="--overwrite"):
        save(record_of(scan, shift=1), out)
    assert check_destination(out, "T1w", Inputs(scan), Settings(), overwrite=True) == []
    assert contents(out) == before


@pytest.mark.parametrize("finished", [True, False])
def test_only_its_own_earlier_files_are_removed(tmp_path, finished):
    for folder in tmp_path / "used", tmp_path / "fresh":
        for other in "sub-1_run-2", "sub-10", "sub-1_desc-posterior":
            save(
                made_up_record(other, names=("a", "b"), full=True),
                folder,
                pictures={"figure": png()},
            )
        (folder / "sub-1_notes.txt").write_text("mine")
        nib.save(image(np.ones((2, 2, 2))), folder / "sub-1_label-lesion_probseg.nii.gz")
    paths = save(
        made_up_record("sub-1", FOUR, full=True), tmp_path / "used", pictures={"figure": png()}
    )
    if not finished:
        paths["sidecar"].unlink()
        paths["map:4"].write_bytes(b"")
    save(made_up_record("sub-1"), tmp_path / "used", overwrite=finished)
    save(made_up_record("sub-1"), tmp_path / "fresh")
    assert contents(tmp_path / "used") == contents(tmp_path / "fresh")
    assert len(load_records(tmp_path / "used")) == 4


def test_a_name_that_another_result_has_is_refused(tmp_path):
    save(made_up_record("sub-1_desc-posterior"), tmp_path)
    with pytest.raises(OutputError, match="belongs to the result sub-1_desc-posterior"):
        save(made_up_record("sub-1", full=True), tmp_path, overwrite=True)


def test_another_programs_file_needs_overwrite(tmp_path):
    nib.save(image(np.ones((2, 2, 2))), tmp_path / "T1w_desc-brain_mask.nii.gz")
    with pytest.raises(OutputError, match="not mrseg's"):
        save(made_up_record(), tmp_path)
    assert nib.load(save(made_up_record(), tmp_path, overwrite=True)["mask"]).shape == (4, 5, 6)


def test_an_input_is_never_replaced_or_removed(tmp_path, scan):
    paths = save(record_of(scan, names=FOUR), tmp_path)
    with pytest.raises(OutputError, match="is an input"):
        inputs = Inputs(scan, mask=paths["mask"])
        check_destination(tmp_path, "T1w", inputs, Settings(), overwrite=True)
    sources = (*record_of(scan).sources, source(role="exclude", path=paths["map:4"]))
    save(made_up_record(sources=sources), tmp_path, overwrite=True)
    assert paths["map:4"].exists()
    assert not paths["map:3"].exists()


@pytest.mark.parametrize("overwrite", [False, True])
def test_two_contrasts_of_one_subject_do_not_replace_each_other(tmp_path, overwrite):
    save(made_up_record("sub-01", sources=(source("sub-01_T1w.nii.gz"),)), tmp_path)
    second = made_up_record("sub-01", sources=(source("sub-01_T2w.nii.gz"),))
    with pytest.raises(OutputError, match=r"sub-01_T1w.*sub-01_T2w.*same name"):
        save(second, tmp_path, overwrite=overwrite)


def test_replacing_the_result_of_a_namesake_is_told(tmp_path, scan):
    save(made_up_record(), tmp_path)
    (notice,) = check_destination(tmp_path, "T1w", Inputs(scan), Settings(), overwrite=True)
    assert "/scans/T1w.nii.gz" in notice


def test_checking_leaves_nothing_and_finds_what_cannot_be_written(tmp_path, scan):
    check_destination(tmp_path / "a" / "b", "T1w", Inputs(scan), Settings(), overwrite=False)
    assert list(tmp_path.iterdir()) == [scan]
    for folder, stem, message in (scan / "out", "x", "not a folder"), (tmp_path, "x" * 240, "long"):
        with pytest.raises(OutputError, match=message):
            check_destination(folder, stem, Inputs(scan), Settings(), overwrite=False)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_an_overwrite_that_fails_at_any_step_keeps_the_old_result(
    tmp_path, monkeypatch, call, error
):
    save(made_up_record(names=FOUR), tmp_path)
    before, real = contents(tmp_path), getattr(os, call)
    for step in itertools.count():

        def failing(*arguments, calls=itertools.count(), step=step):  # noqa: B008
            real(*arguments)
            if next(calls) == step:
                raise error

        monkeypatch.setattr(os, call, failing)
        try:
            save(made_up_record(shift=1), tmp_path, overwrite=True)
            break
        except (KeyboardInterrupt, OutputError):
            assert contents(tmp_path) == before
    assert step >= 7


KILL_AT_EACH_STEP = """
import itertools, os, shutil, signal, sys
from made_up_result import made_up_record
from mrseg.io.results.saving import save

def deadly(real):
    def call(*arguments):
        real(*arguments)
        if next(calls) == step:
            os.kill(os.getpid(), signal.SIGKILL)
    return call

for step in itertools.count():
    folder = shutil.copytree(sys.argv[1], f"{sys.argv[2]}/{step}")
    if os.fork() == 0:
        calls = itertools.count()
        os.fsync, os.replace = deadly(os.fsync), deadly(os.replace)
        save(made_up_record(shift=1), folder, overwrite=True)
        os._exit(0)
    if not os.WIFSIGNALED(os.wait()[1]):
        break
"""


def test_a_kill_at_any_step_never_leaves_a_mixture_that_looks_finished(tmp_path):
    old, new, killed = tmp_path / "old", tmp_path / "new", tmp_path / "killed"
    save(made_up_record(names=FOUR), old)
    save(made_up_record(shift=1), new)
    subprocess.run([sys.executable, "-c", KILL_AT_EACH_STEP, old, killed], cwd=TESTS, check=True)
    states = set()
    for folder in killed.iterdir():
        visible = {name: data for name, data in contents(folder).items() if name[0] != "."}
        finished = "T1w_dseg.json" in visible
        states.add((finished, visible == contents(old), visible == contents(new)))
        save(made_up_record(shift=1), folder, overwrite=finished)
        assert contents(folder) == contents(new)
    assert states == {(True, True, False), (False, False, False), (True, False, True)}


@pytest.mark.parametrize("overwrite", [False, True])
def test_writers_at_the_same_time_do_not_mix(tmp_path, overwrite):
    def attempt(k):
        try:
            return save(made_up_record(names=FOUR[:k]), tmp_path / "out", overwrite=overwrite)
        except OutputError:
            return None

    for _ in range(5):
        with ThreadPoolExecutor(4) as pool:
            saved = list(filter(None, pool.map(attempt, (1, 2, 3, 4))))
        assert len(saved) == (4 if overwrite else 1)
        (winner,) = load_records(tmp_path / "out")
        save(made_up_record(names=winner.names), tmp_path / "alone", overwrite=True)
        assert contents(tmp_path / "out") == contents(tmp_path / "alone")
        shutil.rmtree(tmp_path / "out")
