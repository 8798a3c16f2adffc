"""Tumours and cavities of known size and place, and wide ventricles, which are neither."""

import re

import nibabel as nib
import numpy as np
import pytest
from made_up_scans import array, dice, folded_ball, image_of, sample_shares, scan_of, small_sample
from planting import ball, simulate
from scipy import ndimage

import mrseg

pytestmark = pytest.mark.slow

SPACING = 2.5  # mm
FLUID = 32  # in the sample


def planted(healthy, centre, ml, level, within=1):
    """The scan with a ball of this brightness, and each voxel's share of it."""
    region = ball(healthy.shape, healthy.affine, centre, ml) * within
    inside = np.random.default_rng(0).normal(level, 3, healthy.shape)
    return image_of(array(healthy) * (1 - region) + inside * region, healthy.affine), region


def check(result, region, side):
    text = result.warnings[result.warning_codes.index("unexplained_region")]
    assert side in text and "--exclude" in text
    ml, *centre = map(float, re.findall(r"-?\d+", text))
    affine = result.labels.affine
    assert ml == pytest.approx(region.sum() * abs(np.linalg.det(affine)) / 1000, rel=0.4)
    true_centre = nib.affines.apply_affine(affine, ndimage.center_of_mass(region))
    assert np.linalg.norm(centre - true_centre) < 6
    assert dice(array(result.unexplained) > 0, region > 0.5) > 0.7


@pytest.mark.parametrize(
    ("contrast", "level"),
    [("T1w", 60), ("T1w", 80), ("T1w", 170), ("T2w", 40), ("T2w", 150), ("FLAIR", 150)],
)
def test_a_tumour_gets_its_volume_place_and_mask(contrast, level):
    scan, region = planted(simulate(*sample_shares(SPACING), contrast), (36, -20, 36), 25, level)
    check(mrseg.segment(scan, figure=False), region, "right")


def test_a_cavity_at_the_surface_is_saved_and_can_be_excluded(tmp_path):
    brain = array(small_sample(SPACING)) > 0
    scan, region = planted(small_sample(SPACING, True), (-50, -20, 30), 70, FLUID, brain)
    result = mrseg.segment(scan)
    check(result, region, "left")
    result.save(tmp_path)
    (mask,) = tmp_path.glob("*_desc-unexplained_mask.nii.gz")
    again = mrseg.segment(scan, exclude=mask, figure=False)
    assert again.unexplained is None and "unexplained_region" not in again.warning_codes


def test_wide_ventricles_are_no_such_region_and_leave_a_t1_a_t1():
    head = small_sample(SPACING, True)
    x, y, z = np.moveaxis(nib.affines.apply_affine(head.affine, np.indices(head.shape).T), -1, 0)
    middle = ((abs(x) < 30) & (y > -45) & (y < 25) & (z > 5) & (z < 30)).T
    ventricles = ndimage.binary_opening(middle & (array(head) < 55))
    wide = (ndimage.distance_transform_edt(~ventricles) * SPACING < 16) & (abs(x.T) > 1.5)
    assert wide.sum() * SPACING**3 > 200_000
    fluid = np.random.default_rng(0).normal(FLUID, 3, head.shape)
    result = mrseg.segment(image_of(np.where(wide, fluid, array(head)), head.affine), figure=False)
    assert result.contrasts == ("T1w",) and result.unexplained is None


@pytest.mark.parametrize("contrast", ["T1w", "T2w"])
def test_wide_ventricles_keep_the_contrast_without_the_atlas(contrast):
    fractions = folded_ball() * (folded_ball()[0] < 0.5)  # a brain has less fluid around it
    ventricle = np.linalg.norm(np.indices(fractions.shape[1:]) - 23.5, axis=0) < 13
    fractions[:, ventricle] = np.array([[1], [0], [0]])
    scan, mask = scan_of(fractions, contrast=contrast), image_of(fractions.any(axis=0), np.eye(4))
    assert mrseg.segment(scan, mask=mask).contrasts == (contrast,)


@pytest.mark.parametrize("name", ["clinical/chris_PDw", "clinical/ms04_T2w", "ageing/ixi204"])
def test_narrow_ventricles_cisterns_and_age_are_no_such_region(shared, name):
    assert mrseg.segment(shared / f"data/{name}.nii.gz", figure=False).unexplained is None
