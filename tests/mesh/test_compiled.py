"""Compiled loops are kept between runs even where nothing but a temporary folder can be written."""

import os
import subprocess
import sys

import pytest

LOOP = """
from mrseg.mesh.compiled import compiled

@compiled
def twice(number):
    return 2 * number

print(twice(21), sum(twice.stats.cache_hits.values()))
"""

pytestmark = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX's owners")


@pytest.fixture
def run(tmp_path):
    """Files stand where numba would make its folders, which stops even the superuser."""
    (tmp_path / "loop.py").write_text(LOOP)
    for name in "__pycache__", "home":
        (tmp_path / name).touch()
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    env = os.environ | blocked | {"TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, tmp_path / "loop.py"]
    return lambda: subprocess.run(command, env=env, capture_output=True, text=True, check=True)


def test_a_read_only_installation_compiles_once(run):
    assert [run().stdout for _ in range(2)] == ["42 0\n", "42 1\n"]


def test_a_folder_that_others_can_write_to_is_not_used(run, tmp_path):
    (folder := tmp_path / f"mrseg-numba-{os.getuid()}").mkdir()
    folder.chmod(0o777)
    assert "NUMBA_CACHE_DIR" in run().stderr
    assert not any(folder.iterdir())
