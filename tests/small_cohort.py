"""Small scans made from the sample, and the means to run the command line on them."""

import io
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import cache

import nibabel as nib
import numpy as np
import pytest

import mrseg
from mrseg.cli import main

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


def command(*arguments, cwd=None, check=False):
    """Runs the command line in this process, and returns what `subprocess.run` would."""
    arguments, out, err = list(map(str, arguments)), io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        patch.chdir(cwd or ".")
        patch.setattr(sys, "argv", ["mrseg", *arguments])
        patch.setattr("mrseg.cli.tune_process", lambda: None)
        with pytest.raises(SystemExit) as stop:
            main()
    assert not (check and stop.value.code), err.getvalue()
    return subprocess.CompletedProcess(arguments, stop.value.code, out.getvalue(), err.getvalue())


def command_in_subprocess(*arguments, **options):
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
