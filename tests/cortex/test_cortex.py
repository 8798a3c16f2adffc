"""--cortex from the scan to its files, on the sample and against FreeSurfer."""

import csv
import json
import subprocess
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from made_up_scans import array, image_of, small_sample
from nibabel.affines import apply_affine

import mrseg
from mrseg.measures.rows import measures_of
from mrseg.settings import Settings

pytestmark = pytest.mark.slow

CENTRES = {  # the usual ones in MNI space, where the sample lies
    "insula": (37, -2, -1),
    "precentral": (39, -9, 45),
    "postcentral": (44, -22, 47),
    "precuneus": (9, -58, 38),
    "lateraloccipital": (30, -89, 1),
    "rostralmiddlefrontal": (34, 44, 18),
    "entorhinal": (24, -6, -33),
}


@pytest.fixture(scope="module")
def result():
    return mrseg.segment(small_sample(1.5, skull=True), cortex=True, mni=True, mni_resolution=2)


def test_the_parcels_share_out_exactly_the_cortex(result):
    parcels = array(result.parcels)
    assert [p.index for p in result.parcel_table] == list(np.unique(parcels)[1:])
    for thousands, side, code in (1, "Left", 3), (2, "Right", 42):
        own = [p.volume_ml for p in result.parcel_table if p.index // 1000 == thousands]
        assert len(own) == 34
        assert sum(own) == pytest.approx(result.structure_volumes[f"{side}-Cerebral-Cortex"])
        assert np.array_equal(parcels // 1000 == thousands, array(result.structures) == code)


@pytest.mark.parametrize("name", CENTRES)
def test_each_parcel_lies_where_it_should(result, name):
    codes = {parcel.name: parcel.index for parcel in result.parcel_table}
    for side, sign in ("lh", -1), ("rh", 1):
        voxels = np.argwhere(array(result.parcels) == codes[f"ctx-{side}-{name}"])
        centre = apply_affine(result.parcels.affine, voxels.mean(axis=0))
        assert np.linalg.norm(centre - np.multiply(CENTRES[name], (sign, 1, 1))) < 10


def test_the_maps_agree_with_the_table(result):
    thickness, parcels = array(result.thickness), array(result.parcels)
    assert np.array_equal(thickness > 0, parcels > 0)
    in_map = [thickness[parcels == parcel.index].mean() for parcel in result.parcel_table]
    assert np.corrcoef(in_map, [p.thickness_mm for p in result.parcel_table])[0, 1] > 0.9
    in_mni = array(result.mni_thickness)
    assert in_mni[in_mni > 0].mean() == pytest.approx(thickness[parcels > 0].mean(), rel=0.02)


def test_lobes_and_the_mean_are_made_of_the_parcels(result):
    columns = {each.column: each.value for each in measures_of(result)}
    names = [f"ctx-rh-{n}" for n in ("cuneus", "lateraloccipital", "lingual", "pericalcarine")]
    assert columns["lobe-rh-occipital_ml"] == pytest.approx(sum(columns[f"{n}_ml"] for n in names))
    mm, areas = np.array([(p.thickness_mm, p.area_mm2) for p in result.parcel_table]).T
    assert columns["mean_thickness_mm"] == pytest.approx(np.average(mm, weights=areas))


def test_it_is_saved_and_loaded(result, tmp_path):
    files = result.save(tmp_path)
    (loaded,) = mrseg.load(tmp_path)
    assert loaded.parcel_table == result.parcel_table
    for name in "parcels", "thickness", "mni_thickness":
        assert np.array_equal(array(getattr(loaded, name)), array(getattr(result, name)))
    heading, first, *_ = csv.reader(files["parcel_table"].read_text().splitlines(), delimiter="\t")
    assert heading == ["index", "name", "color", "volume_ml", "thickness_mm", "area_mm2"]
    assert first[:3] == ["1001", "ctx-lh-bankssts", "#196428"]


def test_the_figure_shows_each_hemisphere_from_the_side_that_it_says(result):
    from mrseg.reporting.figures.details import details_of
    from mrseg.reporting.figures.paint import Scene

    thick = np.where(np.isin(array(result.parcels), (1011, 1005)), 5, 1)  # the left occipital pole
    marked = replace(result, thickness=image_of(thick, result.parcels.affine))
    (detail,) = (d for d in details_of(marked, Scene.of(marked)) if d.name == "thickness")
    for cut in detail.cuts:
        red, green, _ = np.asarray(detail.picture(cut, 1.5), int)[:-30].T
        columns = np.nonzero(red > green + 60)[0]
        assert (len(columns) > 100) == cut.layer.startswith("left")
        if len(columns) > 100:
            assert cut.frame.plane.sides[int(columns.mean() > len(red) / 2)] == "P"


def test_a_coarse_scan_gets_volumes_and_a_warning(tmp_path):
    coarse = mrseg.segment(small_sample(2.5), cortex=True)
    assert "no_thickness" in coarse.warning_codes
    assert coarse.thickness is None
    assert min(parcel.volume_ml for parcel in coarse.parcel_table) > 0.1
    assert not any(each.measure == "thickness" for each in measures_of(coarse))
    assert "\tn/a\t" in coarse.save(tmp_path)["parcel_table"].read_text()


def test_a_missing_lobe_is_warned_of():
    brain = small_sample(2.5)
    voxels = np.moveaxis(np.indices(brain.shape), 0, -1)
    x, y, z = np.moveaxis(apply_affine(brain.affine, voxels), -1, 0)
    gone = image_of((x < -10) & (y > -25) & (y < 32) & (z < -12), brain.affine)
    assert "parcels_missing" in mrseg.segment(brain, exclude=gone, cortex=True).warning_codes


def test_the_option_needs_the_atlas_and_implies_structures():
    assert Settings(cortex=True).structures
    with pytest.raises(mrseg.InputError, match="--cortex needs the atlas"):
        Settings(cortex=True, atlas=False)


def test_against_freesurfer(shared, tmp_path):
    cases = tmp_path / "cases"
    cases.mkdir()
    (cases / "one").symlink_to(shared / "data/freesurfer/nomis-19")
    mrseg.segment(nib.load(cases / "one/T1w.mgz"), cortex=True).save(tmp_path / "one")
    command = [sys.executable, shared / "tools/score_cortex.py", cases, tmp_path, "--json"]
    scores = json.loads(subprocess.check_output(command))["summary"]
    assert scores["dice"] >= 0.83
    assert scores["pattern_r"] >= 0.82
    assert abs(scores["offset_mm"]) < 0.35
