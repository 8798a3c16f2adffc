"""Known transforms are recovered."""

import numpy as np
import pytest
from made_up_scans import CONTRASTS, array, moved, rigid, sample_shares, scan_of

from mrseg.atlas.icbm import ICBM152
from mrseg.image.lattice import Field, transform
from mrseg.registration.alignment import align
from mrseg.registration.placement import place_atlas
from mrseg.registration.warp import warp_atlas
from mrseg.threads import workers_for

GRID = Field(
    np.zeros((70, 80, 70), "f4"), rigid((0, 0, 0), (-105, -135, -95)) @ np.diag([3, 3, 3, 1])
)


@pytest.fixture(autouse=True)
def one_thread():
    """As in the pipeline, since the templates that are made here stay cached for later tests."""
    with workers_for(1):
        yield


def atlas_seen_at(points, contrast="T1w"):
    gm, wm, depth = ICBM152.layers("gm", "wm", "depth").at(points)
    inside = np.clip(depth / 3 + 0.5, 0, 1)
    values = np.dot(CONTRASTS[contrast], [np.clip(inside - gm - wm, 0, 1), gm, wm])
    return GRID.like(values.reshape(GRID.shape).astype("f4")), inside.reshape(GRID.shape)


def gap(first, second):
    return np.linalg.norm(first - second, axis=0).mean()


@pytest.mark.parametrize("contrast", CONTRASTS)
@pytest.mark.parametrize("degrees", [(12, -7, 9), (-35, 20, 25), (90, 0, 90)])
def test_an_affine_is_recovered(contrast, degrees):
    to_scan = rigid(degrees, (6, -4, 3)) @ np.diag([0.95, 0.88, 0.92, 1])
    scan, inside = atlas_seen_at(transform(np.linalg.inv(to_scan), GRID.points()), contrast)
    found = place_atlas(scan, ICBM152)
    brain = transform(np.linalg.inv(to_scan), GRID.points(inside > 0.5))
    assert found.misfit is None
    assert gap(transform(found.to_scan, brain), transform(to_scan, brain)) < 1.2


def test_a_smooth_warp_is_recovered():
    points = GRID.points()
    bent = points + (4 * np.sin(points[[1, 2, 0]] / 25)).astype("f4")
    scan, inside = atlas_seen_at(bent)
    known = GRID.like(np.ones(GRID.shape, "f4"))
    warp = warp_atlas(scan.like(scan.data[None]), GRID.like(inside), known, np.eye(4), ICBM152)
    brain = inside.ravel() > 0.9
    found = points + warp.displacement.stretched(GRID.shape).reshape(3, -1)
    assert gap(points[:, brain], bent[:, brain]) > 4
    assert gap(found[:, brain], bent[:, brain]) < 1.3


def test_a_blob_of_the_right_size_is_no_brain():
    radius = np.linalg.norm(
        (GRID.points() + np.array([[0], [20], [0]])) / [[65], [82], [62]], axis=0
    )
    texture = GRID.like(np.random.default_rng(0).normal(100, 90, GRID.shape)).blurred(4).data
    blob = GRID.like(texture * (radius < 1).reshape(GRID.shape))
    assert "anatomy" in place_atlas(blob, ICBM152).misfit


@pytest.mark.parametrize("contrast", ["T2w", "FLAIR"])
@pytest.mark.parametrize("move", [rigid((2, -1, 3), (1, 2, -2)), rigid((14, 5, -8), (8, -9, 4))])
def test_a_channel_that_moved_is_aligned(contrast, move):
    shares, affine = sample_shares()
    first = Field(array(scan_of(shares, affine)), affine)
    other = Field(array(moved(scan_of(shares, affine, contrast=contrast), move)), affine)
    mask = first.like(first.data != 0)
    found, _, alike = align(first, mask, place_atlas(first, ICBM152), other, ICBM152)
    brain = mask.points(mask.data)
    assert alike
    assert gap(transform(found, brain), transform(move, brain)) < 0.5
