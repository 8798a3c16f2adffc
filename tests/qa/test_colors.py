import re

import numpy as np
import pytest
from skimage.color import rgb2lab

from mrseg.reporting.colors import EXCLUDED, class_colors, rgb

# Linear RGB as it is seen with each kind of dichromacy (Machado, Oliveira and Fernandes 2009).
VISIONS = {
    "usual": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def as_seen(colors, vision):
    linear = (np.array([rgb(color) for color in colors]) / 255) ** 2.2
    return rgb2lab(np.clip(linear @ np.transpose(VISIONS[vision]), 0, 1) ** (1 / 2.2))


def numbered(count):
    return class_colors([str(index) for index in range(1, count + 1)])


def test_every_class_has_its_own_colour_for_every_k():
    for count in range(1, 256):
        colors = numbered(count)
        assert len(set(colors)) == count
        assert all(re.fullmatch("#[0-9a-f]{6}", color) for color in colors)


@pytest.mark.parametrize("vision", VISIONS)
def test_colours_stay_apart_for_the_colour_blind(vision):
    lab = as_seen([*numbered(8), EXCLUDED], vision)
    distances = np.linalg.norm(lab[:, None] - lab, axis=-1)
    assert distances[np.triu_indices(9, 1)].min() > 20
    assert (np.diff(as_seen(numbered(20), vision)[:, 0]) > 0).all()


def test_tissues_keep_their_colours_among_other_classes():
    csf, gm, wm = class_colors(["CSF", "GM", "WM"])
    colors = class_colors(["bone", "gm", "WM", "CSF", "air"])
    assert colors[1:4] == (gm, wm, csf)
    assert len(set(colors)) == 5
