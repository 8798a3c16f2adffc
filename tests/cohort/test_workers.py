import subprocess
import sys
from pathlib import Path

import pytest
from mock_tasks import Mock, has_ended, wait_until

from mrseg.cohort.running import child_process
from mrseg.cohort.running.local import run_locally, share_cores


@pytest.mark.parametrize("jobs", [1, 2])
def test_no_task_stops_the_others(tmp_path, jobs):
    names = ["first", "deadly", "unlucky", "buggy", "noisy", "last"]
    tasks = {name: Mock(name, tmp_path) for name in names}
    outcomes = {o.id: o for o in run_locally(list(tasks.values()), jobs=jobs, threads=1)}
    assert [name for name in names if not outcomes[name].ok] == ["deadly", "buggy"]
    assert "signal 9" in outcomes["deadly"].reason
    assert "KeyError: 'oops'" in outcomes["buggy"].reason
    assert outcomes["last"].reason == "1 1"
    assert [len(task.pids()) for task in tasks.values()] == [1, 3, 2, 1, 1, 1]
    assert all(has_ended(pid) for task in tasks.values() for pid in task.pids())


@pytest.mark.parametrize("stop", ["kill", "interrupt"])
def test_a_busy_worker_ends_with_its_parent(tmp_path, stop):
    script = (
        "import pathlib, signal, sys, mock_tasks;"
        "from mrseg.cohort.running.local import run_locally;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "task = mock_tasks.Mock('endless', pathlib.Path(sys.argv[1]));"
        "list(run_locally([task] * 3, jobs=1, threads=1))"
    )
    task = Mock("endless", tmp_path)
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[1]
    ) as parent:
        wait_until(task.pids)
        parent.send_signal({"kill": 9, "interrupt": 2}[stop])
    (worker,) = task.pids()
    wait_until(lambda: has_ended(worker), 30)


@pytest.mark.parametrize(
    ("jobs", "threads", "shares"),
    [(1, None, (1, 8)), (3, None, (3, 2)), (4, 1, (4, 1)), (4, 8, (4, 2)), (20, None, (8, 1))],
)
def test_workers_share_the_cores(monkeypatch, jobs, threads, shares):
    monkeypatch.setattr("mrseg.cohort.running.local.usable_cores", lambda: 8)
    monkeypatch.setattr(
        "mrseg.cohort.running.local.usable_threads", lambda requested: requested or 8
    )
    assert share_cores(jobs, threads) == shares


@pytest.mark.skipif(sys.platform != "linux", reason="the task writes to its own stdin in /proc")
def test_a_busy_worker_does_not_read_its_input_and_an_idle_one_ends(tmp_path, monkeypatch):
    """On Windows, a thread that is blocked on stdin would stall the import of OpenBLAS."""
    start = child_process._START.replace(
        "serve()", "sys.modules[serve.__module__]._IDLE_SECONDS = 0.5; serve()"
    )
    monkeypatch.setattr(child_process, "_START", start)
    worker, task = child_process.ChildProcess(1), Mock("listening", tmp_path)
    try:
        assert worker.run(task, timeout=60).reason == "stdin was left alone"
        wait_until(lambda: has_ended(task.pids()[0]), 30)
        assert worker.run(Mock("next", tmp_path), timeout=60).ok
    finally:
        worker.close()


@pytest.mark.slow
def test_a_task_that_hangs_is_stopped_once_and_the_next_still_runs(tmp_path):
    tasks = [Mock(name, tmp_path) for name in ("endless", "frozen", "last")]
    outcomes = list(run_locally(tasks, jobs=1, threads=1, timeout=4))
    assert ["timed out after 4 s" in outcome.reason for outcome in outcomes] == [True, True, False]
    assert outcomes[-1].ok
    assert [has_ended(pid) for task in tasks for pid in task.pids()] == [True] * 3
