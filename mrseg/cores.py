"""How many cores this process may use."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

SYSTEM_ROOT = Path("/")


def usable_cores() -> int:
    """The least of what the affinity mask, Slurm and the control groups allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Slurm sets the first only for --cpus-per-task, and many clusters do not enforce either.
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    limits = [cores or 1, int(granted) if granted.isdecimal() else 0, *_quotas()]
    return min(limit for limit in limits if limit > 0)


def _quotas() -> Iterator[int]:
    """Of this process's control group and those above it, as a container or systemd sets them."""
    try:
        memberships = (SYSTEM_ROOT / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in memberships:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # version 2
            mount, names = "", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, names = "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for level in own, *own.parents:
            folder = SYSTEM_ROOT / "sys/fs/cgroup" / mount / level
            with suppress(OSError, ValueError, ZeroDivisionError):  # no limit is "max" or -1
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                yield math.ceil(int(quota) / int(period))
