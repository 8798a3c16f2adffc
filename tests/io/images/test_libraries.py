"""Each reader of mrseg's own is kept for files that the library's reader fails on."""

import gzip
import io

import h5py
import nibabel as nib
import numpy as np
import pytest
from image_writers import AFFINE, minc1, minc2, nifti_bytes, packed, small_scan, written
from isal import igzip
from scipy.io import netcdf_file

from mrseg.io.images.read import read_volume

SCAN = small_scan()
IMAGE, X = "minc-2.0/image/0/image", "minc-2.0/dimensions/xspace"


@pytest.mark.parametrize("library", [gzip, igzip])
def test_a_line_break_after_a_gzip_file(tmp_path, library):
    content = packed(nifti_bytes(SCAN)) + b"\n"
    with pytest.raises((OSError, EOFError)), library.open(io.BytesIO(content)) as file:
        file.read()
    volume = read_volume(written(content, tmp_path / "a.nii.gz"), role="image")
    np.testing.assert_array_equal(volume.data, SCAN)


def minc1_without(variable, attribute):
    def write(path):
        with netcdf_file(minc1(SCAN, AFFINE, path, np.uint8), "a") as file:
            del file.variables[variable]._attributes[attribute]

    return write


def minc2_with(name, **attributes):
    def write(path):
        with h5py.File(minc2(SCAN, AFFINE, path), "r+") as file:
            file[name].attrs.update(attributes)

    return write


def minc2_unscaled(path):
    with h5py.File(minc2(SCAN, AFFINE, path), "r+") as file:
        file[IMAGE][...] = SCAN.T
        del file[IMAGE + "-min"], file[IMAGE + "-max"]


def is_right(voxels, affine):
    return np.allclose(voxels.T, SCAN, atol=0.3) and np.allclose(affine[:, [2, 1, 0, 3]], AFFINE)


@pytest.mark.filterwarnings("ignore:Invalid spacing")
@pytest.mark.parametrize(
    "write",
    [
        pytest.param(minc1_without("image", "signtype"), id="type: no signtype"),
        pytest.param(minc1_without("xspace", "spacing"), id="container: no spacing"),
        pytest.param(lambda path: minc2(SCAN, AFFINE, path, text=str), id="container: h5py's text"),
        pytest.param(minc2_unscaled, id="values: no image-max"),
        pytest.param(minc2_with(IMAGE, valid_range=[32767, -32768]), id="values: falling range"),
        pytest.param(minc2_with(X, units=np.bytes_("cm"), step=0.3, start=-3), id="affine: cm"),
        pytest.param(minc2_with(X, direction_cosines=[2, 0, 0]), id="affine: long cosines"),
    ],
)
def test_minc_that_nibabel_refuses_or_misreads(tmp_path, write):
    write(path := tmp_path / "a.mnc")
    volume = read_volume(path, role="image")
    assert is_right(volume.data, volume.grid.affine)
    try:
        image = nib.load(path)
        nibabel_is_right = is_right(image.get_fdata(), image.affine)
    except (AttributeError, KeyError):
        nibabel_is_right = False
    assert not nibabel_is_right
