"""Tasks for a cohort's workers that misbehave on purpose. Workers import them from here."""

import os
import select
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from mrseg.cohort import Outcome


@dataclass(frozen=True)
class Mock:
    """Logs its worker's pid at each attempt, and then does what its id says."""

    id: str
    folder: Path

    def pids(self):
        log = self.folder / self.id
        return list(map(int, log.read_text().split())) if log.exists() else []

    def __call__(self, threads):
        with (self.folder / self.id).open("a") as log:
            print(os.getpid(), file=log)
        if self.id == "deadly" or (self.id == "unlucky" and len(self.pids()) == 1):
            os.kill(os.getpid(), signal.SIGKILL)
        if self.id == "buggy":
            raise KeyError("oops")
        if self.id == "noisy":
            print("a stray line", flush=True)
        if self.id == "frozen":
            os.kill(os.getpid(), signal.SIGSTOP)
        if self.id == "listening":  # a thread that waits on stdin would take this byte
            with open("/proc/self/fd/0", "wb", buffering=0) as stdin:
                stdin.write(b"?")
            time.sleep(0.3)
            is_there = select.select([0], [], [], 0)[0] and os.read(0, 1) == b"?"
            return Outcome(self.id, "segmented", "stdin was left alone" if is_there else "")
        if self.id == "endless":
            time.sleep(600)
        return Outcome(self.id, "segmented", f"{threads} {os.environ['OMP_NUM_THREADS']}")


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def has_ended(pid):
    import psutil

    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
