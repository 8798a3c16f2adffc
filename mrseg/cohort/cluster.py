"""Run tasks on Dask distributed."""

from __future__ import annotations

import itertools
import queue
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from mrseg.cohort.child_process import ChildProcess, Task
from mrseg.cohort.scan import Outcome
from mrseg.errors import InputError

_CONNECT_SECONDS = 10
_IN_FLIGHT = 2000  # more than a cluster has slots, and few enough for the scheduler to stay quick
_LOST = "The scheduler was lost, or cancelled it. Run the command again."

_idle: dict[int, queue.SimpleQueue[ChildProcess]] = {}  # in a Dask worker, by number of threads


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A Client (or None) as it is; for a scheduler's address, a Client that is closed after."""
    if not isinstance(client, str):
        yield client
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs Dask. Run: pip install 'mrseg[cluster]'") from error
    try:
        connection = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {client} ({error}). Check the address."
        ) from error
    with connection:
        yield connection


def run_on_cluster(
    tasks: Sequence[Task], client: Any, *, threads: int | None
) -> Generator[Outcome, None, None]:
    """Each task's outcome as it comes. Dask itself reruns those of a worker that is lost."""
    from distributed import as_completed

    waiting = iter(tasks)
    running: dict[Any, Task] = {}
    completed = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for task in itertools.islice(waiting, count):
            future = client.submit(run_in_child, task, threads or 1, pure=False)
            running[future] = task
            completed.add(future)

    try:
        submit(_IN_FLIGHT)
        for future in completed:
            task = running.pop(future)
            try:
                outcome = future.result()
            except CancelledError:
                outcome = Outcome(task.id, "failed", _LOST)
            except Exception as error:
                reason = f"The cluster could not run it ({type(error).__name__}: {error})."
                outcome = Outcome(task.id, "failed", reason)
            yield outcome
            if client.status == "running":
                submit(1)
        for task in waiting:
            yield Outcome(task.id, "failed", _LOST)
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def run_in_child(task: Task, threads: int) -> Outcome:
    """Runs on a Dask worker.

    In a child process, a scan that crashes cannot bring down one Dask worker after another, and
    the threads of one Dask worker share neither the GIL nor matplotlib.
    """
    idle = _idle.setdefault(threads, queue.SimpleQueue())
    try:
        worker = idle.get_nowait()
    except queue.Empty:
        worker = ChildProcess(threads)
    try:
        return worker.run(task)
    finally:
        idle.put(worker)
