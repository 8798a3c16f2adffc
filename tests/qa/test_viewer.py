import io
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image
from qa.phantoms import brain, record_of, scan_of, with_structures

from mrseg import Segmentation
from mrseg.errors import InputError, MrsegError
from mrseg.qa import draw_layer, view
from mrseg.reporting.figures.layers import layer_names, layer_of

FIELD = np.linspace(0.8, 1.2, 56, dtype=np.float32)[:, None, None]


@pytest.fixture(scope="module")
def record():
    labels = brain()
    record = record_of(labels, scan=scan_of(labels) * FIELD)
    affine = record.labels.affine
    return replace(
        record,
        corrected=(nib.Nifti1Image(scan_of(labels), affine),),
        posteriors={
            name: nib.Nifti1Image(0.7 * image.get_fdata() + 0.1, affine)
            for name, image in record.maps.items()
        },
    )


def test_the_bias_field_and_the_uncertainty_are_recovered(record):
    inside = brain() > 0
    field = np.broadcast_to(FIELD, inside.shape)
    np.testing.assert_allclose(layer_of(record, "bias").values[inside], field[inside], rtol=1e-5)
    np.testing.assert_allclose(layer_of(record, "uncertainty").values[inside], 0.2)


def test_the_bias_figure_is_blue_where_the_scan_is_dark(record):
    picture = np.asarray(Image.open(io.BytesIO(draw_layer(record, "bias")._repr_png_())), int)
    first_slice = picture[100:300, 40:340]
    redness = first_slice[..., 0] - first_slice[..., 2]
    assert redness[:, :150].mean() < -10 and redness[:, 150:].mean() > 10


def test_a_layer_that_was_not_kept_says_how_to_get_it():
    with pytest.raises(InputError, match="posteriors=True"):
        draw_layer(record_of(brain()), "uncertainty")


def test_every_control_of_the_viewer_changes_the_picture(record):
    pytest.importorskip("ipywidgets")
    options, screen, sliders = view(record, niivue=False).children
    layer, opacity, _ = options.children
    changes = [(slider, slider.value + 5) for slider in sliders.children]
    changes += [(opacity, 0.9), *((layer, name) for name in layer_names(record))]
    seen = {bytes(screen.value)}
    for control, value in changes:
        control.value = value
        seen.add(bytes(screen.value))
    assert len(seen) == len(changes) + 1 == 11


def slices_in(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_text().endswith(" mm")]


def test_plot_draws_the_layer_on_the_slices_that_are_asked_for():
    box = 17, "Left-Hippocampus", "#dcd814", np.s_[16:20, 26:38, 20:23]  # z from 60 to 66 mm
    turned = with_structures(record_of(brain()), box)
    images = {
        name: getattr(turned, name).as_reoriented([[2, -1], [0, 1], [1, -1]])
        for name in ("labels", "mask", "scan", "structures")
    }
    result = Segmentation(**vars(replace(turned, **images)))

    def yellow(figure):
        picture = np.asarray(Image.open(io.BytesIO(figure._repr_png_())).convert("RGB"), int)[
            100:-70
        ]
        return (picture[..., 0] - picture[..., 2] > 120).sum()

    on, off = (result.plot("structures", slices={"z": mm}) for mm in (63, [90, 100]))
    assert yellow(on) > 200 and yellow(off) == 0
    assert slices_in(on) == ["z = 63 mm"] and slices_in(off) == ["z = 90 mm", "z = 99 mm"]
    tilt = nib.affines.from_matvec(nib.eulerangles.euler2mat(x=0.4))
    tilted = with_structures(record_of(brain(), tilt @ turned.labels.affine), box)
    point = nib.affines.apply_affine(tilted.labels.affine, (17, 26, 21))
    assert yellow(draw_layer(tilted, "structures", slices=point)) > 2 * yellow(on) / 3
    assert [text[0] for text in slices_in(result.plot(slices="coronal"))] == ["y"] * 5
    for layer, slices, cause in [
        ("hippocampus", None, "only tissues, scan, structures, CSF"),
        ("GM", {"axial": 500}, "from 0 to 153 mm"),
        ("GM", "top", "no plane 'top'"),
        ("GM", [1, 2], "by plane and mm"),
        ("GM", {"z": "10"}, "by plane and mm"),
        ("GM", (0, 0, -50), "outside the scan"),
    ]:
        with pytest.raises(InputError, match=cause):
            result.plot(layer, slices=slices)


def test_without_ipyniivue_the_viewer_has_sliders(record, monkeypatch):
    pytest.importorskip("ipywidgets")
    monkeypatch.setitem(sys.modules, "ipyniivue", None)
    assert len(view(record).children[-1].children) == 3
    with pytest.raises(MrsegError, match="pip install ipyniivue"):
        view(record, niivue=True)
