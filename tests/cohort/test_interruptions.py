"""A cohort with broken scans gives the same files however its run is disturbed."""

import subprocess
from contextlib import suppress
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
from mock_tasks import Mock, has_ended, wait_until
from small_cohort import MRSEG, command, differences, times, write_scan

from mrseg.cohort import run_batch
from mrseg.cohort.running.cluster import run_on_cluster
from mrseg.errors import InputError

BROKEN = ["03_T1w", "11_T1w", "17_T1w"]
pytestmark = [pytest.mark.slow, pytest.mark.unshared]

OPTIONS = ["--no-figure", "--no-atlas", "--threads", "1"]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """The scans' folder, and that of an undisturbed run."""
    folder = tmp_path_factory.mktemp("cohort")
    scans = [write_scan(folder / "in" / f"{n:02}" / "T1w.nii.gz", n) for n in range(21)]
    scans[3].write_bytes(scans[3].read_bytes()[:5000])
    scans[11].write_text("<html>Not found</html>")
    scans[17].write_bytes(b"")
    run = run_batch(folder / "in", folder / "out", figure=False, atlas=False)
    assert [outcome.id for outcome in run.problems] == BROKEN
    assert pd.read_csv(run.table, sep="\t").GM_ml.nunique() == 18
    return folder / "in", folder / "out"


def finished(folder):
    return list(folder.glob("*/*_dseg.json"))


def test_killed_twice_and_resumed(cohort, tmp_path):
    scans, undisturbed = cohort
    out = tmp_path / "out"
    arguments = ["batch", str(scans), "-o", str(out), "--jobs", "2", *OPTIONS]
    for enough, with_workers in (3, False), (8, True):
        with subprocess.Popen([*MRSEG, *arguments]) as parent:
            wait_until(lambda enough=enough: len(finished(out)) >= enough)
            workers = psutil.Process(parent.pid).children()
            parent.kill()
            for worker in workers if with_workers else []:
                with suppress(psutil.NoSuchProcess):
                    worker.kill()
        wait_until(lambda workers=workers: all(has_ended(worker.pid) for worker in workers), 30)
    assert len(finished(out)) < 18
    assert "pending" in command("report", out, "--no-figure").stdout
    before = {
        path: time for done in finished(out) for path, time in times(done.parent, "*").items()
    }

    resumed = command(*arguments)
    assert resumed.returncode == 1
    assert all(f"{scan_id}: " in resumed.stderr for scan_id in BROKEN)
    assert before.items() <= times(out).items()
    assert differences(out, undisturbed) == []


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def test_on_dask_with_a_worker_killed(cohort, client, tmp_path):
    scans, undisturbed = cohort
    out = tmp_path / "out"
    victim = psutil.Process(client.cluster.workers[0].pid)
    arguments = ["batch", scans, "-o", out, "--scheduler", client.scheduler.address, *OPTIONS]
    with subprocess.Popen([*MRSEG, *arguments]) as run:
        wait_until(lambda: len(finished(out)) >= 4 and victim.children())
        (child,) = victim.children()
        victim.kill()
        assert len(finished(out)) < 18
    assert run.returncode == 1
    assert has_ended(child.pid)
    assert differences(out, undisturbed) == []

    again = run_batch(scans, out, client=client, figure=False, atlas=False)
    assert sum(outcome.status == "kept" for outcome in again.outcomes) == 18


def test_a_deadly_scan_costs_dask_no_worker(client, tmp_path):
    before = set(client.nthreads())
    tasks = [Mock(name, tmp_path) for name in ("deadly", "unlucky", "fine")]
    outcomes = run_on_cluster(tasks, client, threads=None)
    assert {o.id: o.ok for o in outcomes} == {"deadly": False, "unlucky": True, "fine": True}
    assert set(client.nthreads()) == before


@pytest.mark.parametrize(
    ("stand_in", "words"),
    [(None, "cannot import mrseg"), (SimpleNamespace(__version__="0.0.1"), "has mrseg 0.0.1")],
)
def test_a_worker_without_this_mrseg_is_named(cohort, client, tmp_path, stand_in, words):
    def replace_mrseg():
        import sys

        for name in [name for name in sys.modules if name.startswith("mrseg.")]:
            del sys.modules[name]
        sys.modules["mrseg"] = stand_in

    odd = min(client.nthreads())
    client.run(replace_mrseg, workers=[odd])
    with pytest.raises(InputError, match=f"{odd} {words}"):
        run_batch(cohort[0], tmp_path / "out", client=client)
    assert not any(tmp_path.iterdir())
    client.run(replace_mrseg)  # as if they had joined after that check
    with pytest.raises(InputError, match=rf"worker tcp://\S+ {words}"):
        list(run_on_cluster([Mock("fine", tmp_path)], client, threads=None))


def test_the_time_limit_holds_on_dask(client, tmp_path):
    (outcome,) = run_on_cluster([Mock("endless", tmp_path)], client, threads=None, timeout=0.5)
    assert "timed out after 0.5 s" in outcome.reason


def test_a_bad_address_is_refused_before_anything_is_written(cohort, tmp_path):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="No Dask scheduler"):
        run_batch(cohort[0], tmp_path / "out", client="nonsense://127.0.0.1")
    assert not any(tmp_path.iterdir())
