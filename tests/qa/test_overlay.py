import io
import itertools
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from PIL import Image
from qa.phantoms import SEMIAXES_MM, brain, record_of, scan_of
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mrseg.reporting.colors import EDGE, EXCLUDED, rgb
from mrseg.reporting.figures.mosaic import key_cut
from mrseg.reporting.figures.notebook import result_html
from mrseg.reporting.figures.overlay import draw_overlay, overlay_png
from mrseg.reporting.figures.paint import Scene
from mrseg.reporting.figures.slices import AXIAL, PLANES
from mrseg.warning_codes import CodedWarning


def pixels(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))


def texts(figure):
    return [text.get_text() for text in figure.texts]


def coloured(picture, color):
    return (np.asarray(picture) == rgb(color)).all(axis=-1)


def marked_record():
    """Voxels are excluded in a box at the right, front and top, so that it shows in magenta."""
    labels = brain()
    mask = labels > 0
    labels[30:40, 36:46, 28:36] = 0
    return record_of(labels, mask=mask)


def test_the_right_front_top_of_the_head_is_drawn_by_the_marks_that_say_so():
    record = marked_record()
    figure = draw_overlay(replace(record, scan=None))
    picture = pixels(figure._repr_png_())
    excluded = coloured(picture, EXCLUDED)
    marks = {"L": [], "R": [], "P": [], "A": []}
    for text in figure.texts:
        marks.get(text.get_text(), []).append(text.get_position())
    assert [len(places) for places in marks.values()] == [2, 2, 1, 1]
    assert max(x for x, _ in marks["L"] + marks["P"]) < min(x for x, _ in marks["R"] + marks["A"])

    slices, _ = ndimage.label(picture.max(axis=-1) > 100)
    rows_seen = set()
    for number, box in enumerate(ndimage.find_objects(slices), 1):
        if (spot := excluded[box] & (slices[box] == number)).any():
            y, x = np.argwhere(spot).mean(axis=0) / spot.shape
            assert x > 0.55 and y < 0.45
            rows_seen.add(
                np.argmin([abs(box[0].start + 100 - y) for _, y in marks["R"] + marks["A"]])
            )
    assert rows_seen == {0, 1, 2}


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("flips", [(1, -1, 1), (-1, 1, -1)])
def test_the_picture_is_the_same_in_any_axis_order(axes, flips):
    record = marked_record()
    order = np.column_stack([axes, flips])
    images = {
        name: getattr(record, name).as_reoriented(order) for name in ("labels", "mask", "scan")
    }
    plain, turned = Scene.of(record), Scene.of(replace(record, **images))
    for plane in PLANES:
        first, second = (s.picture(s.frame(plane), 33, 1.5, opacity=0.6) for s in (plain, turned))
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("zooms", "shear", "degrees"), [((1.5, 2, 6), 0, 0), ((2, 2, 4), 0, 25), ((2, 2, 2), 0.3, 10)]
)
def test_a_ball_is_round_on_any_grid(zooms, shear, degrees):
    affine = np.eye(4)
    turn = Rotation.from_rotvec(np.radians(degrees) * np.array([0.6, 0.8, 0])).as_matrix()
    affine[:3, :3] = turn @ np.array([[1, shear, shear], [0, 1, shear], [0, 0, 1]]) * zooms
    shape = np.ceil(160 / np.array(zooms)).astype(int)
    indices = np.moveaxis(np.indices(shape), 0, -1) - shape / 2
    labels = (np.linalg.norm(indices @ affine[:3, :3].T, axis=-1) < 60).astype(np.uint8)
    scene = Scene.of(record_of(labels, affine, names=("1",)))
    for plane in PLANES:
        cut = key_cut(scene, plane)
        disc = np.asarray(scene.picture(cut.frame, cut.index, 2, opacity=0))[..., 0] > 90
        short, long = np.sqrt(np.linalg.eigvalsh(np.cov(np.argwhere(disc).T)))
        assert long / short < 1.04
        assert 2 * long == pytest.approx(2 * 60, rel=0.06)


def test_voxel_sizes_are_given_in_mm_whatever_the_unit():
    record = record_of(brain(), np.diag([3000.0, 3000, 3000, 1]))
    record.labels.header.set_xyzt_units("micron")
    assert any("3 × 3 × 3 mm" in text for text in texts(draw_overlay(record)))


def test_the_edge_lies_just_outside_the_mask_and_the_head_is_shown():
    labels = brain((72, 84, 68))
    scalp = ndimage.binary_dilation(labels > 0, iterations=4) & (labels == 0)
    scene = Scene.of(record_of(labels, scan=scan_of(labels) + np.float32(90) * scalp))
    cut = key_cut(scene, AXIAL)
    picture = np.asarray(scene.picture(cut.frame, cut.index, 1, opacity=0.6))
    middle = picture[len(picture) // 2]
    left, right = np.flatnonzero(coloured(middle, EDGE))
    assert right - left == pytest.approx(2 * SEMIAXES_MM[0], abs=3)
    assert middle[left - 8].min() > 150 and middle[0].max() == 0


def test_nan_spikes_and_the_unit_do_not_change_the_greys():
    labels = brain()
    spoilt = scan_of(labels) * np.float32(1e-7)
    spoilt[labels == 0] = np.nan
    spoilt[20:22, 30, 10:12] = 1e15
    clean, other = (
        Scene.of(record_of(labels)),
        Scene.of(record_of(labels, scan=spoilt)),
    )
    np.testing.assert_allclose(other.grey(AXIAL, 26), clean.grey(AXIAL, 26), atol=1)


@pytest.mark.parametrize("index", [np.s_[:, :, 26], np.s_[:, :, 26:27], np.s_[:, 30:31]])
def test_a_single_slice_fills_the_figure(index):
    figure = draw_overlay(record_of(brain()[index]))
    assert texts(figure).count("L") == 1 and "P" not in texts(figure)
    assert coloured(pixels(figure._repr_png_()), EDGE).any(axis=1).sum() > 500


def test_without_the_scan_the_corrected_one_is_shown_and_then_labels_alone():
    record = record_of(brain())
    corrected = overlay_png(replace(record, scan=None, corrected=(record.scan,)))
    np.testing.assert_array_equal(pixels(corrected)[90:780], pixels(overlay_png(record))[90:780])
    alone = pixels(overlay_png(replace(record, scan=None)))
    assert all(coloured(alone, entry.color).sum() > 10_000 for entry in record.classes)


def test_volumes_warnings_and_names_are_written_as_given():
    stem = r"$\nonsense{$ 50%_日本" + "\udcff"
    record = replace(marked_record(), stem=stem, warnings=("Costs $1 or $^.",), excluded_ml=21.6)
    with matplotlib.rc_context({"text.usetex": True, "figure.autolayout": True}):
        figure = draw_overlay(record)
    written = "\n".join(texts(figure))
    for expected in (stem[:-1], "Costs $1 or $^.", "21.6 mL", "for research only"):
        assert expected in written
    assert f"{record.volumes['GM']:.0f} mL" in written
    assert pixels(overlay_png(record)).shape[1] == 1600


def test_sides_in_doubt_are_marked_so():
    record = record_of(
        brain(), warnings=(CodedWarning("no_orientation", "a.img is in Analyze format."),)
    )
    assert {"L?", "R?"} <= set(texts(draw_overlay(record)))


@pytest.mark.parametrize("count", [1, 6, 255])
def test_any_number_of_classes_is_drawn_with_the_right_total(count):
    inside = brain((20, 24, 20), (8, 8, 8)) > 0
    labels = ((np.arange(inside.size).reshape(inside.shape) % count + 1) * inside).astype(np.uint8)
    figure = draw_overlay(record_of(labels, names=[str(k + 1) for k in range(count)]))
    assert f"{inside.sum() * 0.027:.1f} mL" in texts(figure)
    assert pixels(figure._repr_png_()).shape[0] < 1500


def test_the_figure_saves_at_any_resolution_and_as_vectors(tmp_path):
    figure = draw_overlay(record_of(brain()))
    full = Image.open(io.BytesIO(figure._repr_png_())).reduce(4)
    figure.savefig(tmp_path / "half.png", dpi=50)
    half = Image.open(tmp_path / "half.png").convert("RGB").resize(full.size, Image.Resampling.BOX)
    assert np.abs(np.asarray(half, int) - np.asarray(full)).mean() < 3
    figure.savefig(tmp_path / "figure.pdf", bbox_inches="tight")
    assert b"/Subtype /Image" in (tmp_path / "figure.pdf").read_bytes()


def test_the_saved_file_shows_what_the_figure_does():
    record = replace(marked_record(), warnings=("Look twice.",))
    saved, figure = overlay_png(record), draw_overlay(record)._repr_png_()
    Image.open(io.BytesIO(saved)).verify()
    first, second = (
        ndimage.uniform_filter(pixels(png).mean(axis=-1), 25) for png in (saved, figure)
    )
    assert np.abs(first - second).max() < 25
    for entry in record.classes:
        in_saved, in_figure = (
            coloured(pixels(png)[-200:, :880], entry.color) for png in (saved, figure)
        )
        assert in_saved.sum() > 50
        assert ndimage.binary_dilation(in_figure, iterations=2)[in_saved].mean() > 0.95


def test_the_notebook_view_keeps_markup_as_text():
    html = result_html(record_of(brain(), stem='"><b>x', warnings=("<script>",), notes=("<i>",)))
    assert "data:image/png;base64," in html and "<td>GM</td>" in html
    assert not any(markup in html for markup in ("<b>x", "<script>", "<i>"))


def test_only_a_figure_object_imports_matplotlib_and_none_pyplot_or_scipy(
    tmp_path,
):
    script = f"""
import sys
sys.path[:] = {sys.path!r}
import mrseg.qa
assert "numpy" not in sys.modules
from mrseg.qa import measures, plausibility
from mrseg.reporting.figures import notebook
from mrseg.reporting.report import build as report
from qa.phantoms import brain, record_of
record = record_of(brain())
plausibility.implausibilities(record)
report.write_preview(record, {str(tmp_path)!r}, "a")
notebook.result_html(record)
assert "matplotlib" not in sys.modules
from mrseg.reporting.figures.overlay import draw_overlay
draw_overlay(record)
assert not {{"matplotlib.pyplot", "scipy.ndimage", "ipywidgets"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
