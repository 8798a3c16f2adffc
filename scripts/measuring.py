"""The CPU time and peak memory of a whole process on one thread."""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass

MRSEG = [sys.executable, "-m", "mrseg"]
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)
# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import os, sys, time
began = time.perf_counter()
_, status, used = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(used.ru_utime + used.ru_stime, used.ru_maxrss, time.perf_counter() - began)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    printed: str
    wall: float = 0.0


def measure(*command: object) -> Cost:
    with tempfile.TemporaryDirectory() as scratch:  # antspyx leaves files behind
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1") | {"TMPDIR": scratch}
        launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
        run = subprocess.run(launch, env=environment, text=True, capture_output=True)
    if run.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{run.stderr}")
    printed, _, last = run.stdout.rstrip().rpartition("\n")
    seconds, peak, wall = map(float, last.split())
    return Cost(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), printed, wall)
