"""Visits share one mesh, on which a planted thinning shows where it was planted."""

import numpy as np
import pytest
from made_up_scans import array, small_sample
from nibabel.affines import apply_affine
from revisiting import revisit
from scipy import ndimage

import mrseg
from mrseg.mesh.crossings import crossing_faces
from mrseg.mesh.triangles import Mesh

pytestmark = pytest.mark.slow


def test_a_thinning_in_one_place_is_found_at_its_vertices_and_a_drift_is_not():
    head = small_sample(1.5, skull=True)
    data, centre = array(head), (-45, -55, 35)
    places = apply_affine(head.affine, np.moveaxis(np.indices(head.shape), 0, -1))
    # The fluid eats into the cortex, and the border of the white matter stays.
    is_outer = ndimage.grey_dilation(data, 3) < 100
    is_near = np.linalg.norm(places - centre, axis=-1) < 25
    eroded = ndimage.grey_erosion(data, footprint=ndimage.generate_binary_structure(3, 1))
    thinned = data - 0.3 * (is_near & is_outer & (data > 30)) * (data - eroded)
    scans = revisit(data, head.affine, 0), revisit(thinned, head.affine, 1, drift=1.01)
    visits = mrseg.longitudinal(scans, cortex=True)

    first, second = (visit.surfaces["left"] for visit in visits)
    assert np.array_equal(first.faces, second.faces)
    assert np.array_equal(first.parcels, second.parcels)
    change, mm = second.thickness - first.thickness, np.linalg.norm(first.pial - centre, axis=1)
    alone = mrseg.segment(head, structures=True)
    (fluid,), (grey,), *_ = alone.parameters["means"]
    planted_mm3 = (data - thinned)[array(alone.structures) == 3].sum() / (grey - fluid) * 1.5**3
    assert 0.8 < (first.volume - second.volume)[mm < 30].sum() / planted_mm3 < 1.2
    assert change[mm < 18].mean() < -0.03
    assert abs(change[mm > 35].mean()) < 0.01
    assert second.area.sum() == pytest.approx(first.area.sum(), rel=0.004)

    for visit, own in zip(visits, (first, second), strict=True):
        assert crossing_faces(Mesh(own.faces, len(own.pial)), own.pial).mean() < 5e-4
        voxels = apply_affine(np.linalg.inv(visit.labels.affine), own.white[own.parcels > 0])
        white = ndimage.map_coordinates(array(visit.maps["WM"]), voxels.T, order=1)
        assert np.percentile(abs(white - 0.5), 75) < 0.15
