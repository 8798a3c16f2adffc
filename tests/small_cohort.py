"""Small scans made from the sample, and the means to run the command line on them."""

import subprocess
import sys
from functools import cache

import nibabel as nib
import numpy as np

import mrseg

MRSEG = [sys.executable, "-c", "from mrseg.cli import main; main()"]


@cache
def _coarse_sample():
    return nib.load(mrseg.sample_path()).slicer[::4, ::4, ::4]


def write_scan(path, seed):
    """The sample at 4 mm with its own noise, so that no two results are equal."""
    sample = _coarse_sample()
    data = sample.get_fdata(dtype="f4")
    noise = np.random.default_rng(seed).normal(1, 0.02, data.shape).astype("f4")
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data * noise, sample.affine), path)
    return path


def command(*arguments, **options):
    return subprocess.run([*MRSEG, *map(str, arguments)], text=True, capture_output=True, **options)


def tree(folder):
    """Every file's bytes, hidden ones included."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def differences(first, second):
    a, b = tree(first), tree(second)
    return sorted(name for name in a.keys() | b.keys() if a.get(name) != b.get(name))


def times(folder, pattern="*/*"):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern) if path.is_file()}
