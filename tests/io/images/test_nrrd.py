"""NRRD files, written byte by byte as the format's definition says."""

import bz2
import gzip

import nrrd
import numpy as np
import pytest
from image_writers import small_scan

from mrseg.errors import InputError
from mrseg.io.images.read import as_mask, checksum, read_volume
from mrseg.io.results.names import stem_of
from mrseg.warning_codes import codes_of, sides_are_known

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


@pytest.mark.parametrize(
    ("fields", "zooms"),
    [
        (f'{PLACE}space units: "centimeters" "centimeters" "cm"', (20, 15, 30)),
        (f'{PLACE}space units: "cm" "mm" "mm"', (2, 15, 3)),  # of the world's axes
        (f'{PLACE}units: "cm" "mm" "mm"', (20, 1.5, 3)),
        ('spacings: 200 150 300\nunits: "micrometer" "µm" "μm"', (0.2, 0.15, 0.3)),
        ('spacings: 0.002 0.15 3\nunits: "Metres" "cm" ""', (2, 1.5, 3)),
    ],
)
def test_units(tmp_path, fields, zooms):
    volume = read_volume(write(tmp_path / "a.nrrd", SCAN, fields + "\n"), role="image")
    assert volume.grid.zooms == pytest.approx(zooms)
    assert "assumed_voxel_size" not in codes_of(volume.warnings)


def test_an_unknown_unit_is_warned_of(tmp_path):
    path = write(tmp_path / "a.nrrd", SCAN, f'space: RAS\n{PLACE}space units: "px" "px" "px"\n')
    assert codes_of(read_volume(path, role="image").warnings) == ("assumed_voxel_size",)


RAW = SCAN.tobytes("F")
SLICES = [each.tobytes("F") for each in np.moveaxis(SCAN, 2, 0)]
LAST = len(SLICES)
LAYOUTS = {  # the header's last fields, and the content of each data file
    "list": (
        "encoding: raw\ndata file: LIST\n" + "".join(f"s {n}.raw\n" for n in range(LAST)),
        {f"s {n}.raw": each for n, each in enumerate(SLICES)},
    ),
    "numbered": (
        f"encoding: raw\nbyte skip: -1\ndata file: I.%03d {LAST} 1 -1\n",
        {f"I.{LAST - n:03}": b"x" * n + each for n, each in enumerate(SLICES)},
    ),
    "slabs": (
        "encoding: gz\ndata file: LIST 3\n0\n5\n10\n",
        {str(n): gzip.compress(b"".join(SLICES[n : n + 5])) for n in (0, 5, 10)},
    ),
    "non-ASCII name": ("encoding: raw\ndatafile: Schädel 頭.raw\n", {"Schädel 頭.raw": RAW}),
    "gzip and skips": (
        "encoding: gzip\nline skip: 2\nbyte skip: 353\ndata file: a.gz\n",
        {"a.gz": b"two\nlines\n" + gzip.compress(bytes(353) + RAW)},
    ),
    "gzip from its end": (
        "encoding: gzip\nbyte skip: -1\ndata file: a.gz\n",
        {"a.gz": gzip.compress(bytes(352) + RAW)},
    ),
    "text": (
        "Encoding: ASCII\nencoding:=a key\ndata file: a.txt\n",
        {"a.txt": "\n".join(map(str, SCAN.ravel("F"))).encode()},
    ),
    "hex": ("encoding: hex\ndata file: a.hex\n", {"a.hex": RAW.hex("\n", 35).encode()}),
    "bzip2": ("encoding: bzip2\ndata file: a.bz2\n", {"a.bz2": bz2.compress(RAW)}),
}


def write_layout(folder, layout):
    fields, files = LAYOUTS[layout]
    for name, content in files.items():
        (folder / name).write_bytes(content)
    start = "NRRD0004\ntype: signed short int\nendian: little\ndimension: 3\nspace: RAS\n"
    sizes = " ".join(map(str, SCAN.shape))
    (folder / "a.nhdr").write_text(f"{start}sizes: {sizes}\n{PLACE}{fields}", "utf-8")
    return folder / "a.nhdr"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, monkeypatch, layout):
    monkeypatch.setattr("mrseg.io.images.stream.CHUNK", 1001)  # so that values span pieces
    volume = read_volume(write_layout(tmp_path, layout), role="image")
    np.testing.assert_array_equal(volume.data, SCAN)
    assert volume.warnings == ()
    last = tmp_path / [*LAYOUTS[layout][1]][-1]
    last.write_bytes(last.read_bytes()[:-90])
    with pytest.raises(InputError, match="truncated"):
        read_volume(tmp_path / "a.nhdr", role="image")


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name != "bzip2"])
def test_itk_reads_the_layouts_alike(tmp_path, layout):
    itk = pytest.importorskip("SimpleITK")
    image = itk.ReadImage(str(write_layout(tmp_path, layout)))
    np.testing.assert_array_equal(itk.GetArrayFromImage(image).T, SCAN)


def test_far_more_data_or_header_than_an_image_needs_is_refused(tmp_path):
    zeros = gzip.compress(bytes(1 << 24))
    path = write(tmp_path / "a.nrrd", SCAN, PLACE, lambda raw: gzip.compress(raw) + zeros * 200)
    with pytest.raises(InputError, match="far more than"):
        read_volume(path, role="image")
    with pytest.raises(InputError, match="header of over 4 MB"):
        read_volume(write(path, SCAN, PLACE + "# note\n" * 600_000), role="image")


@pytest.mark.parametrize("layout", ["list", "numbered", "non-ASCII name", "hex"])
def test_pynrrd_alone_does_not_read_these(tmp_path, layout):
    """Once it does, and unpacks within a limit, it can be given the values too."""
    with pytest.raises((nrrd.NRRDError, ValueError, OSError)):
        nrrd.read(str(write_layout(tmp_path, layout)))


def test_spellings_that_pynrrd_does_not_know(tmp_path):
    fields = "Space: RAS\nspacedirections: ( 0, 2, 0 )  (-1.5,0,0)(0,0,3)\r\nspace: RAS\n"
    fields += "space origin: (10, 20, 30)\nmin: unknown\nsizes:=a key\nkinds:\n"
    volume = read_volume(write(tmp_path / "a.nrrd", SCAN, fields), role="image")
    np.testing.assert_array_equal(volume.grid.affine, AFFINE)


@pytest.mark.parametrize("endian", ["little", "big"])
@pytest.mark.parametrize(
    ("name", "code"),
    [
        *[("char", "i1"), ("uchar", "u1"), ("short", "i2"), ("ushort", "u2"), ("int", "i4")],
        *[("uint", "u4"), ("longlong", "i8"), ("ulonglong", "u8")],
        *[("float", "f4"), ("double", "f8")],
    ],
)
def test_each_type_is_read_in_either_byte_order(tmp_path, name, code, endian):
    data = (SCAN % 200 - (0 if code.startswith("u") else 100)).astype(code)
    stored = data.astype(data.dtype.newbyteorder(endian)).tobytes("F")
    sizes = " ".join(map(str, data.shape))
    header = f"NRRD0004\ntype: {name}\nendian: {endian}\ndimension: 3\nsizes: {sizes}\n"
    header += f"encoding: gzip\nspace: RAS\n{PLACE}\n"
    (path := tmp_path / "a.nrrd").write_bytes(header.encode() + gzip.compress(stored))
    np.testing.assert_array_equal(read_volume(path, role="image").data, data)
