"""People edit a result's images in their viewer, and save over the file."""

import gzip
import json
import os
import shutil
import tarfile
import tracemalloc
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from made_up_result import source
from qa.phantoms import brain, record_of, with_structures
from small_cohort import command, tree, write_scan

import mrseg
from mrseg.cohort import run_batch, summarize
from mrseg.errors import InputError
from mrseg.io.results.saving import check_destination, save
from mrseg.io.results.staging import restore_interrupted
from mrseg.pipeline.corrections.stored import measure_again
from mrseg.record import LESION, TISSUES, Lesion, Parcel
from mrseg.settings import Inputs, Settings

ML = 0.027  # a voxel
HIPPOCAMPUS, HALF = np.s_[10:14, 30:38, 20:24], np.s_[10:14, 30:34, 20:24]
CORTEX, WHITE = np.s_[42:47, 30:38, 24:28], np.s_[34:42, 30:38, 24:28]
LARGE, SMALL, RIM = np.s_[24:27, 24:27, 24:27], np.s_[30:32, 40:42, 24:26], np.s_[27, 24:27, 24:27]
LABELS, STRUCTURES = "a_dseg.nii.gz", "a_seg-structures_dseg.nii.gz"
LESIONS = "a_label-lesion_probseg.nii.gz"


def phantom():
    """As in a real result, volumes are sums of fractions, and no counts of labels."""
    labels = brain()
    labels[CORTEX], labels[WHITE], labels[LARGE], labels[SMALL] = 2, 3, 4, 4
    record = record_of(labels, names=(*TISSUES, LESION), settings=Settings(figure=False))
    maps = {name: image.dataobj for name, image in record.maps.items()}
    maps["WM"][RIM], maps[LESION][RIM] = 0.75, 0.25
    maps["GM"][CORTEX], maps["CSF"][CORTEX] = 0.75, 0.25
    record = with_structures(
        record,
        (41, "Right-Cerebral-White-Matter", "#f5f5f5", labels == 3),
        (17, "Left-Hippocampus", "#dcd814", HIPPOCAMPUS),
        (42, "Right-Cerebral-Cortex", "#cd3e4e", CORTEX),
    )
    white, hippocampus, cortex = record.structure_table
    parcels = np.zeros(labels.shape, np.uint16)
    parcels[CORTEX] = 2035
    insula = {"index": 2035, "name": "ctx-rh-insula", "color": "#ffc020", "lobe": "insular"}
    return replace(
        record,
        stem="a",
        sources=(source(),),
        classes=tuple(
            replace(c, volume_ml=ML * maps[c.name].sum(dtype=float)) for c in record.classes
        ),
        structure_table=(white, replace(hippocampus, volume_ml=4.0), cortex),
        parcels=nib.Nifti1Image(parcels, record.labels.affine),
        parcel_table=(Parcel(**insula, volume_ml=160 * ML, thickness_mm=3.0, area_mm2=9.0),),
        lesions=(
            Lesion(
                index=1, volume_ml=29.25 * ML, centre=(75.5, 75, 75), location="periventricular"
            ),
            Lesion(index=2, volume_ml=8 * ML, centre=(91.5, 121.5, 73.5), location="deep"),
        ),
        icv_ml=1600.0,
        intracranial_csf_ml=300.0,
    )


@pytest.fixture
def folder(tmp_path):
    save(phantom(), tmp_path)
    return tmp_path


def voxels(path):
    return nib.load(path).get_fdata()


def paint(path, where=np.s_[:0], value=0, dtype=np.int16):
    image = nib.load(path)
    values = image.get_fdata()
    values[where] = value
    nib.save(nib.Nifti1Image(values.astype(dtype), image.affine), path)


def measured(folder):
    measure_again(folder / "a_dseg.json")
    return mrseg.load(folder)[0]


def table_of(folder):
    return pd.read_csv(folder / "volumes.tsv", sep="\t", index_col="id")


def test_half_a_hippocampus_has_half_its_volume_and_undoing_restores_every_file(folder):
    before = tree(folder)
    paint(folder / STRUCTURES, HALF, 0)
    as_saved = (folder / STRUCTURES).read_bytes()
    result = measured(folder)
    assert result.structure_volumes["Left-Hippocampus"] == pytest.approx(2.0)
    assert result.volumes == phantom().volumes
    assert list(result.edits.values()) == [
        "64 voxels of the structures were edited by hand: "
        "Left-Hippocampus_ml went from 4.00 to 2.00."
    ]
    assert (folder / STRUCTURES).read_bytes() == as_saved
    assert 2 in pd.read_csv(folder / "a_seg-structures_dseg.tsv", sep="\t").volume_ml.values

    paint(folder / STRUCTURES, np.s_[9, 34:38, 20:24], 17)
    assert measured(folder).structure_volumes["Left-Hippocampus"] == pytest.approx(2 + 16 * ML)
    with tarfile.open(folder / "a_unedited.tar") as archive:
        (folder / STRUCTURES).write_bytes(archive.extractfile(STRUCTURES).read())
    assert not measured(folder).edits
    after = tree(folder)
    assert json.loads(after.pop("a_dseg.json")) == json.loads(before.pop("a_dseg.json"))
    assert after == before


def test_a_painted_voxel_is_one_tissue_and_takes_its_structure_and_parcel_along(folder):
    original, inner = phantom(), np.s_[42, 30:38, 24:28]
    paint(folder / LABELS, inner, 3)
    result = measured(folder)
    gains = {name: (ml - original.volumes[name]) / ML for name, ml in result.volumes.items()}
    assert gains == pytest.approx({"CSF": -8, "GM": -24, "WM": 32, LESION: 0})
    for name, image in result.maps.items():
        expected = original.maps[name].get_fdata()
        expected[inner] = name == "WM"
        assert np.array_equal(image.get_fdata(), expected)
    assert result.intracranial_csf_ml == pytest.approx(300 - 8 * ML)
    white = result.structure_table[0].volume_ml - original.structure_table[0].volume_ml
    assert white == pytest.approx(32 * ML)
    assert result.structure_volumes["Right-Cerebral-Cortex"] == pytest.approx(128 * ML)
    assert result.parcel_table[0].volume_ml == pytest.approx(128 * ML)
    assert result.lesions == original.lesions


def test_an_erased_parcel_has_no_thickness_and_the_cortex_stays(folder):
    paint(folder / "a_seg-cortex_dseg.nii.gz", CORTEX, 0)
    result = measured(folder)
    assert (result.parcel_table[0].volume_ml, result.parcel_table[0].thickness_mm) == (0, None)
    assert result.structure_table == phantom().structure_table


def test_lesions_can_be_erased_split_and_added(folder):
    paint(folder / LABELS, SMALL, 3)
    assert measured(folder).lesions == phantom().lesions[:1]
    paint(folder / LABELS, np.s_[25, 24:27, 24:27], 3)
    paint(folder / LABELS, np.s_[28, 34, 30], 4)
    result = measured(folder)
    assert [row.volume_ml / ML for row in result.lesions] == pytest.approx([11.25, 9, 1])
    assert [row.location for row in result.lesions] == [*["periventricular"] * 2, "unknown"]
    assert result.lesions[2].centre == pytest.approx((84, 102, 90))
    assert result.volumes[LESION] == pytest.approx(21.25 * ML)


def test_a_mask_saved_over_the_lesions_map_gives_its_own_volume(folder):
    paint(folder / STRUCTURES, HALF, 0)
    paint(folder / LABELS, np.s_[28, 34, 30], 4)
    measured(folder)
    mask = np.zeros(brain().shape, np.uint8)
    mask[LARGE] = 1
    nib.save(nib.Nifti1Image(mask, phantom().labels.affine), folder / LESIONS)
    for _ in range(2):
        result = measured(folder)
        assert result.volumes[LESION] == pytest.approx(27 * ML) and len(result.lesions) == 1
        assert np.array_equal(voxels(folder / LABELS) == 4, mask)
        assert sum(result.volumes.values()) == pytest.approx(sum(phantom().volumes.values()))
        assert result.structure_volumes["Left-Hippocampus"] == pytest.approx(2.0)


def test_saving_again_is_no_edit(folder):
    paint(folder / LABELS, dtype=np.float32)
    paint(folder / "a_label-GM_probseg.nii.gz", dtype=np.float64)
    paint(folder / "a_desc-brain_mask.nii.gz", brain() > 0, 255)
    image = nib.load(folder / STRUCTURES)
    nib.save(nib.Nifti1Image(image.get_fdata(), image.affine, dtype=np.int16), folder / STRUCTURES)
    (folder / LESIONS).write_bytes(gzip.decompress((folder / LESIONS).read_bytes()))
    before = tree(folder)
    assert not measure_again(folder / "a_dseg.json") and tree(folder) == before
    paint(folder / STRUCTURES, HALF, 0, np.float32)  # the scaled codes are a little off
    assert list(measured(folder).edits) == ["structures"]


def regridded(change):
    return lambda path: nib.save(
        change(nib.Nifti1Image.from_bytes(gzip.decompress(path.read_bytes()))), path
    )


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        (STRUCTURES, lambda path: paint(path, HALF, 999), "unknown code.*999"),
        (LABELS, lambda path: paint(path, HALF, -1), "unknown code.*-1"),
        (LABELS, lambda path: paint(path, HALF, 1.5, float), "between its codes"),
        (LABELS, lambda path: paint(path, ..., 0), "is empty"),
        (LABELS, regridded(lambda image: image.slicer[1:]), "another grid.*shape"),
        (LABELS, regridded(lambda image: image.slicer[::-1]), "another grid.*orientation"),
        (LABELS, lambda path: path.write_bytes(path.read_bytes()[:300]), "not a whole NIfTI"),
        (LESIONS, lambda path: paint(path, HALF, 255), "fractions from 0 to 1"),
        ("a_label-GM_probseg.nii.gz", lambda path: paint(path, HALF, 0, float), "follows from"),
        ("a_desc-brain_mask.nii.gz", lambda path: paint(path, HALF, 0), "is gone"),
    ],
)
def test_an_edit_that_cannot_be_used_is_refused_by_its_cause(folder, name, spoil, cause):
    spoil(folder / name)
    before = tree(folder)
    with pytest.raises(InputError, match=cause):
        measure_again(folder / "a_dseg.json")
    assert tree(folder) == before


@pytest.mark.parametrize("state", ["unmeasured", "measured", "without a sidecar", "of release 2"])
def test_overwriting_keeps_each_edit_and_says_where(folder, state):
    for number in 1, 2:
        paint(folder / STRUCTURES, HALF, 41 * (number - 1))
        as_saved, sidecar = (folder / STRUCTURES).read_bytes(), folder / "a_dseg.json"
        if state == "measured":
            measured(folder)
        elif state == "without a sidecar":
            sidecar.unlink()
        elif state == "of release 2":
            sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"seals": {}}))
        save(phantom(), folder, overwrite=True)
        assert tree(folder / f"a_edits-{number}") == {STRUCTURES: as_saved}
        [result] = mrseg.load(folder)
        assert result.warning_codes == ("edit_set_aside",) and not result.edits
        assert f"a_edits-{number}" in result.warnings[0]
    paint(folder / LABELS)
    save(phantom(), folder, overwrite=True)
    assert not (folder / "a_edits-3").exists()


def states_during(action, folder, copies):
    """Return copies of a folder as a kill -9 at each step of `action` would leave it."""
    states, is_copying = {}, False

    def watched(real):
        def call(*arguments, **options):
            nonlocal is_copying
            result = real(*arguments, **options)
            if not is_copying:
                is_copying = True
                if (listing := frozenset(folder.rglob("*"))) not in states:
                    states[listing] = shutil.copytree(folder, copies / str(len(states)))
                is_copying = False
            return result

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in "fsync", "replace", "mkdir", "unlink", "rmdir":
            patch.setattr(os, name, watched(getattr(os, name)))
        action()
    return list(states.values())


def visible(folder):
    return {path.name: path.is_dir() and tree(path) for path in folder.glob("[!.]*")} | {
        name: data for name, data in tree(folder).items() if name[0] != "."
    }


REPLACEMENTS = {
    "report": lambda folder: measure_again(folder / "a_dseg.json"),
    "overwrite": lambda folder: save(phantom(), folder, overwrite=True),
}


@pytest.mark.parametrize("replacement", REPLACEMENTS)
def test_a_kill_at_any_step_loses_no_edit(folder, tmp_path_factory, replacement):
    paint(folder / STRUCTURES, HALF, 0)
    paint(folder / LESIONS, SMALL, 0, np.float32)
    paint(folder / LABELS, np.s_[28, 34, 30], 4)  # merged with the map's, so it is moved aside
    before, copies = visible(folder), tmp_path_factory.mktemp("killed")
    killed = states_during(lambda: REPLACEMENTS[replacement](folder), folder, copies)
    after = visible(folder)
    assert "a_edits-1" in after["a_dseg.json"].decode() and before[LABELS] in after.values()

    unfinished = [state for state in killed if not (state / "a_dseg.json").exists()]
    last = shutil.copytree(unfinished[-1], copies / "again" / "a")
    killed += states_during(lambda: restore_interrupted(last), last, copies / "restoring")
    assert len(unfinished) > 20
    for state in killed:
        assert {before[STRUCTURES], before[LABELS]} <= {
            data for data in visible(state).values() if isinstance(data, bytes)
        }
        restore_interrupted(state)
        assert visible(state) in (before, after)


@pytest.mark.parametrize("next_run", ["report", "segment", "saved again"])
def test_the_run_after_a_kill_measures_the_edit_or_names_it(folder, tmp_path_factory, next_run):
    paint(folder / STRUCTURES, HALF, 0)
    replacement = REPLACEMENTS["overwrite" if next_run == "saved again" else "report"]
    states = states_during(lambda: replacement(folder), folder, tmp_path_factory.mktemp("killed"))
    killed = [state for state in states if not (state / "a_dseg.json").exists()][-1]
    if next_run == "report":
        assert "from 4.00 to 2.00" in summarize(killed, pictures=False).notices[0]
    elif next_run == "segment":
        inputs = Inputs(phantom().labels)
        told = check_destination(killed, "a", inputs, Settings(), overwrite=True)
        assert f"a_edits-1: {STRUCTURES}" in told[0]
    else:
        paint(killed / LABELS, SMALL, 3)
        restore_interrupted(killed)
        assert set(measured(killed).edits) == {"labels", "structures"}
    assert not list(killed.glob(".mrseg-*"))


def refitted(slices=2):
    """The phantom with another white matter, by hundreds of voxels a slice."""
    record = phantom()
    structures = np.array(record.structures.dataobj)
    structures[:, :, 28 : 28 + slices] = 0
    return replace(record, structures=nib.Nifti1Image(structures, record.labels.affine))


@pytest.mark.parametrize("way", ["copied", "measured first", "moved", "painted on", "two refits"])
def test_an_edit_that_comes_back_after_a_refit_counts_as_what_was_painted(folder, way):
    paint(folder / STRUCTURES, HALF, 0)
    if way == "measured first":
        measured(folder)
    if way == "two refits":
        save(refitted(1), folder, overwrite=True)
    save(refitted(), folder, overwrite=True)
    right = voxels(folder / STRUCTURES)
    shutil.copy(folder / "a_edits-1" / STRUCTURES, folder)
    if way == "moved":
        shutil.rmtree(folder / "a_edits-1")
    right[HALF], count = 0, 64
    if way == "painted on":
        paint(folder / STRUCTURES, np.s_[10, 34, 20], 0)
        right[10, 34, 20], count = 0, 65
    assert (voxels(folder / STRUCTURES) != right).sum() > 500
    for _ in range(2):
        result = measured(folder)
        assert result.edits["structures"].startswith(f"{count} voxels")
        assert result.structure_volumes["Left-Hippocampus"] == pytest.approx(4 - count / 32)
        assert np.array_equal(voxels(folder / STRUCTURES), right)
        assert "not kept" not in " ".join(result.warnings)


@pytest.mark.parametrize("way", [shutil.copy, shutil.move, None])
def test_an_edit_whose_fit_release_3_did_not_keep_is_warned_of(folder, monkeypatch, way):
    paint(folder / STRUCTURES, HALF, 0)
    with monkeypatch.context() as patch:
        patch.setattr("mrseg.io.results.edits.fits_painted_on", lambda *_: {})
        save(refitted(), folder, overwrite=True)
    if way:
        way(folder / "a_edits-1" / STRUCTURES, folder / STRUCTURES)
    else:
        paint(folder / STRUCTURES, HALF, 0)
    result = measured(folder)
    for text in result.edits["structures"], result.warnings[-1]:
        assert ("a_edits-1, whose fit was not kept" in text) == bool(way)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        *((LABELS, start) for start in ("nothing", "the image", "a huge header")),
        ("a_label-GM_probseg.nii.gz", "a huge header"),
    ],
)
def test_a_small_gzip_of_gigabytes_is_refused_in_little_memory(folder, name, start):
    header = nib.Nifti1Header()
    header.set_data_shape((1000, 1000, 1000))
    first = {"nothing": b"", "the image": (folder / name).read_bytes()}
    first = first.get(start, gzip.compress(header.binaryblock))
    (folder / name).write_bytes(first + gzip.compress(bytes(1 << 24)) * 256)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"^{name} (is not a whole NIfTI|.* another grid)"):
            measure_again(folder / "a_dseg.json")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a_dseg.json", "a_unedited.tar", LABELS])
def test_an_oversized_file_is_named(folder, name):
    os.truncate(folder / name, 3 << 30)
    with pytest.raises(InputError, match=rf"{folder / name}.* is over [\d,]+ [MG]B"):
        measure_again(folder / "a_dseg.json")


@pytest.mark.slow
def test_a_refused_edit_leaves_a_row_without_numbers_until_it_is_mended(folder):
    paint(folder / STRUCTURES, HALF, 99)
    assert "unknown code" in summarize(folder, pictures=False).problems["a"]
    assert np.isnan(table_of(folder).total_ml["a"])
    paint(folder / STRUCTURES, HALF, 0)
    assert "from 4.00 to 2.00" in summarize(folder, pictures=False).notices[0]
    assert table_of(folder).edited["a"] and table_of(folder)["Left-Hippocampus_ml"]["a"] == 2


def test_an_excluded_lesion_mask_is_told_the_way_that_works(tmp_path):
    save(replace(phantom(), excluded_ml=1.0), tmp_path)
    [notice] = summarize(tmp_path, pictures=False).notices
    assert "does not correct lesion_ml" in notice and "label-lesion_probseg" in notice


@pytest.mark.parametrize("release", [1, 2])
def test_results_of_earlier_releases_are_never_taken_for_edited(release, tmp_path):
    stored = Path(__file__).parents[1] / f"promises/release-{release}-study/cohort"
    folder = shutil.copytree(stored, tmp_path / "cohort")
    assert not any("saved" in notice for notice in summarize(folder, pictures=False).notices)
    before = table_of(folder)
    paint(folder / before.sidecar.dropna().iloc[0].replace(".json", ".nii.gz"))
    assert "earlier releases" in summarize(folder, pictures=False).notices[0]
    assert table_of(folder).equals(before) and not before.edited.dropna().any()


@pytest.mark.slow
def test_a_cohort_takes_up_edits_of_a_hippocampus_and_a_mask_and_no_run_loses_them(tmp_path):
    scan, out = write_scan(tmp_path / "a.nii.gz", 0), tmp_path / "out"

    def rerun(**options):
        assert not run_batch(scan, out, structures=True, **options).problems
        return table_of(out).loc["a"]

    first, path = rerun(), out / "a" / STRUCTURES
    left = np.argwhere(voxels(path) == 17)
    paint(path, tuple(left[: len(left) // 2].T), 0)
    edited, picture = voxels(path), tree(out / "report_files")
    for row in rerun(), rerun(overwrite=True, redo_older=True):
        assert row["Left-Hippocampus_ml"] == pytest.approx(
            first["Left-Hippocampus_ml"] / 2, rel=0.03
        )
        assert row.edited and "Left-Hippocampus_ml went from" in row.edits
    assert np.array_equal(voxels(path), edited) and tree(out / "report_files") != picture

    mask = out / "a" / "a_desc-brain_mask.nii.gz"
    paint(mask, np.s_[:, :, :9], 0)
    given = mrseg.segment(scan, mask=mask, structures=True)
    for row in rerun(), rerun():
        assert row.GM_ml == pytest.approx(given.volumes["GM"]) and row.GM_ml < first.GM_ml
        assert "fitted again" in row.edits and "of the structures" in row.edits
    assert not voxels(path)[tuple(left[: len(left) // 2].T)].any()

    as_saved = mask.read_bytes()
    done = command("segment", scan, "-o", out / "a", "--overwrite", "--no-figure")
    kept = max((out / "a").glob("a_edits-*"))
    assert kept.name in done.stderr and tree(kept).keys() == {mask.name, STRUCTURES}
    assert (kept / mask.name).read_bytes() == as_saved
