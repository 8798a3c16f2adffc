"""No row that is ok holds the numbers of another input, whatever is done to a cohort."""

import itertools
import json
import os
import random
import shutil
from contextlib import suppress

import pytest
from stand_in import Killed, StandIn, read_tsv, write_numbers

from mrseg.cohort import run_batch, summarize
from mrseg.cohort.tables.rows import gather_rows


@pytest.fixture
def cohort(monkeypatch):
    return StandIn(monkeypatch)


def table(out):
    summarize(out, pictures=False)
    return {row["id"]: row for row in read_tsv(out / "volumes.tsv")}


def statuses(out):
    return {scan_id: row["status"] for scan_id, row in table(out).items()}


def test_a_killed_run_leaves_swapped_scans_stale(tmp_path, cohort):
    write_numbers(tmp_path, a=1, b=2, c=3)
    manifest, out = tmp_path / "m.csv", tmp_path / "out"
    manifest.write_text("id,image\nx,a.nii\ny,b.nii\nz,c.nii")
    cohort.batch(manifest, out)
    manifest.write_text("id,image\nx,b.nii\ny,a.nii\nz,c.nii")
    cohort.kill_after(2)
    with pytest.raises(Killed):
        cohort.batch(manifest, out, overwrite=True)
    found = [(row["status"], row["GM_ml"]) for row in table(out).values()]
    assert found == [("ok", "2"), ("stale", ""), ("ok", "3")]


def test_a_moved_study_stays_ok_when_its_scans_are_gone(tmp_path, cohort):
    (tmp_path / "old").mkdir()
    write_numbers(tmp_path / "old", a=1)
    cohort.batch(tmp_path / "old", tmp_path / "out")
    (tmp_path / "old").rename(tmp_path / "new")
    assert cohort.batch(tmp_path / "new", tmp_path / "out") == {"a": "kept"}
    (tmp_path / "new" / "a.nii").unlink()
    assert statuses(tmp_path / "out") == {"a": "ok"}


def test_the_ledger_of_an_earlier_release_is_held_against_its_results(tmp_path, cohort):
    write_numbers(tmp_path, a=1, b=2, mask=5)
    out = tmp_path / "out"
    cohort.batch([tmp_path / "a.nii", tmp_path / "b.nii"], out, mask=tmp_path / "mask.nii")
    image = str(tmp_path / "a.nii")
    scans = [{"id": n, "image": image, "origin": image, "folder": n, "stem": n} for n in "ab"]
    (out / ".mrseg/scans.json").write_text(json.dumps({"format_version": 1, "scans": scans}))
    assert statuses(out) == {"a": "ok", "b": "stale"}


def test_a_manifest_renames_scans_that_were_named_by_their_paths(tmp_path, cohort):
    write_numbers(tmp_path, a=1, b=2)
    cohort.batch(tmp_path / "*.nii", tmp_path / "out")
    write_numbers(tmp_path, copy_of_b=2)
    (tmp_path / "m.csv").write_text("id,image\nP1,a.nii\nP2,copy_of_b.nii")
    assert cohort.batch(tmp_path / "m.csv", tmp_path / "out") == {"P1": "kept", "P2": "kept"}
    found = {key: row["GM_ml"] for key, row in table(tmp_path / "out").items()}
    assert found == {"P1": "1", "P2": "2"}


@pytest.mark.parametrize("with_results", [True, False])
@pytest.mark.parametrize(
    "names", [["a", "b"], ["scans/a", "scans/b"], ["P1/T1w", "P2/T1w"], ["P1/img", "P2/img"]]
)
def test_a_copied_study_counts_nobody_twice(tmp_path, cohort, names, with_results):
    study, copy = tmp_path / "study", tmp_path / "copy"
    for number, name in enumerate(names, 1):
        (study / name).parent.mkdir(parents=True, exist_ok=True)
        write_numbers(study, **{name: number})
    ids = list(cohort.batch(study, study / "out"))
    shutil.copytree(study, copy)
    out = (copy if with_results else study) / "out"
    assert cohort.batch([copy / f"{name}.nii" for name in names], out) == dict.fromkeys(ids, "kept")
    assert {key: row["GM_ml"] for key, row in table(out).items()} == {ids[0]: "1", ids[1]: "2"}


@pytest.mark.parametrize(("second", "number"), [("P2", 1), ("copy/P1", 2)])
def test_another_persons_or_another_scan_is_not_taken_for_a_copy(tmp_path, cohort, second, number):
    for folder, own in ("P1", 1), (second, number):
        (tmp_path / folder).mkdir(parents=True)
        write_numbers(tmp_path / folder, T1w=own)
        run = run_batch(tmp_path / folder, tmp_path / "out", figure=False)
    assert sorted(row["GM_ml"] for row in read_tsv(run.table)) == ["1", str(number)]
    assert any("are of the same" in notice for notice in run.notices) == (number == 1)


@pytest.mark.parametrize(
    ("second", "words"),
    [("y,a.nii,", "x and y, for one, are of the same"), ("y,b.nii,c.nii", "channels")],
)
def test_a_repeated_scan_or_a_further_channel_gets_a_notice(tmp_path, cohort, second, words):
    write_numbers(tmp_path, a=1, b=2, c=3)
    for name, row in ("1.csv", "x,a.nii,"), ("2.csv", second):
        (tmp_path / name).write_text(f"id,image,channel\n{row}")
        run = run_batch(tmp_path / name, tmp_path / "out", figure=False)
    assert words in run.notices[0]
    assert all(words in row["notice"] for row in read_tsv(run.table))


class Study:
    """Random edits, runs and kills, beside a plain record of what was last asked for each id."""

    IDS, FILES = "uvwxyz", "abcdef"

    def __init__(self, folder, cohort, seed):
        self.folder, self.cohort, self.random = folder, cohort, random.Random(seed)
        self.numbers = itertools.count(1)
        self.rows = {scan_id: self._row() for scan_id in self.IDS[:4]}
        self.asked = {}
        write_numbers(folder, **{name: next(self.numbers) for name in self.FILES})

    def _row(self):
        files = [f"{name}.nii" for name in self.FILES]
        choice = self.random.choice
        return {
            "subject": choice("PQ"),
            "image": choice(files),
            "mask": choice(["", "", *files[:2]]),
        }

    def edit_a_cell(self):
        key = self.random.choice(["subject", "image", "mask"])
        self.rows[self.random.choice(list(self.rows))][key] = self._row()[key]

    def add_or_remove(self):
        scan_id = self.random.choice(self.IDS)
        if len(self.rows) < 3 or not self.rows.pop(scan_id, None):
            self.rows[scan_id] = self._row()

    def shuffle_ids(self):
        ids = self.random.sample(self.IDS, len(self.rows))
        self.rows = dict(zip(ids, self.rows.values(), strict=True))

    def rewrite_a_file(self):
        write_numbers(self.folder, **{self.random.choice(self.FILES): next(self.numbers)})

    def move_a_file(self):
        first, second = (self.folder / f"{name}.nii" for name in self.random.sample(self.FILES, 2))
        if first.exists():
            os.replace(first, second)

    def run(self, *, overwrite=None, name="m.csv"):
        lines = [",".join([scan_id, *row.values()]) for scan_id, row in self.rows.items()]
        (self.folder / name).write_text("\n".join(["id,subject,image,mask", *lines]))
        together = self.random.random() < 0.5
        present = {key: row for key, row in self.rows.items() if None not in self._numbers(row)}
        for key, row in self.rows.items():
            visits = [k for k in present if row["subject"] == present[k]["subject"]]
            count = len(visits) if together and key in present else 1
            self.asked[key] = row["image"], *self._numbers(row), count
        overwrite = self.random.random() < 0.7 if overwrite is None else overwrite
        self.cohort.batch(
            self.folder / name, self.folder / "out", overwrite=overwrite, longitudinal=together
        )
        return present

    def _numbers(self, row):
        paths = [row[key] and self.folder / row[key] for key in ("image", "mask")]
        return [
            0 if not path else float(path.read_text()) if path.exists() else None for path in paths
        ]

    def run_and_kill(self):
        self.cohort.kill_after(self.random.randrange(6))
        with suppress(Killed):
            self.run()
        self.cohort.at_each_step = lambda: None

    def run_two_at_once(self):
        steps = iter([None] * self.random.randrange(3))

        def start_another():
            if next(steps, "now"):
                self.cohort.at_each_step = lambda: None
                self.shuffle_ids()
                self.run_and_kill()

        self.cohort.at_each_step = start_another
        self.run(name="other.csv")
        self.cohort.at_each_step = lambda: None

    def check(self):
        rows = {row.id: row for row in gather_rows(self.folder / "out") if row.status == "ok"}
        for row in rows.values():
            numbers = row.volumes["GM"], row.volumes["CSF"]
            visits = len(row.visit.fitted_with) if row.visit else 1
            assert (os.path.basename(row.image), *numbers, visits) == self.asked[row.id], row.id
        return rows


SEEDS = int(os.environ.get("MRSEG_TEST_SEEDS", 6))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_edits_runs_and_kills(tmp_path, cohort, seed):
    study = Study(tmp_path, cohort, seed)
    edits = [study.edit_a_cell, study.add_or_remove, study.shuffle_ids]
    edits += [study.rewrite_a_file] * 2 + [study.move_a_file]
    runs = [study.run, study.run_and_kill, study.run_and_kill, study.run_two_at_once]
    for _ in range(12):
        for edit in study.random.choices(edits, k=study.random.randrange(3)):
            edit()
        study.random.choice(runs)()
        study.check()
    present = study.run(overwrite=True)
    assert set(present) <= set(study.check())
