"""The intracranial volume and its mask, from a record to every place that shows them."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from made_up_result import made_up_record
from qa.phantoms import brain, healthy_rows, record_of

import mrseg
from mrseg.cohort import summarize
from mrseg.errors import InputError
from mrseg.io.results.saving import save
from mrseg.qa.review.outliers import compare_brains
from mrseg.reporting.colors import INTRACRANIAL, rgb
from mrseg.reporting.figures.notebook import result_html
from mrseg.reporting.figures.overlay import draw_overlay
from mrseg.reporting.figures.paint import Scene
from mrseg.reporting.figures.slices import PLANES

NUMBERS = {"icv_ml": 1432.1, "intracranial_csf_ml": 287.5}


def ball(centre, radius, axes=((2, 0, 0), (0, 2, 0), (0, 0, 2))):
    """A mask that touches the edges of its grid."""
    offsets = np.indices((radius + 1,) * 3) - radius / 2
    affine = nib.affines.from_matvec(np.array(axes), centre - np.dot(axes, [radius / 2] * 3))
    return nib.Nifti1Image((2 * np.linalg.norm(offsets, axis=0) <= radius).astype("u1"), affine)


@pytest.mark.parametrize("axes", [2 * np.eye(3), [[0, -2, 0], [0, 0, 2], [-2, 0, 0]]])
def test_the_outline_is_whole_and_where_the_mask_ends(axes):
    record, radius = record_of(brain()), 120  # wider than the scan
    voxel = np.array(record.labels.shape) // 2 + (2, -1, 3)
    centre = nib.affines.apply_affine(record.labels.affine, voxel)
    scene = Scene.of(replace(record, intracranial=ball(centre, radius, axes)))
    for plane in PLANES:
        frame = scene.frame(plane)
        picture = np.asarray(scene.picture(frame, voxel[plane.through], 2, opacity=0.5))
        pixels = np.argwhere((picture == rgb(INTRACRANIAL)).all(axis=-1))[:, ::-1] + 0.5
        mm = frame.centre + (pixels - np.array(frame.size(2)) / 2) * (0.5, -0.5)
        across, up = (mm - frame.to_mm @ voxel[[plane.across, plane.up]]).T
        assert np.abs(np.hypot(across, up) - radius).max() < 1
        assert np.histogram(np.arctan2(up, across), 12, (-np.pi, np.pi))[0].all()


def test_it_is_kept_in_the_sidecar_and_in_no_file_of_its_own(tmp_path):
    mask = ball(np.array([1.5, -2, 3]), 80)
    files = save(made_up_record(intracranial=mask, **NUMBERS), tmp_path / "with")
    assert files.keys() == save(made_up_record(), tmp_path / "without").keys()
    assert files["sidecar"].stat().st_size < 15_000
    (loaded,) = mrseg.load(tmp_path / "with")
    assert (loaded.icv_ml, loaded.intracranial_csf_ml) == (1432.1, 287.5)
    np.testing.assert_array_equal(loaded.intracranial.affine, mask.affine)
    nib.save(loaded.intracranial, tmp_path / "again.nii")
    again = np.asanyarray(nib.load(tmp_path / "again.nii").dataobj)
    np.testing.assert_array_equal(again, mask.dataobj, strict=True)

    table = pd.read_csv(summarize(tmp_path, pictures=False).table, sep="\t")
    np.testing.assert_equal(table[list(NUMBERS)].values, [[1432.1, 287.5], [np.nan] * 2])
    assert "1432.1" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("damage", [{"bits": "AAAA"}, {"shape": [9, 9, 9]}, {"affine": [0] * 16}])
def test_a_damaged_mask_names_its_sidecar(tmp_path, damage):
    path = save(made_up_record(intracranial=ball(np.zeros(3), 10)), tmp_path)["sidecar"]
    document = json.loads(path.read_text())
    document["intracranial"] |= damage
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"T1w_dseg\.json is damaged"):
        mrseg.load(tmp_path)[0].intracranial.get_fdata()


def test_the_figure_and_the_notebook_list_the_volumes():
    record = replace(record_of(brain()), **NUMBERS)
    texts = {text.get_text() for text in draw_overlay(record).texts}
    assert {"intracranial (ICV)", "1,432 mL", "288 mL"} <= texts
    assert "<td>1,432</td>" in result_html(record)


def test_an_odd_skull_or_share_of_fluid_is_an_outlier():
    rows = [replace(row, **NUMBERS) for row in healthy_rows(12)]
    rows[0] = replace(rows[0], icv_ml=2400, intracranial_csf_ml=480)
    rows[1] = replace(rows[1], intracranial_csf_ml=600)
    assert [
        each.reason for found in compare_brains(rows) for each in found.departures.values()
    ] == [
        "High ICV: 2,400 mL (cohort median 1,432).",
        "High fluid in the ICV: 41.9 % (cohort median 20.1).",
    ]
