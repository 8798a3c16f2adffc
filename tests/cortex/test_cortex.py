"""--cortex from the scan to its files, on the sample and against FreeSurfer."""

import csv
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from made_up_scans import array, image_of, small_sample
from meshes import is_a_sphere, share_folded
from nibabel.affines import apply_affine
from small_cohort import command

import mrseg
from mrseg.measures.rows import measures_of
from mrseg.mesh.crossings import crossing_faces
from mrseg.mesh.triangles import Mesh
from mrseg.reporting.figures.details import details_of
from mrseg.reporting.figures.paint import Scene
from mrseg.settings import Settings

pytestmark = pytest.mark.slow

REGISTERED = "space-fsaverage_desc-reg_sphere"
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
    return mrseg.segment(
        small_sample(1.5, skull=True), cortex=True, mni=True, mni_resolution=2, threads=2
    )


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("cortex"))["sidecar"].parent


def detail_of(result, name):
    return next(each for each in details_of(result, Scene.of(result)) if each.name == name)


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
    for side, own in result.surfaces.items():
        assert all(
            np.array_equal(v, getattr(loaded.surfaces[side], k)) for k, v in vars(own).items()
        )
    heading, first, *_ = csv.reader(files["parcel_table"].read_text().splitlines(), delimiter="\t")
    assert heading == ["index", "name", "color", "volume_ml", "thickness_mm", "area_mm2"]
    assert first[:3] == ["1001", "ctx-lh-bankssts", "#196428"]


def test_the_surfaces_are_sound_and_the_table_is_their_sum(result):
    assert list(result.surfaces) == ["left", "right"]
    for own, sign in zip(result.surfaces.values(), (-1, 1), strict=True):
        mesh, is_cortex = Mesh(own.faces, len(own.white)), own.parcels > 0
        assert is_a_sphere(own.faces)
        assert max(crossing_faces(mesh, each).mean() for each in (own.white, own.pial)) < 5e-4
        assert max(share_folded(each, own.faces) for each in (own.sphere, own.registered)) < 1e-4
        assert np.allclose(np.linalg.norm(own.registered, axis=1), 100, atol=1e-3)
        assert 20 < sign * own.white[:, 0].mean() < 40
        assert 0.02 < np.mean(~is_cortex) < 0.1
        assert abs(own.white[~is_cortex, 0]).mean() < 15
        assert not own.thickness[~is_cortex].any()
        assert np.corrcoef(own.curvature, own.sulcal_depth)[0, 1] > 0.3
        inner, outer = (np.linalg.det(v[own.faces]).sum() / 6000 for v in (own.white, own.pial))
        name = "Left-Cerebral-Cortex" if sign < 0 else "Right-Cerebral-Cortex"
        assert result.structure_volumes[name] == pytest.approx(outer - inner, rel=0.005)
    assert not result.warnings


def test_only_the_cortex_differs_from_a_run_with_structures(result):
    plain = mrseg.segment(small_sample(1.5, skull=True), structures=True)
    assert plain.volumes == result.volumes
    assert np.array_equal(array(plain.maps["GM"]), array(result.maps["GM"]))
    moved = dict(plain.structure_volumes.items() - result.structure_volumes.items())
    assert set(moved) == {"Left-Cerebral-Cortex", "Right-Cerebral-Cortex"}
    redrawn = array(plain.structures) != array(result.structures)
    assert set(array(plain.structures)[redrawn]) <= {0, 2, 3, 41, 42}
    assert not plain.surfaces


def test_the_files_are_gifti_under_smriprep_s_names(result, folder):
    from nilearn import plotting, surface

    own, stem = result.surfaces["right"], folder / f"{result.stem}_hemi-R"
    names = {"white", "pial", "midthickness", "inflated", "sphere"}
    for part, name in {n: n for n in names}.items() | {("registered", REGISTERED)}:
        mesh = surface.load_surf_mesh(f"{stem}_{name}.surf.gii")
        assert np.array_equal(mesh.coordinates, getattr(own, part))
        assert np.array_equal(mesh.faces, own.faces)
    for part, name in {"curvature": "curv", "sulcal_depth": "sulc", "area": "area"}.items():
        assert np.array_equal(nib.load(f"{stem}_{name}.shape.gii").agg_data(), getattr(own, part))
    labels = nib.load(f"{stem}_seg-cortex_dseg.label.gii")
    table = labels.labeltable.get_labels_as_dict()
    assert set(labels.agg_data()) == set(table)
    assert (table[0], table[2035]) == ("medial_wall", "ctx-rh-insula")
    assert labels.meta["AnatomicalStructurePrimary"] == "CortexRight"
    drawn = plotting.plot_surf(
        f"{stem}_inflated.surf.gii", f"{stem}_thickness.shape.gii", hemi="right"
    )
    assert len(drawn.axes[0].collections[0].get_facecolor()) == len(own.faces)


def test_old_patterns_still_match_one_file_and_a_new_fit_leaves_no_surface(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    assert len(list(tmp_path.glob("*_dseg.json"))) == 1
    (loaded,) = mrseg.load(tmp_path)
    next(tmp_path.glob("*_dseg.json")).unlink()  # so that the files must be known by their mark
    replace(mrseg.segment(small_sample(3)), stem=loaded.stem).save(tmp_path)
    assert not list(tmp_path.glob("*.gii"))
    with pytest.raises(mrseg.InputError, match="has changed since it was loaded"):
        loaded.surfaces["left"]


def test_a_damaged_or_missing_surface_is_named(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    pial = next(tmp_path.glob("*hemi-L_pial.surf.gii"))
    pial.write_bytes(pial.read_bytes()[:5000])
    (loaded,) = mrseg.load(tmp_path)
    assert len(loaded.surfaces["right"].pial)
    with pytest.raises(mrseg.InputError, match=r"hemi-L_pial\.surf\.gii is damaged"):
        loaded.surfaces["left"]
    pial.unlink()
    with pytest.raises(mrseg.InputError, match=r"lacks .*hemi-L_pial"):
        mrseg.load(tmp_path)


def test_the_tables_have_the_defects(result, folder, tmp_path):
    shutil.copytree(folder, tmp_path / "a")
    assert command("report", tmp_path).returncode == 0
    (row,) = csv.DictReader((tmp_path / "volumes.tsv").read_text().splitlines(), delimiter="\t")
    assert 0 < float(row["surface_defects"]) == result.quality["surface_defects"] < 200
    assert "surface defects" in (tmp_path / "report.html").read_text("utf-8")
    assert "Fischl B" in (tmp_path / "methods.md").read_text("utf-8")


def test_the_figure_shows_each_hemisphere_from_the_side_that_it_says(result):
    marked = {
        side: replace(own, thickness=np.where(np.isin(own.parcels, (1011, 1005)), 5, 1))
        for side, own in result.surfaces.items()  # the left occipital pole is thick
    }
    detail = detail_of(replace(result, surfaces=marked), "thickness")
    for cut in detail.cuts:
        red, green, _ = np.asarray(detail.picture(cut, 1.5), int)[:-30].T
        columns = np.nonzero(red > green + 60)[0]
        assert (len(columns) > 100) == cut.layer.startswith("left")
        if len(columns) > 100:
            assert cut.frame.plane.sides[int(columns.mean() > len(red) / 2)] == "P"


def test_the_figure_s_lines_lie_on_the_borders_of_the_tissues(result):
    detail = detail_of(result, "surfaces")
    for cut in detail.cuts:
        bare, drawn = (np.asarray(detail.picture(cut, 3, opacity=k), int) for k in (0, 1))
        is_yellow = (drawn[..., 1] - drawn[..., 2]) > 150
        on_white = bare[is_yellow, 0]
        assert len(on_white) > 1000
        assert on_white.std() < 0.1 * on_white.mean()


def test_a_result_without_surfaces_shows_its_thickness_on_slices(result):
    detail = detail_of(replace(result, surfaces={}), "thickness")
    red, _, blue = np.asarray(detail.picture(detail.cuts[0], 1), int)[:-30].T
    assert np.mean(red != blue) > 0.1


def test_one_thread_and_two_give_the_same_surfaces(result):
    single = mrseg.segment(small_sample(1.5, skull=True), cortex=True, threads=1)
    for side, own in single.surfaces.items():
        assert all(
            np.array_equal(v, getattr(result.surfaces[side], k)) for k, v in vars(own).items()
        )


def test_only_the_fit_imports_numba(folder, tmp_path):
    code = f"""
import mrseg, nibabel, sys
(stored,) = mrseg.load({str(folder)!r})
stored.save({str(tmp_path)!r})
mrseg.segment(nibabel.load(mrseg.sample_path()).slicer[::3, ::3, ::3], structures=True)
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_coarse_scan_gets_volumes_and_a_warning(tmp_path):
    coarse = mrseg.segment(small_sample(2.5), cortex=True)
    assert "no_thickness" in coarse.warning_codes
    assert coarse.thickness is None
    assert not coarse.surfaces
    plain = mrseg.segment(small_sample(2.5), structures=True)
    assert coarse.structure_volumes == plain.structure_volumes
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
    scores = {}
    for scorer in "score_cortex.py", "score_surfaces.py":
        call = [sys.executable, shared / "tools" / scorer, cases, tmp_path, "--json"]
        scores |= json.loads(subprocess.check_output(call))["summary"]
    least = {"dice": 0.86, "pattern_r": 0.89, "ribbon": 0.89, "registered": 0.85}
    most = {"offset_mm": 0.25, "stray": 1.5, "insula": 7, "defects": 0, "crossing": 0.05}
    most |= {"folded": 0.01, "white_mm": 0.33, "pial_mm": 0.47, "missed": 1}
    assert not {key: scores[key] for key in least if scores[key] < least[key]}
    assert not {key: scores[key] for key in most if abs(scores[key]) > most[key]}
