"""Run tasks on Dask distributed."""

from __future__ import annotations

import itertools
import pickle
import queue
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from mrseg._version import __version__
from mrseg.cohort.running.child_process import ChildProcess, Reply, Task
from mrseg.cohort.scan import TIMEOUT_SECONDS, Outcome
from mrseg.errors import InputError

_CONNECT_SECONDS = 10
_IN_FLIGHT = 2000  # more than a cluster has slots, and few enough for the scheduler to stay quick
_LOST = "The scheduler was lost, or cancelled it. Run the command again."

_idle: dict[int, queue.SimpleQueue[ChildProcess]] = {}  # in a Dask worker, by number of threads


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yield a Client or None as it is, or for an address a new Client that is closed afterwards.

    Raises InputError if one of its workers lacks this version of mrseg.
    """
    if not isinstance(client, str):
        if client is not None:
            _check_workers(client)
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
        _check_workers(connection)
        yield connection


def _check_workers(client: Any) -> None:
    # A worker that is lost meanwhile is no fault, and each task checks its own worker again.
    for complaint in client.run(_guard(), None, on_error="ignore").values():
        if complaint:
            raise InputError(complaint)


def _guard() -> Callable[..., Any]:
    """Return the function that workers are sent: it runs a pickled task, or says why it may not.

    Being local, it travels as code. One that travelled by name could not be unpacked where mrseg
    is missing, and Dask would wait for ever.
    """
    wanted = __version__

    def mrseg_task(message, dask_worker=None):  # type: ignore[no-untyped-def]
        from distributed import get_worker

        try:
            from mrseg import __version__ as version

            fault = "" if version == wanted else f"has mrseg {version}"
        except ImportError as error:
            fault = f"cannot import mrseg ({error})"
        if fault:
            return (
                f"The Dask worker {(dask_worker or get_worker()).address} {fault}. Install mrseg "
                f"{wanted} there and restart it; finished results are kept."
            )
        if message is None:
            return ""
        from mrseg.cohort.running.cluster import run_in_child

        return run_in_child(*pickle.loads(message))

    return mrseg_task


def run_on_cluster(
    tasks: Sequence[Task[Reply]],
    client: Any,
    *,
    threads: int | None,
    timeout: float | None = TIMEOUT_SECONDS,
) -> Generator[Reply | Outcome, None, None]:
    """Yield each task's outcome as it comes. Dask itself reruns those of a worker that is lost."""
    from distributed import as_completed

    guard, waiting = _guard(), iter(tasks)
    running: dict[Any, Task[Reply]] = {}
    completed = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for task in itertools.islice(waiting, count):
            future = client.submit(guard, pickle.dumps((task, threads or 1, timeout)), pure=False)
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
            if isinstance(outcome, str):  # from a worker that joined after the start
                raise InputError(outcome)
            yield outcome
            if client.status == "running":
                submit(1)
        for task in waiting:
            yield Outcome(task.id, "failed", _LOST)
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def run_in_child(task: Task[Reply], threads: int, timeout: float | None) -> Reply | Outcome:
    """Run a task in a child process of this Dask worker, and return its reply.

    In a child process, a scan that crashes cannot bring down one Dask worker after another, and
    the threads of one Dask worker share neither the GIL nor matplotlib.
    """
    idle = _idle.setdefault(threads, queue.SimpleQueue())
    try:
        worker = idle.get_nowait()
    except queue.Empty:
        worker = ChildProcess(threads)
    try:
        return worker.run(task, timeout)
    finally:
        idle.put(worker)
