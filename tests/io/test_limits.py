"""Small files that unpack or parse to far too much are refused by their cause."""

import errno
import os
import shutil
import zipfile
from pathlib import Path

import pytest
from dicom_writer import coarse_brain, write_series

from mrseg.errors import InputError
from mrseg.io.atomic import remove_temporaries, temporary_name
from mrseg.io.files import tree, walk
from mrseg.io.images.read import read_volume
from mrseg.io.results.sidecar import find_sidecars
from mrseg.io.tables.read import read_table
from mrseg.norms.stored import read_norms


@pytest.fixture(scope="module")
def image():
    return coarse_brain(16)


def test_a_zip_of_padding_is_refused_unopened(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.dcm", bytes(128) + b"DICM" + bytes(70 << 20))
    with pytest.raises(InputError, match="would unpack to 73 MB"):
        read_volume(tmp_path / "a.zip", role="image")
    with pytest.raises(InputError, match="would unpack to 73 MB"):
        read_table(tmp_path / "a.zip", required=["image"])


def test_a_padded_dicom_file_is_not_copied(tmp_path, image):
    os.truncate(write_series(tmp_path, image)[3], 3 << 30)
    with pytest.raises(InputError, match="far more than the image"):
        read_volume(tmp_path, role="image")


@pytest.mark.parametrize("kept", [132, 500])
def test_a_header_that_runs_into_zeros_is_damaged(tmp_path, image, kept):
    (file,) = write_series(tmp_path, image.slicer[:, :, 5:6])
    os.truncate(file, kept)
    os.truncate(file, 3 << 30)
    with pytest.raises(InputError, match="damaged DICOM"):
        read_volume(tmp_path, role="image")


@pytest.fixture
def deepest(tmp_path):
    folders = [tmp_path]
    for _ in range(1200):
        folders.append(folders[-1] / "d")
        folders[-1].mkdir()
    yield folders[-1]
    for folder in reversed(folders[1:]):  # rmtree alone would recurse too deeply
        shutil.rmtree(folder)


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="needs long paths")
def test_deeply_nested_folders(tmp_path, deepest, image):
    write_series(deepest, image)
    deep = deepest.parents[800]
    for folder in deep, deepest:
        (folder / "a_dseg.json").touch()
    (deep / (left := temporary_name())).touch()
    assert sorted(read_volume(tmp_path, role="image").grid.shape) == sorted(image.shape)
    assert find_sidecars(tmp_path, unreadable := []) == [deep / "a_dseg.json"]
    assert [reason for _, reason in unreadable] == ["It lies over 500 folders deep"]
    remove_temporaries(tmp_path)
    assert not (deep / left).exists()


def test_folders_are_walked_in_order_and_not_in_circles(tmp_path):
    for name in "a/x", "a/y/z", "b", "c/.hidden", "c/w":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a" / "up").symlink_to(tmp_path)
    assert list(walk(str(tmp_path), [])) == [
        str(tmp_path / n) for n in ("a/x", "a/y/z", "b", "c/w")
    ]
    assert [Path(parent) for parent, *_ in tree(tmp_path)] == [
        tmp_path / name for name in ("", "a", "a/y", "c")
    ]


def test_results_are_found_through_links_and_what_cannot_be_read_is_told(tmp_path, monkeypatch):
    out = tmp_path / "out"
    for folder in out / "real", out / "shut", tmp_path / "elsewhere", tmp_path / "other":
        folder.mkdir(parents=True)
        (folder / "a_dseg.json").touch()
    (left := tmp_path / "elsewhere" / temporary_name()).touch()
    links = {"alias": "real", "far": "../elsewhere", "far2": "far", "up": "..", "gone": "nowhere"}
    for name, target in (links | {"loop": "loop"}).items():
        (out / name).symlink_to(target)

    def scandir(path, real=os.scandir):  # permissions do not stop root
        if Path(path).name == "shut":
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return real(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", scandir)
        found = find_sidecars(out, unreadable := [])
    assert found == [out / "far" / "a_dseg.json", out / "real" / "a_dseg.json"]
    assert dict(unreadable) == {
        out / "gone": "It is a link that leads nowhere",
        out / "loop": "It is a link that leads nowhere",
        out / "shut": "Permission denied",
    }
    remove_temporaries(out)
    assert left.exists()


def test_an_oversized_file_of_norms_is_named(tmp_path):
    (path := tmp_path / "norms.json").touch()
    os.truncate(path, 3 << 30)
    with pytest.raises(InputError, match=r"norms\.json is over 64 MB"):
        read_norms(path)
