"""NRRD files, written byte by byte as the format's definition says."""

import gzip

import numpy as np
import pytest
from image_writers import small_scan

from mrseg.doubts import codes_of, sides_are_known
from mrseg.errors import InputError
from mrseg.io.images.read import as_mask, checksum, read_volume
from mrseg.io.results.names import stem_of

SCAN = small_scan().astype("<i2")
PLACE = "space directions: (0,2,0) (-1.5,0,0) (0,0,3)\nspace origin: (10,20,30)\n"
AFFINE = np.array([[0, -1.5, 0, 10], [2, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]])


def write(path, data, fields, pack=gzip.compress):
    sizes = " ".join(map(str, data.shape))
    header = f"NRRD0004\ntype: short\nendian: little\ndimension: {data.ndim}\nsizes: {sizes}\n"
    header += f"encoding: {'raw' if pack is bytes else 'gzip'}\n{fields}\n"
    path.write_bytes(header.encode() + pack(data.astype("<i2").tobytes("F")))
    return path


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("space", "flips"),
    [("left-posterior-superior", (-1, -1, 1)), ("RAS", (1, 1, 1)), ("LAS", (-1, 1, 1))],
)
def test_a_scan_lies_where_its_space_says(tmp_path, space, flips, pack):
    path = write(tmp_path / "t1.nrrd", SCAN, f"space: {space}\n{PLACE}", pack)
    volume = read_volume(path, role="image")
    np.testing.assert_array_equal(volume.data, SCAN)
    np.testing.assert_allclose(volume.grid.affine, np.diag([*flips, 1]) @ AFFINE)
    assert (volume.warnings, stem_of(path)) == ((), "t1")


@pytest.mark.parametrize("fields", [f"space dimension: 3\n{PLACE}", "spacings: 2 1.5 3\n"])
def test_without_an_anatomical_space_the_sides_are_unknown(tmp_path, fields):
    volume = read_volume(write(tmp_path / "a.nrrd", SCAN, fields), role="image")
    assert volume.grid.zooms == (2, 1.5, 3) and not volume.grid.oriented
    assert not sides_are_known(codes_of(volume.warnings))


def test_detached_voxels_count_in_the_checksum(tmp_path):
    path = write(tmp_path / "a.nhdr", SCAN, f"space: RAS\n{PLACE}data file: b.raw\n", bytes)
    path.write_bytes(path.read_bytes()[: -SCAN.nbytes])
    with pytest.raises(InputError, match=r"b\.raw.*does not exist"):
        read_volume(path, role="image")
    (tmp_path / "b.raw").write_bytes(SCAN.tobytes("F"))
    volume = read_volume(path, role="image")
    np.testing.assert_array_equal(volume.data, SCAN)
    (tmp_path / "b.raw").write_bytes(SCAN[::-1].tobytes("F"))
    assert checksum(path) != volume.source.sha256


@pytest.mark.parametrize(
    "segments",
    [
        "Segment0_Layer:=0\nSegment0_LabelValue:=1\nSegment1_Layer:=1\nSegment1_LabelValue:=1\n",
        "Segment0_Name:=a\nSegment1_Name:=b\n",
    ],
)
def test_slicer_layers_are_merged(tmp_path, segments):
    layers = np.zeros((2, 8, 9, 10))
    layers[0, 1:4], layers[1, 3:6] = 1, 1
    fields = "space: LPS\nkinds: list domain domain domain\n" + PLACE.replace(
        ": (0,2", ": none (0,2"
    )
    path = write(tmp_path / "a.seg.nrrd", layers, fields + segments)
    np.testing.assert_array_equal(as_mask(read_volume(path, role="exclude")), layers.any(axis=0))
    labels = read_volume(path, role="labels")
    assert labels.data[:, 0, 0].tolist() == [0, 1, 1, 2, 2, 2, 0, 0]
    assert labels.grid.zooms == (2, 1.5, 3)


def test_a_series_needs_a_volume_and_damage_is_refused(tmp_path):
    fields = "space: RAS\n" + PLACE.replace(": (0,2", ": none (0,2")
    path = write(tmp_path / "a.nrrd", np.stack([SCAN, SCAN + 5]), fields)
    np.testing.assert_array_equal(read_volume(path, role="image", volume=1).data, SCAN + 5)
    with pytest.raises(InputError, match="--volume"):
        read_volume(path, role="image")
    with pytest.raises(InputError, match="--max-voxels"):
        read_volume(path, role="image", volume=0, max_voxels=100)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="truncated"):
        read_volume(path, role="image", volume=0)
