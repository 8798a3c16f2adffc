"""Run tasks in worker processes on this machine."""

from __future__ import annotations

import queue
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from numbers import Integral, Real

from mrseg.cohort.running.child_process import ChildProcess, Reply, Task
from mrseg.cohort.scan import TIMEOUT_SECONDS, Outcome
from mrseg.errors import InputError
from mrseg.threads import usable_cores, usable_threads


def check_counts(jobs: int, threads: int | None) -> None:
    for name, count in ("jobs", jobs), ("threads", 1 if threads is None else threads):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} must be a whole number of 1 or more, not {count!r}.")


def check_timeout(timeout: float | None) -> None:
    if timeout is not None and not (isinstance(timeout, Real) and timeout >= 0):
        raise InputError(f"timeout must be in seconds, or 0 for no limit, not {timeout!r}.")


def share_cores(jobs: int, threads: int | None) -> tuple[int, int]:
    """Return the numbers of workers and of threads for each that together fit the cores."""
    cores = usable_cores()
    jobs = min(jobs, cores)
    if threads is None:
        return jobs, max(1, usable_threads(None) // jobs)
    return jobs, max(1, min(threads, cores // jobs))


def run_locally(
    tasks: Sequence[Task[Reply]],
    *,
    jobs: int,
    threads: int | None,
    timeout: float | None = TIMEOUT_SECONDS,
) -> Generator[Reply | Outcome, None, None]:
    """Yield each task's outcome as it comes. Closing the generator stops the workers."""
    if not tasks:
        return
    jobs, threads = share_cores(min(jobs, len(tasks)), threads)
    waiting: queue.SimpleQueue[Task[Reply]] = queue.SimpleQueue()
    finished: queue.SimpleQueue[Reply | Outcome | BaseException] = queue.SimpleQueue()
    for task in tasks:
        waiting.put(task)

    def feed(worker: ChildProcess) -> None:
        try:
            while True:
                finished.put(worker.run(waiting.get_nowait(), timeout))
        except queue.Empty:
            worker.close()
        except BaseException as error:
            finished.put(error)

    workers = [ChildProcess(threads) for _ in range(jobs)]
    with ThreadPoolExecutor(jobs) as feeders:
        try:
            for worker in workers:
                feeders.submit(feed, worker)
            for _ in tasks:
                if isinstance(outcome := finished.get(), BaseException):
                    raise outcome
                yield outcome
        finally:
            with suppress(queue.Empty):
                while True:
                    waiting.get_nowait()
            for worker in workers:
                worker.close()
