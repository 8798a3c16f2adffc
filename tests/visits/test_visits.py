"""Whole runs on a coarse copy of the sample."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from made_up_scans import array, image_of, sample_shares, small_sample
from planting import ball, simulate
from revisiting import revisit, swollen, true_percent
from scipy import ndimage

import mrseg
from mrseg.measures.rows import measures_of
from mrseg.registration.affine import Affine
from mrseg.registration.likelihoods import Regression
from mrseg.registration.model import register
from mrseg.reporting.figures.change_page import change_files
from mrseg.visits.matching import Matching

pytestmark = pytest.mark.slow

HEAD = small_sample(2.5, skull=True)
ATROPHY = [((0, -20, 15), 28, -0.06)]  # its tail moves the skull a little too


@cache
def scans():
    shrunk = swollen(array(HEAD), HEAD.affine, ATROPHY)
    return revisit(array(HEAD), HEAD.affine, 0), revisit(shrunk, HEAD.affine, 1, drift=1.005)


@cache
def results():
    return mrseg.longitudinal(scans(), years=[70, 72], cortex=True, mni=True, mni_resolution=2)


def test_a_known_change_is_found_and_the_drift_taken_out():
    first, second = results()
    rows = {row.column: row for row in second.visit.since_previous}
    alone = mrseg.segment(HEAD, structures=True)
    thalamus = true_percent(array(alone.structures) == 10, HEAD.affine, ATROPHY)
    # With voxels this coarse the thalamus has few borders to follow, and the warp lags.
    assert 0.5 < rows["Left-Thalamus_ml"].percent / thalamus < 1.1
    assert rows["Left-Thalamus_ml"].percent_per_year == rows["Left-Thalamus_ml"].percent / 2
    assert rows["Left-Thalamus_ml"].beyond_rescan
    skull = ndimage.binary_dilation(array(alone.mask), iterations=3)
    drift = 100 * (1.005**3 - 1) + true_percent(skull, HEAD.affine, ATROPHY)
    assert second.visit.drift_percent == pytest.approx(drift, abs=0.25)
    assert first.icv_ml == second.icv_ml == pytest.approx(alone.icv_ml, rel=0.03)
    assert np.median(array(second.volume_change)[array(second.structures) == 10]) < thalamus / 2
    assert not {"protocol_changed", "poor_visit", "unexplained_change"} & set(second.warning_codes)


def test_each_visit_is_an_ordinary_result_on_its_own_grid():
    for result, scan in zip(results(), scans(), strict=True):
        for image in result.labels, result.structures, result.parcels:
            np.testing.assert_allclose(image.affine, scan.affine, atol=1e-4)
        voxel_ml = abs(np.linalg.det(scan.affine)) / 1000
        for name in "GM", "WM":
            native, warped = array(result.maps[name]), array(result.mni_modulated[name])
            assert native.sum() * voxel_ml == pytest.approx(result.volumes[name], rel=0.03)
            assert warped.sum() * 0.008 == pytest.approx(result.volumes[name], rel=0.03)
        left = sum(parcel.volume_ml for parcel in result.parcel_table if parcel.index < 2000)
        assert left == pytest.approx(result.structure_volumes["Left-Cerebral-Cortex"])
        assert result.converged and "last scale of the skull" in result.stages
    one, other = (array(result.mni_maps["WM"]).ravel() for result in results())
    assert np.corrcoef(one, other)[0, 1] > 0.98


def test_the_order_of_the_visits_does_not_matter():
    swapped = mrseg.longitudinal(scans()[::-1], cortex=True)[::-1]
    for one, other in zip(results(), swapped, strict=True):
        assert measures_of(one) == measures_of(other)


def test_change_is_saved_and_loaded_and_names_stay_text(tmp_path):
    result = replace(results()[1], stem="<b>&")
    files = result.save(tmp_path)
    (loaded,) = mrseg.load(tmp_path)
    assert loaded.visit == result.visit
    np.testing.assert_array_equal(array(loaded.volume_change), array(result.volume_change))
    page = files["change_page"].read_text()
    assert "<b>" not in page and len(re.findall("data:image", page)) == 5 * 3  # slices, layers
    assert change_files(loaded)["change_page"].decode() == page
    assert not change_files(results()[0])
    replace(results()[0], stem="<b>&").save(tmp_path, overwrite=True)
    assert not list(tmp_path.glob("*change*"))


def test_a_mass_and_a_new_protocol_are_warned_of():
    scan = small_sample(2.5)
    mass = ball(scan.shape, scan.affine, (28, 0, 25), 15)
    data = np.where(mass > 0.5, 0.3, 1) * array(scan) ** 1.5
    second = mrseg.longitudinal([scan, image_of(data, scan.affine)])[1]
    assert {"protocol_changed", "unexplained_change"} <= set(second.warning_codes)


def test_a_much_noisier_visit_is_warned_of():
    scan = small_sample(2.5)
    visits = [revisit(array(scan), scan.affine, n, noise=sd) for n, sd in enumerate((0.01, 0.08))]
    assert "poor_visit" in mrseg.longitudinal(visits)[1].warning_codes


def test_a_visit_says_which_structures_its_own_field_of_view_cuts_off():
    cut = scans()[1].slicer[:, :, 12:]
    whole, visit = mrseg.longitudinal([scans()[0], cut], structures=True)
    alone = mrseg.segment(cut, structures=True)
    found, expected = ([row.outside_view or 0 for row in r.structure_table] for r in (visit, alone))
    assert max(expected) > 0.2
    np.testing.assert_allclose(found, expected, atol=0.05)
    assert visit.warning_codes.count("structures_cut_off") == 1
    assert "structures_cut_off" not in whole.warning_codes


@pytest.mark.unshared
@pytest.mark.parametrize(
    ("likelihood", "name"), [(Regression, "fine pose"), (Matching, "last scale of the skull")]
)
def test_a_pose_or_drift_that_did_not_converge_marks_every_visit(monkeypatch, likelihood, name):
    def unconverged(family, used, tolerance):
        warp, stage = register(family, used, tolerance)
        failed = isinstance(family, Affine) and isinstance(used, likelihood)
        return warp, stage._replace(converged=not failed)

    monkeypatch.setattr("mrseg.visits.template.register", unconverged)
    monkeypatch.setattr("mrseg.visits.distortion.register", unconverged)
    for result in mrseg.longitudinal(scans()):
        assert not result.converged and result.warning_codes.count("not_converged") == 1
        assert any(key.endswith(name) and not s.converged for key, s in result.stages.items())


def test_another_contrast_is_refused():
    visits = [simulate(*sample_shares(), name) for name in ("T1w", "T2w")]
    with pytest.raises(mrseg.InputError, match=r"looks like T1w, but .* like T2w"):
        mrseg.longitudinal(visits)


def test_two_people_are_refused_unless_one_insists(shared):
    visits = sorted((shared / "data/ageing").glob("*.nii.gz"))[:2]
    with pytest.raises(mrseg.InputError, match="different people"):
        mrseg.longitudinal(visits)
    assert "different_people" in mrseg.longitudinal(visits, same_person=True)[0].warning_codes
