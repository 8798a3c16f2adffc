"""Known transforms are recovered."""

import numpy as np
import pytest
from made_up_scans import CONTRASTS, array, moved, rigid, sample_shares, scan_of

from mrseg.atlas.shipped import SHIPPED
from mrseg.head.fit import AtlasMisfit, fit_head, place_atlas
from mrseg.head.view import View
from mrseg.image.lattice import Field, transform
from mrseg.registration.alignment import align, nearest_rigid

pytestmark = pytest.mark.slow

GRID = Field(
    np.zeros((70, 80, 70), "f4"), rigid((0, 0, 0), (-105, -135, -95)) @ np.diag([3, 3, 3, 1])
)


def atlas_seen_at(points, contrast="T1w"):
    """A head whose classes are the atlas's at these points, and where its brain lies."""
    csf, gm, wm = CONTRASTS[contrast]
    priors = SHIPPED.head().at(points) ** 2
    values = np.dot([2, 10, 130, 60, csf, csf, gm, wm], priors / priors.sum(axis=0))
    scan = GRID.like(values.reshape(GRID.shape).astype("f4") / 100)
    return scan, (SHIPPED.depth().at(points) > 4).reshape(GRID.shape)


def fitted(scan):
    return fit_head(scan, scan.data != 0, None, SHIPPED)


def view_of(scan):
    return View.of(scan, scan.data != 0)


def gap(first, second):
    return np.linalg.norm(first - second, axis=0).mean()


@pytest.mark.parametrize("contrast", CONTRASTS)
@pytest.mark.parametrize("degrees", [(12, -7, 9), (-35, 20, 25), (90, 0, 90)])
def test_an_affine_is_recovered(contrast, degrees):
    to_scan = rigid(degrees, (6, -4, 3)) @ np.diag([0.95, 0.88, 0.92, 1])
    scan, inside = atlas_seen_at(transform(np.linalg.inv(to_scan), GRID.points()), contrast)
    found = fitted(scan)
    brain = transform(np.linalg.inv(to_scan), GRID.points(inside > 0.5))
    assert gap(found.warp.to_scan(brain), transform(to_scan, brain)) < 1.5


def test_a_smooth_warp_is_recovered():
    points = GRID.points()
    bent = points + (4 * np.sin(points[[1, 2, 0]] / 25)).astype("f4")
    scan, inside = atlas_seen_at(bent)
    warp, brain = fitted(scan).warp, inside.ravel()
    assert gap(points[:, brain], bent[:, brain]) > 4
    assert gap(warp.to_atlas(points[:, brain]), bent[:, brain]) < 2
    assert warp.jacobian().data.min() > 0


def test_a_blob_of_the_right_size_is_no_brain():
    radius = np.linalg.norm(
        (GRID.points() + np.array([[0], [20], [0]])) / [[65], [82], [62]], axis=0
    )
    texture = GRID.like(np.random.default_rng(0).normal(100, 90, GRID.shape)).blurred(4).data
    blob = GRID.like(texture * (radius < 1).reshape(GRID.shape))
    with pytest.raises(AtlasMisfit, match="anatomy"):
        fitted(blob)


@pytest.mark.parametrize("contrast", ["T2w", "FLAIR"])
@pytest.mark.parametrize("move", [rigid((2, -1, 3), (1, 2, -2)), rigid((14, 5, -8), (8, -9, 4))])
def test_a_channel_that_moved_is_aligned(contrast, move):
    shares, affine = sample_shares()
    first = Field(array(scan_of(shares, affine)), affine)
    other = Field(array(moved(scan_of(shares, affine, contrast=contrast), move)), affine)
    mask = first.like(first.data != 0)
    affines = (place_atlas(view_of(each), SHIPPED)[0].warp.affine for each in (other, first))
    found = align(first, mask, other, [nearest_rigid(*affines)])
    brain = mask.points(mask.data)
    assert found.alike
    assert gap(transform(found.move, brain), transform(move, brain)) < 0.5
