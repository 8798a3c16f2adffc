import errno
import gzip
import os
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
from isal import isal_zlib

from mrseg.errors import OutputError
from mrseg.io.atomic import locked, write_bytes, write_image
from mrseg.io.encode import gzip_chunks, nifti_chunks


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("dtype", ["u1", "f4", ">i2"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_bytes_are_those_that_nibabel_writes(tmp_path, name, kind, dtype, order):
    data = np.asarray(np.arange(60).reshape(3, 4, 5), dtype, order=order)
    image = kind(data, np.diag([1, -2, 3, 1]))
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"hello"))
    write_image(image, tmp_path / name)
    written = (tmp_path / name).read_bytes()
    assert (gzip.decompress(written) if name.endswith("gz") else written) == image.to_bytes()


def test_a_large_image_is_not_copied_and_gives_the_same_bytes_each_time(tmp_path):
    data = np.random.default_rng(0).random((200, 200, 200), "f4").round(2).T
    image = nib.Nifti1Image(data, np.eye(4))
    write_image(image, tmp_path / "a.nii.gz")
    tracemalloc.start()
    write_image(image, tmp_path / "b.nii.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 5
    assert (tmp_path / "a.nii.gz").read_bytes() == (tmp_path / "b.nii.gz").read_bytes()
    assert np.array_equal(nib.load(tmp_path / "b.nii.gz").dataobj, data)


def test_the_bytes_do_not_depend_on_where_the_compressor_lies_in_memory():
    data = np.random.default_rng(0).random(2000, "f4").round(2).reshape(10, 10, 20)
    data[data < 0.5] = 0
    chunks = list(nifti_chunks(nib.Nifti1Image(data, np.eye(4))))
    spacers, results = [], set()
    for _ in range(8000):
        spacers.append(isal_zlib.compressobj(0))  # takes the last one's place
        results.add(b"".join(gzip_chunks(chunks)))
    assert len(results) == 1


def test_permissions_follow_the_umask(tmp_path):
    before = os.umask(0o027)
    try:
        write_bytes(b"x", tmp_path / "new" / "file")
    finally:
        os.umask(before)
    assert (tmp_path / "new" / "file").stat().st_mode & 0o777 == 0o640


def test_a_full_disk_keeps_the_old_file_and_leaves_nothing_new(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_bytes(b"old", tmp_path / "file")
    monkeypatch.setattr(os, "fsync", full)
    for path in tmp_path / "file", tmp_path / "a" / "b" / "file":
        with pytest.raises(OutputError, match=r"No space left.*Free some"):
            write_bytes(b"new", path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_lock_lets_in_one_at_a_time_and_leaves_no_file(tmp_path):
    inside = []

    def count_company(_):
        with locked(tmp_path / "lock"):
            inside.append(None)
            time.sleep(0.001)
            count = len(inside)
            inside.pop()
        return count

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(count_company, range(100))) == {1}
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_locks_stops_no_work(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    (tmp_path / "lock").touch()  # of a job that was killed
    with locked(tmp_path / "lock"):
        write_bytes(b"x", tmp_path / "file")
    assert os.listdir(tmp_path) == ["file"]


def test_another_format_is_refused(tmp_path):
    with pytest.raises(OutputError, match=r"\.nii\.gz"):
        write_image(nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)), tmp_path / "mask.mgz")
