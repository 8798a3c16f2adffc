import json

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from qa.phantoms import brain, scan_of
from small_cohort import command


@pytest.fixture
def compare(tmp_path):
    """Runs the command on a label image and a copy with labels 1 and 3 swapped."""
    swapped = np.array([0, 3, 2, 1], dtype=np.uint8)[brain()]
    for name, array in ("a_dseg", brain()), ("[bold]b", swapped), ("scan", scan_of(brain())):
        nib.save(nib.Nifti1Image(array, np.diag([3, 3, 3, 1])), tmp_path / f"{name}.nii.gz")
    (tmp_path / "a_dseg.tsv").write_text("index\tname\n1\tCSF\n2\tGM\n3\tWM\n")

    def compare(*options, b="[bold]b.nii.gz"):
        return command("compare", "a_dseg.nii.gz", b, *options, cwd=tmp_path)

    return compare


def test_the_table_names_the_labels_and_the_warning_gives_the_cure(compare):
    run = compare()
    assert run.returncode == 0 and "B: [bold]b.nii.gz" in run.stdout
    assert ["2", "GM", "1.000"] in [line.split()[:3] for line in run.stdout.splitlines()]
    assert "--map 1=3,3=1" in run.stderr


def test_json_stands_alone_and_the_figure_is_not_replaced_unasked(compare, tmp_path):
    options = "--map", "1=3,3=1", "--json", "-o", "out", "--scan", "scan.nii.gz"
    printed = json.loads(compare(*options).stdout)
    assert [entry["dice"] for entry in printed["labels"]] == [1, 1, 1]
    assert Image.open(tmp_path / printed["figure"]).width == 1600
    assert "--overwrite" in compare(*options).stderr
    assert compare(*options, "--overwrite").returncode == 0


@pytest.mark.parametrize(
    ("options", "b", "cause"),
    [
        (("--map", "3:1"), "[bold]b.nii.gz", "'3:1'"),
        (("--map", "3=1", "--map", "3=2"), "[bold]b.nii.gz", "two new numbers"),
        (("-o", "a_dseg.nii.gz", "--overwrite"), "[bold]b.nii.gz", ".png"),
        (("-o", "out/figure.svg"), "missing.nii", "missing.nii"),
    ],
)
def test_a_refusal_is_one_line_and_changes_nothing(compare, tmp_path, options, b, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    run = compare(*options, b=b)
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (1, "", 1)
    assert cause in run.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
