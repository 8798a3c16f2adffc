"""Whatever is done to a file, the outcome is a result or mrseg's own error."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

DAMAGE = Path(__file__).parents[2] / "damage.py"


@pytest.mark.skipif(sys.platform == "win32", reason="caps memory with setrlimit")
@pytest.mark.parametrize(("task", "count"), [("read", 2500), ("segment", 60)])
def test_damaged_files_give_a_result_or_a_refusal(task, count, tmp_path):
    child = subprocess.run(
        [sys.executable, DAMAGE, task, "0", str(count), tmp_path],
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    outcomes = child.stdout.splitlines()
    assert (child.returncode, child.stderr) == (0, ""), f"seed {outcomes[-1:]}\n{child.stderr}"
    refused = sum(line.endswith("refused") for line in outcomes)
    assert len(outcomes) == count
    assert 0.15 < refused / count < 0.85, "the damage should lead to both outcomes"


@pytest.mark.skipif(sys.platform == "win32", reason="caps memory with setrlimit")
@pytest.mark.parametrize("seed", ["288", "533"])
def test_wild_intensities_overflow_nothing(seed, tmp_path):
    command = [sys.executable, DAMAGE, "segment", seed, "1", tmp_path]
    child = subprocess.run(command, capture_output=True, text=True)
    assert (child.returncode, child.stderr) == (0, "")
