"""Boxes and the background, which every layer shares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

from mrseg.image.boxes import bounding_box
from mrseg.image.foreground import background_of


@given(arrays(bool, array_shapes(min_dims=3, max_dims=3)))
def test_the_bounding_box_matches_scipy(mask):
    whole = tuple(slice(0, length) for length in mask.shape)
    assert bounding_box(mask) == (*ndimage.find_objects(mask.astype(int)), whole)[0]


@pytest.mark.parametrize("widths", [1, ((0, 30), (0, 0), (0, 0))], ids=["thin shell", "one side"])
@pytest.mark.parametrize("fill", [0, -1000])
def test_padding_is_background(widths, fill):
    scan = np.random.default_rng(0).uniform(1, 100, (90, 90, 90))
    assert background_of(np.pad(scan, widths, constant_values=fill)) == fill


def test_the_peak_of_whole_numbered_noise_is_no_background():
    noise = np.random.default_rng(0).rayleigh(2, (30, 30, 30)).round()
    noise[0, 0, 0] = 2
    assert np.isnan(background_of(noise))
