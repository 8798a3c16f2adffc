"""Faults that move the cortex's measures are warned of, and an edit mends the surfaces."""

import tarfile

import nibabel as nib
import numpy as np
import pytest
from made_up_scans import array, image_of, small_sample
from meshes import share_folded
from nibabel.affines import apply_affine
from scipy import fft, ndimage

import mrseg
from mrseg.atlas.shipped import SHIPPED
from mrseg.cortex.hemisphere import Brain
from mrseg.image.lattice import Field
from mrseg.measures.rows import mean_thickness
from mrseg.pipeline.corrections.stored import measure_again
from mrseg.pipeline.cortex import fit_cortex

pytestmark = pytest.mark.slow

HEAD = small_sample(1.5, skull=True)
X, Y, Z = np.moveaxis(apply_affine(HEAD.affine, np.moveaxis(np.indices(HEAD.shape), 0, -1)), -1, 0)


@pytest.fixture(scope="module")
def clean():
    return mrseg.segment(HEAD, cortex=True)


def with_values(data):
    return mrseg.segment(image_of(data, HEAD.affine), cortex=True)


def test_gadolinium_is_named_and_moves_the_thickness_little(clean):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=HEAD.shape), 2)
    vessels = (array(clean.labels) == 1) & (abs(noise) < 0.15 * noise.std())
    result = with_values(np.where(vessels, 1.6 * clean.classes[2].mean[0], array(HEAD)))
    assert "gadolinium" in result.warnings[result.warning_codes.index("contrast_agent")]
    expected = mean_thickness(clean.parcel_table)
    assert mean_thickness(result.parcel_table) == pytest.approx(expected, rel=0.02)


def test_a_head_that_turned_during_the_scan_is_warned_of():
    spectrum = fft.fft(array(HEAD), axis=0)
    lines = abs(fft.fftfreq(HEAD.shape[0], 1.5) - 0.12) < 0.03
    spectrum[lines] = fft.fft(ndimage.rotate(array(HEAD), 3, reshape=False, order=1), axis=0)[lines]
    assert "motion_ringing" in with_values(abs(fft.ifft(spectrum, axis=0))).warning_codes


def test_defacing_names_the_parcels_that_it_cut():
    result = with_values(array(HEAD) * (0.8 * Y - 0.6 * Z < 48))
    text = result.warnings[result.warning_codes.index("cortex_cut")]
    assert "defacing" in text
    assert "orbitofrontal" in text
    assert "central" not in text


def test_half_a_brain_gives_the_other_half_s_surfaces(clean):
    labels, grey, white = (array(each) for each in (clean.structures, *[*clean.maps.values()][1:]))
    brain = Brain(Field(labels * (X > 2), HEAD.affine), labels > 0, labels < 0, grey, white)
    cortex, warnings = fit_cortex(
        brain, dict.fromkeys(("left", "right"), lambda points: points), SHIPPED, "T1w"
    )
    assert list(cortex.surfaces) == ["right"]
    assert "left" in next(each for each in warnings if each.code == "no_surfaces")


def test_the_wall_of_an_excluded_region_is_no_cortex(clean):
    hole = np.sqrt((X + 40) ** 2 + (Y - 10) ** 2 + (Z - 40) ** 2) < 18
    result = mrseg.segment(HEAD, exclude=image_of(hole, HEAD.affine), cortex=True)
    near = []
    for own in clean.surfaces["left"], result.surfaces["left"]:
        mm = np.linalg.norm(own.white - (-40, 10, 40), axis=1)
        near.append(own.thickness[(own.parcels > 0) & (mm < 25)].mean())
    assert own.area[(own.parcels > 0) & (mm < 19)].sum() < 50
    assert near[1] == pytest.approx(near[0], rel=0.05)


def paint(path, where, value):
    image = nib.load(path)
    nib.save(nib.Nifti1Image(np.where(where, value, array(image)), image.affine, dtype="i2"), path)


def test_edits_of_the_tissues_renew_the_surfaces_and_can_be_undone(clean, tmp_path):
    files = clean.save(tmp_path)
    before = {role: path.read_bytes() for role, path in files.items()}

    def measured():
        measure_again(files["sidecar"], threads=2)
        (result,) = mrseg.load(tmp_path)
        return result, {parcel.name: parcel for parcel in result.parcel_table}

    # The cortex of the left superior frontal gyrus is taken for fluid.
    usual, gone = {p.name: p for p in clean.parcel_table}, array(clean.parcels) == 1028
    paint(files["labels"], gone & (Y > 20), 1)
    result, parcels = measured()
    lost = (gone & (Y > 20)).sum() * 1.5**3 / 1000
    frontal = usual["ctx-lh-superiorfrontal"], parcels["ctx-lh-superiorfrontal"]
    assert frontal[1].thickness_mm < 0.8 * frontal[0].thickness_mm
    assert frontal[0].volume_ml - frontal[1].volume_ml == pytest.approx(lost, rel=0.25)
    for name in "ctx-lh-precuneus", "ctx-rh-superiortemporal":
        assert parcels[name].thickness_mm == pytest.approx(usual[name].thickness_mm, rel=0.01)
    behind = [name for name in usual if "-rh-" in name or "occipital" in name or "temporal" in name]
    assert all(abs(parcels[name].area_mm2 / usual[name].area_mm2 - 1) < 0.03 for name in behind)
    assert share_folded(result.surfaces["left"].registered, result.surfaces["left"].faces) < 1e-4
    own = result.surfaces["left"]
    assert np.median(own.thickness[(own.parcels == 1028) & (own.white[:, 1] > 25)]) < 0.8
    assert np.mean(array(result.parcels)[gone & (Y > 25)] > 0) < 0.2
    assert "edit_not_followed" not in result.warning_codes
    assert list(result.edits) == ["labels"]

    # The labels that the new surfaces drew are no edit, and can be edited in their turn.
    paint(files["parcels"], array(result.parcels) == 2035, 0)
    result, again = measured()
    assert again["ctx-rh-insula"].volume_ml == 0
    assert again["ctx-lh-superiorfrontal"] == frontal[1]
    assert list(result.edits) == ["labels", "parcels"]

    with tarfile.open(files["unedited"]) as archive:
        for role in "labels", "parcels":
            files[role].write_bytes(archive.extractfile(files[role].name).read())
    measured()
    changed = [role for role, path in files.items() if path.read_bytes() != before[role]]
    assert changed == ["figure"]  # which cannot show a scan that was made in memory


def test_copying_the_old_labels_back_restores_a_hemisphere_that_an_edit_erased(clean, tmp_path):
    files = clean.save(tmp_path)
    before = {role: path.read_bytes() for role, path in files.items() if role != "figure"}
    paint(files["labels"], X < 0, 0)
    measure_again(files["sidecar"], threads=2)
    (result,) = mrseg.load(tmp_path)
    assert list(result.surfaces) == ["right"]
    assert "no_surfaces" in result.warning_codes

    for role in "labels", "structures", "parcels":
        files[role].write_bytes(before[role])
    measure_again(files["sidecar"])
    assert [role for role in before if files[role].read_bytes() != before[role]] == []
