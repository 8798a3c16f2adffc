"""From the file to the result: each variant segments like the clean scan, each refusal is clean."""

import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from bad_images import BAD_IMAGES
from image_variants import VARIANTS
from image_writers import nifti, reduced_sample, saved

import mrseg
from mrseg.cli import main

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

OTHER_VALUES = [name for name, variant in VARIANTS.items() if not variant.same_values]
# The reader's tests show that the rest give the clean file's very array and affine.
DISTINCT = [
    name
    for name, variant in VARIANTS.items()
    if not (variant.same_values and variant.in_place)
    or re.search("^(mgz|minc.|analyze.*|nifti2|pair|flipped|sagittal|coronal|plus.*)$", name)
    or re.search("metres|microns|disagree$|form alone$|accents", name)
]


@pytest.fixture(scope="module")
def sample():
    return reduced_sample(3)


@pytest.fixture(scope="module")
def clean(sample):
    return {model: segment(nifti(*sample), model=model) for model in ("tissue", "plain")}


def segment(image, **options):
    return mrseg.segment(image, threads=1, **options)


def labels_of(result):
    return np.asarray(result.labels.dataobj)


def agreement(labels, expected):
    brain = (labels > 0) | (expected > 0)
    return np.mean(labels[brain] == expected[brain])


@pytest.mark.parametrize(
    ("name", "model"),
    [(name, "tissue") for name in DISTINCT] + [(name, "plain") for name in OTHER_VALUES],
)
def test_variant_segments_like_the_clean_scan(name, model, sample, clean, tmp_path):
    variant = VARIANTS[name]
    result = segment(variant.write(*sample, tmp_path), model=model)

    assert agreement(variant.back(labels_of(result)), labels_of(clean[model])) >= 0.99
    brain_ml = sum(clean[model].volumes.values())
    assert sum(result.volumes.values()) == pytest.approx(brain_ml, rel=1e-4)
    assert result.volumes == pytest.approx(clean[model].volumes, abs=0.005 * brain_ml)
    added = [warning for warning in result.warnings if warning not in clean[model].warnings]
    assert [variant.warning in warning for warning in added] == ([True] if variant.warning else [])


@pytest.mark.parametrize(
    "name", ["sagittal", "metres", "forms disagree", "mgz", "minc1", "analyze"]
)
def test_every_saved_image_lies_on_the_scan(name, sample, tmp_path):
    path = VARIANTS[name].write(*sample, tmp_path)
    segment(path, figure=False).save(tmp_path / "out")
    scan, outputs = nib.load(path), list((tmp_path / "out").glob("*.nii.gz"))
    assert len(outputs) == 6
    for output in map(nib.load, outputs):
        assert output.shape == scan.shape
        np.testing.assert_allclose(output.affine, scan.affine, atol=1e-6)


def test_a_volume_of_a_series_with_a_flipped_mask(sample, clean):
    data, affine = sample
    series = nifti(np.stack([data * 0, data], axis=-1), affine)
    mask = nifti(np.uint8(labels_of(clean["plain"]) > 0) * 255, affine)
    mask = mask.as_reoriented([[0, -1], [1, 1], [2, 1]])
    result = segment(series, volume=1, mask=mask, model="plain")
    assert agreement(labels_of(result), labels_of(clean["plain"])) >= 0.99
    assert any("resampled" in note for note in result.notes)


@pytest.mark.parametrize("model", ["tissue", "plain"])
def test_a_single_slice(model, sample, clean):
    data, affine = sample
    middle = data.shape[2] // 2
    labels = labels_of(segment(nifti(data[:, :, middle], affine), model=model))
    assert labels.shape == data.shape[:2]
    assert agreement(labels, labels_of(clean[model])[:, :, middle]) > 0.8


def only_message(stderr):
    (message,) = (line for line in stderr.splitlines() if not line.endswith("..."))  # progress
    return message


def refusal_of(arguments, folder, monkeypatch, capfd):
    """Run `mrseg segment`, insist on a clean failure, and return its message."""
    before = set(folder.rglob("*"))
    monkeypatch.setattr(
        sys, "argv", ["mrseg", "segment", *map(str, arguments), "-o", f"{folder}/o"]
    )
    with pytest.raises(SystemExit) as stop:
        main()
    printed, message = capfd.readouterr()
    assert (stop.value.code, printed) == (1, "")
    assert set(folder.rglob("*")) == before
    return only_message(message)


@pytest.mark.parametrize("name", BAD_IMAGES)
def test_command_refuses_in_one_message(name, tmp_path, monkeypatch, capfd):
    write, words = BAD_IMAGES[name]
    path = write(tmp_path)
    message = refusal_of([path], tmp_path, monkeypatch, capfd)
    assert re.search(words, message)
    assert path.name in message


@pytest.mark.parametrize(
    ("flag", "scale", "shift", "words"),
    [
        ("--mask", 0, 0, "empty mask"),
        ("--mask", 1, 900, "does not overlap"),
        ("--channel", 1, 900, "does not overlap"),
        ("--channel", 0, 0, "all one value"),
    ],
)
def test_command_refuses_companions(
    flag, scale, shift, words, sample, tmp_path, monkeypatch, capfd
):
    data, affine = sample
    elsewhere = nib.affines.from_matvec(np.eye(3), [shift, 0, 0]) @ affine
    scan = saved(nifti(data, affine), tmp_path / "scan.nii")
    other = saved(nifti(data * scale, elsewhere), tmp_path / "other.nii")
    assert re.search(
        f"other.nii.*{words}", refusal_of([scan, flag, other], tmp_path, monkeypatch, capfd)
    )


def test_a_real_process_prints_no_traceback(tmp_path):
    path = BAD_IMAGES["cut gzip"][0](tmp_path)
    command = ["segment", path, "-o", tmp_path / "out"]
    child = subprocess.run(
        [sys.executable, "-m", "mrseg", *command], capture_output=True, text=True
    )
    assert (child.returncode, child.stdout) == (1, "")
    assert "truncated" in only_message(child.stderr)
