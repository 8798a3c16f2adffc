"""The stored transforms and the maps in MNI space, against other tools and native volumes."""

import pickle

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nibabel.eulerangles import euler2mat
from scipy.ndimage import map_coordinates

import mrseg
from mrseg.image.lattice import Field
from mrseg.io.results.outputs import expected_names
from mrseg.registration.warp import Warp

pytestmark = pytest.mark.slow

SPACE = "MNI152NLin2009cAsym"
GRIDS = {1: ((193, 229, 193), (-96, -132, -78)), 2: ((97, 115, 97), (-96.5, -132.5, -78.5))}


def coarse_sample():
    return nib.load(mrseg.sample_path()).slicer[::4, ::4, ::4]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A tilted scan with thick slices, stored in an unusual order of axes."""
    folder = tmp_path_factory.mktemp("mni")
    scan = nib.load(mrseg.sample_path()).slicer[::2, ::2, ::5]
    scan = scan.as_reoriented([[2, -1], [0, 1], [1, -1]])
    tilt = nib.affines.from_matvec(euler2mat(0.2, -0.1, 0.25), [20, -30, 15])
    nib.save(nib.Nifti1Image(scan.get_fdata(dtype="f4"), tilt @ scan.affine), folder / "a.nii")
    result = mrseg.segment(folder / "a.nii", mni=True, mni_resolution=2, figure=False)
    return result, result.save(folder)


def moved(field, points):
    """(n, 3) points through an ITK field, interpolated linearly."""
    voxels = apply_affine(np.linalg.inv(field.affine), points).T
    assert (voxels >= 0).all() and (np.array(field.shape[:3]) - 1 >= voxels.T).all()
    vectors = np.moveaxis(field.get_fdata()[:, :, :, 0], -1, 0)
    return points + np.array([map_coordinates(v, voxels, order=1) for v in vectors]).T * [-1, -1, 1]


def points_of(image, where):
    return apply_affine(image.affine, np.argwhere(where))


def check_volumes(result):
    for name, image in result.mni_modulated.items():
        ml = image.get_fdata(caching="unchanged").sum() * np.prod(image.header.get_zooms()) / 1000
        assert ml == pytest.approx(result.volumes[name], rel=0.005)
        shape, origin = GRIDS[result.settings.mni_resolution]
        assert image.shape == shape and tuple(image.affine[:3, 3]) == origin


def test_the_files_have_their_names_and_load_again(saved):
    result, files = saved
    names = {role: path.name for role, path in files.items()}
    assert names == expected_names("a", result.settings, result.names, result.contrasts)
    assert names["to_mni"] == f"a_from-T1w_to-{SPACE}_mode-image_xfm.nii.gz"
    assert names["from_mni"] == f"a_from-{SPACE}_to-T1w_mode-image_xfm.nii.gz"
    assert names["mni_modulated:GM"] == f"a_space-{SPACE}_label-GM_desc-modulated_probseg.nii.gz"
    for again in *mrseg.load(files["sidecar"]), pickle.loads(pickle.dumps(result)):
        assert np.array_equal(again.mni_maps["GM"].dataobj, result.mni_maps["GM"].dataobj)
        assert np.array_equal(again.from_mni.dataobj, result.from_mni.dataobj)


def test_there_and_back_returns(saved):
    result, _ = saved
    start = points_of(result.mask, result.mask.get_fdata())
    gaps = np.linalg.norm(moved(result.to_mni, moved(result.from_mni, start)) - start, axis=1)
    assert gaps.mean() < 0.2
    start = points_of(result.mni_maps["GM"], result.mni_maps["GM"].get_fdata())
    gaps = np.linalg.norm(moved(result.from_mni, moved(result.to_mni, start)) - start, axis=1)
    assert gaps.mean() < 0.2


def test_the_fields_cover_their_grids_and_nowhere_fold(saved):
    result, _ = saved
    for field, grid in (result.to_mni, result.mni_maps["GM"]), (result.from_mni, result.mask):
        corners = (np.argwhere(np.ones((2, 2, 2))) * grid.shape) - 0.5
        moved(field, apply_affine(grid.affine, corners))
        vectors = field.get_fdata()[:, :, :, 0] * [-1, -1, 1]
        slopes = np.stack(np.gradient(vectors, *field.header.get_zooms()[:3], axis=(0, 1, 2)), -1)
        assert np.linalg.det(slopes + np.eye(3)).min() > 0


def test_a_fold_within_one_cell_is_smoothed_away():
    moves = np.zeros((3, 21, 21, 21), "f4")
    moves[0, 10, 10, 10] = 4  # past its neighbour, though central differences do not show it
    grid = nib.affines.from_matvec(3 * np.eye(3), (-30, -30, -30))
    warp = Warp(np.eye(4), Field(moves, grid)).unfolded()
    line = np.linspace(-9, 9, 73, dtype="f4") * np.array([[1], [0], [0]], "f4")
    assert (np.diff(warp.to_atlas(line)[0]) > 0).all()


def test_modulated_maps_keep_the_volumes(saved):
    check_volumes(saved[0])


def test_nitransforms_reproduces_the_scan(saved):
    nitransforms = pytest.importorskip("nitransforms")
    from nitransforms.resampling import apply

    result, files = saved
    field = nitransforms.nonlinear.load(files["to_mni"], fmt="itk")
    theirs = apply(field, files["corrected:1"], reference=files["mni_corrected:1"], order=1)
    ours = result.mni_corrected[0].get_fdata()
    assert np.corrcoef(theirs.get_fdata()[ours > 0], ours[ours > 0])[0, 1] > 0.998


def test_ants_reproduces_the_scan_and_brings_it_back(saved):
    ants = pytest.importorskip("ants")
    paths = {role: str(path) for role, path in saved[1].items()}
    native, ours = (ants.image_read(paths[role]) for role in ("corrected:1", "mni_corrected:1"))
    theirs = ants.apply_transforms(ours, native, [paths["to_mni"]])
    assert np.abs(theirs.numpy() - ours.numpy()).mean() < 1e-3 * ours.mean()
    back, brain = ants.apply_transforms(native, ours, [paths["from_mni"]]), native.numpy() > 0
    assert np.corrcoef(back.numpy()[brain], native.numpy()[brain])[0, 1] > 0.9


def test_at_1_mm_with_a_hole_and_without_a_bias_field():
    scan = coarse_sample()
    hole = np.zeros(scan.shape, "u1")
    hole[14:18, 25:29, 24:28] = 1
    result = mrseg.segment(scan, mni=True, bias=False, exclude=nib.Nifti1Image(hole, scan.affine))
    check_volumes(result)
    assert not result.mni_corrected
    place = moved(result.from_mni, points_of(scan, hole).mean(axis=0, keepdims=True))[0]
    voxel = tuple(np.rint(place - GRIDS[1][1]).astype(int))
    assert result.mni_uncorrected[0].dataobj[voxel] > 0
    assert [image.dataobj[voxel] for image in result.mni_maps.values()] == [0, 0, 0]


def test_a_scan_that_is_in_mni_space_already_keeps_its_files_apart(saved):
    result, _ = saved
    names = expected_names(f"sub-1_space-{SPACE}", result.settings, result.names, ["T1w"])
    assert len(set(names.values())) == len(names)


def test_where_the_atlas_does_not_fit_there_is_only_a_warning(tmp_path):
    levels = np.repeat([30.0, 80, 120], 8)[:, None, None]
    blocks = np.random.default_rng(0).normal(levels, 4, (24, 24, 24)).astype("f4")
    result = mrseg.segment(nib.Nifti1Image(blocks, np.eye(4)), mni=True, strip=False, figure=False)
    assert "no_mni_space" in result.warning_codes
    assert not any(SPACE in path.name for path in result.save(tmp_path).values())


def test_unknown_sides_get_a_warning(saved, tmp_path):
    scan = coarse_sample()
    nib.save(nib.AnalyzeImage(scan.get_fdata(dtype="f4"), scan.affine), tmp_path / "a.hdr")
    result = mrseg.segment(tmp_path / "a.hdr", mni=True, mni_resolution=2)
    assert "mni_sides_unknown" in result.warning_codes
    assert "mni_sides_unknown" not in saved[0].warning_codes


def test_the_template_keeps_its_place_and_size():
    datasets = pytest.importorskip("nilearn.datasets")
    template = datasets.load_mni152_template(resolution=2)  # the symmetric sibling of mrseg's
    result = mrseg.segment(template, mni=True, mni_resolution=2)
    start = points_of(result.mask, result.labels.get_fdata() > 1)
    end = moved(result.from_mni, start)
    assert np.linalg.norm(end - start, axis=1).mean() < 2
    np.testing.assert_allclose(end.std(axis=0), start.std(axis=0), rtol=0.015)
