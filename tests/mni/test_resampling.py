"""Resampling and regions under warps whose effect is known."""

import numpy as np
import pytest

from mrseg.measures.regions import region_volumes
from mrseg.mni import transforms
from mrseg.mni.resampling import Resampler
from mrseg.mni.template import template_grid, upright_grid
from mrseg.registration.warp import Warp


def cube(spacing):
    """About 40 mm across, around the origin, with a border of zeros."""
    size = round(40 / spacing)
    grid = upright_grid([size] * 3, [-(size - 1) * spacing / 2] * 3, spacing)
    return grid.like(np.ones(grid.shape, "f4")).padded(1)


def wavy():
    nodes = upright_grid([21] * 3, [-41] * 3, 4)
    x, y, z = nodes.points()
    moves = 2 * np.sin([x / 7 + y / 9, z / 8, x / 10]).reshape(3, *nodes.shape)
    return Warp(np.diag([0.9, 1, 1.1, 1]), nodes.like(moves.astype("f4")))


@pytest.mark.parametrize("resolution", [1, 2])
@pytest.mark.parametrize("spacing", [0.5, 0.7, 1, 3])
def test_thin_sheets_keep_their_volume(spacing, resolution):
    mask = cube(spacing)
    sheets = np.stack([mask.data * (np.arange(mask.shape[0]) % 2 == odd) for odd in (0, 1)])
    resampler = Resampler(transforms.to_scan(wavy()), transforms.surroundings(mask))
    modulated = resampler.maps(mask.like(sheets), resolution).values[2:]
    expected = sheets.sum(axis=(1, 2, 3)) * spacing**3
    assert modulated.sum(axis=1) * resolution**3 == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("resolution", [1, 2])
def test_a_map_lands_where_the_warp_says_and_is_scaled_by_its_volume(resolution):
    mask, affine = cube(1), np.diag([0.8, 1, 1, 1])
    affine[:3, 3] = 4, -7, 11
    resampler = Resampler(transforms.to_scan(Warp.linear(affine)), transforms.surroundings(mask))
    moved = resampler.maps(mask.like(mask.data[None]), resolution)
    plain, modulated = moved.in_file_order(0).T, moved.in_file_order(1).T
    centre = np.average(moved.grid.points(plain > 0).astype(float), 1, plain[plain > 0])
    assert centre == pytest.approx([-5, 7, -11], abs=0.02)
    assert (plain.max(), modulated.max()) == pytest.approx((1, 0.8), abs=1e-4)


@pytest.mark.parametrize("spacing", [1, 8])
def test_regions_share_out_a_cube_by_where_they_cut_it(spacing):
    mask, shift = cube(spacing), np.eye(4)
    shift[0, 3] = 11.5
    grid = template_grid(2)
    sides = grid.like(np.where(grid.points()[0] < 0, 1, 2).reshape(grid.shape))  # cut at x = 0.5
    volumes = region_volumes(mask.like(mask.data[None]), Warp.linear(shift), sides, 3)
    assert volumes[:, 0] == pytest.approx([32 * 1.6, 8 * 1.6, 0])
