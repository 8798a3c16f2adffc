import io
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from qa.phantoms import brain, record_of, scan_of, with_structures
from scipy import ndimage

from mrseg.qa import view
from mrseg.reporting.colors import EXCLUDED, class_colors, rgb
from mrseg.reporting.figures.details import details_of
from mrseg.reporting.figures.hippocampi import hippocampi
from mrseg.reporting.figures.overlay import draw_overlay, overlay_png
from mrseg.reporting.figures.paint import Scene
from mrseg.reporting.report.previews import write_preview

NAMES = ("CSF", "GM", "WM", "lesion")
RED = class_colors(NAMES)[3]
LEFT, RIGHT = "#00760e", "#ec0db0"


def coloured(picture, color):
    return (np.asarray(picture) == rgb(color)).all(axis=-1)


def detail_of(record):
    return details_of(record, Scene.of(record))[0]


def named():
    return with_structures(
        record_of(brain()),
        (10, "Left-Thalamus", LEFT, np.s_[20:26, 30:38, 24:29]),
        (49, "Right-Thalamus", RIGHT, np.s_[30:34, 30:38, 24:29]),
    )


def ill(contrasts=("T1w", "FLAIR")):
    """Lesions are dark on the T1 and bright on the FLAIR."""
    labels = brain()
    labels[20:26, 30:36, 20] = labels[20:24, 30:34, 21] = labels[30:33, 30:33, 32] = 4
    scans = {"T1w": 60, "FLAIR": 200}
    images = [np.where(labels == 4, scans[name], scan_of(labels)) for name in contrasts]
    record = record_of(labels, names=NAMES, scan=images[0], contrasts=contrasts, lesions=())
    corrected = tuple(nib.Nifti1Image(image, record.labels.affine) for image in images)
    return replace(record, corrected=corrected)


def test_each_structure_is_outlined_at_its_size_and_side():
    detail = detail_of(named())
    picture = detail.picture(detail.cuts[0], 2)
    left, right = (np.argwhere(coloured(picture, color)) for color in (LEFT, RIGHT))
    assert np.ptp(left, axis=0) + 1 == pytest.approx((8 * 6, 6 * 6), abs=1)
    assert left[:, 1].max() < right[:, 1].min()
    assert len(left) < 0.25 * 48 * 36


def test_the_figure_gives_the_structures_volumes():
    texts = [text.get_text() for text in draw_overlay(named()).texts]
    assert texts[texts.index("Thalamus") :][:3] == ["Thalamus", "6.48", "4.32"]
    assert coloured(Image.open(io.BytesIO(overlay_png(named()))), LEFT).sum() > 14 * 14


def test_a_further_channel_is_shown_with_what_was_excluded():
    record, labels = ill(), np.array(ill().labels.dataobj)
    labels[labels == 4] = 0
    record = replace(record, labels=nib.Nifti1Image(labels, record.labels.affine), lesions=None)
    detail = detail_of(record)
    assert "FLAIR" in detail.caption and detail.cuts[-1].index == 20
    picture = np.asarray(detail.picture(detail.cuts[-1], 2))
    ring = coloured(picture, EXCLUDED)
    assert np.median(picture[ndimage.binary_fill_holes(ring) & ~ring]) == 255
    assert coloured(Image.open(io.BytesIO(overlay_png(record))), EXCLUDED).any()


@pytest.mark.parametrize("contrasts", [("T1w", "FLAIR"), ("FLAIR", "T1w"), ("FLAIR",)])
def test_lesions_are_ringed_on_the_flair_in_their_fullest_slices(contrasts):
    detail = detail_of(ill(contrasts))
    assert [cut.index for cut in detail.cuts] == [20, 32] and "FLAIR" in detail.caption
    picture = np.asarray(detail.picture(detail.cuts[0], 2))
    ring = coloured(picture, RED)
    inside = ndimage.binary_fill_holes(ring) & ~ring
    assert inside.sum() == pytest.approx(36 * 36, rel=0.05)
    assert np.median(picture[inside]) == 255


def test_the_caption_says_when_there_is_no_flair_or_no_lesion():
    assert "on the T1w" in detail_of(replace(ill(), corrected=())).caption
    healthy = record_of(brain(), names=NAMES, lesions=())
    assert any("no lesion" in text.get_text() for text in draw_overlay(healthy).texts)


@pytest.mark.parametrize(("record", "color"), [(named(), RIGHT), (ill(), RED)])
def test_previews_have_the_outlines_only_with_the_labels(record, color, tmp_path):
    write_preview(record, tmp_path, "a")
    paths = sorted(tmp_path.glob("*/*s_*.jpg"))  # of the structures or the lesions
    labels, scan = (np.asarray(Image.open(path), int) for path in paths)
    near = [(np.abs(each - rgb(color)).max(axis=-1) < 40).sum() for each in (labels, scan)]
    assert labels.shape == scan.shape and near[0] > 50 and near[1] == 0


def test_the_viewer_offers_the_outlines():
    pytest.importorskip("ipywidgets")
    options, screen, _ = view(named(), niivue=False).children
    options.children[0].value = "structures"
    assert coloured(Image.open(io.BytesIO(screen.value)), LEFT).any()


def test_each_row_of_the_hippocampi_is_titled_with_its_own_side():
    boxes = [
        (17, "Left-Hippocampus", "#dcd814", np.s_[16:20, 26:38, 20:23]),
        (53, "Right-Hippocampus", "#dcd814", np.s_[36:40, 26:38, 20:23]),
    ]
    record = with_structures(record_of(brain()), *boxes)
    (view,) = hippocampi(details_of(record, Scene.of(record)), record)
    heads = [(cut.layer, cut.frame.plane.sides, cut.frame.centre[0]) for cut in view.cuts[::4]]
    assert heads == [
        ("Left hippocampus: head", ("lateral", "medial"), 52.5),
        ("Right hippocampus: head", ("medial", "lateral"), 112.5),
    ]
