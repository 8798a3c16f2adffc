"""Programs written against earlier releases keep working. Never write `release-*.json` anew."""

import json
from pathlib import Path

import numpy as np
import pytest
from public_surface import describe, describe_value, losses
from small_cohort import command

import mrseg
from mrseg.cohort import run_batch, run_bids
from mrseg.em import GaussianMixture, select_mixture

# Release 1 took these as **options, so that no signature lists them. None is at its default.
SETTINGS = {
    "model": "plain",
    "k": 2,
    "contrast": "t1",
    "strip": False,
    "bias": False,
    "atlas": False,
    "denoise": False,
    "smoothness": 0.0,
    "volume": 0,
    "max_voxels": 10**6,
    "posteriors": True,
    "save_bias": False,
    "figure": False,
}
STUDY = Path(__file__).with_name("release-1-study")
SCAN = STUDY / "scans" / "whole.nii.gz"


@pytest.mark.parametrize("release", [1, 2, 3])
def test_no_name_keyword_attribute_or_flag_is_lost(release):
    earlier = json.loads(Path(__file__).with_name(f"release-{release}.json").read_text())
    assert list(losses(earlier, describe())) == []


class Before:
    size: int

    def __init__(self):
        self.fitted_, self._hidden = 1, 2

    def fit(self, x, y=None, *, tol=0): ...

    def plot(self): ...


class After:
    def __init__(self, new=None): ...

    def fit(self, y, x, *, tolerance=0): ...


def test_each_kind_of_loss_is_noticed():
    assert list(losses(describe_value("M", Before), describe_value("M", After))) == [
        "M lost fitted_ of its attributes",
        "M lost plot of its attributes",
        "M lost size of its attributes",
        "M.fit took ['x', 'y'] by position, and now takes ['y', 'x']",
        "M.fit lost tol of its keywords",
        "M.fit now requires y",
        "M.plot is gone",
    ]


@pytest.mark.parametrize(
    "run",
    [
        lambda out: mrseg.segment(SCAN, **SETTINGS).save(out),
        lambda out: run_batch([SCAN], out, **SETTINGS),
        lambda out: run_bids(STUDY / "bids", out, participants=["01"], **SETTINGS),
    ],
    ids=["segment", "run_batch", "run_bids"],
)
def test_the_settings_are_still_keywords(run, tmp_path):
    run(tmp_path)
    (result,) = mrseg.load(tmp_path)
    assert {name: getattr(result.settings, name) for name in SETTINGS} == SETTINGS


@pytest.mark.slow
@pytest.mark.parametrize("run", [run_batch, run_bids])
def test_the_settings_of_release_2_are_still_keywords(run, tmp_path):
    added = {"structures": True, "mni": True, "mni_resolution": 2, "lesions": True}
    added["lesion_threshold"] = 0.7
    if run is run_bids:
        run(STUDY / "bids", tmp_path, participants=["01"], figure=False, **added)
    else:
        run([SCAN], tmp_path, figure=False, **added)
    (result,) = mrseg.load(tmp_path)
    assert {name: getattr(result.settings, name) for name in added} == added


def test_the_parts_of_a_result_keep_their_attributes():
    result = mrseg.segment(SCAN)
    for part, names in [
        (result.classes[0], "index name color volume_ml voxels mean sd"),
        (result.sources[0], "role name path sha256"),
        (result.histogram, "edges counts curves"),
    ]:
        assert [name for name in names.split() if not hasattr(part, name)] == []
    assert {"means", "covariances", "weights", "tissues", "denoised"} <= set(result.parameters)


def test_a_fitted_mixture_has_its_attributes():
    best = select_mixture(np.arange(40.0)[:, None], [1, 2], covariance_type="diag")
    assert isinstance(best, GaussianMixture) and len(best.bics_) == 2
    fitted = "weights_ means_ covariances_ precisions_ precisions_cholesky_ n_iter_ lower_bound_"
    assert [name for name in fitted.split() if not hasattr(best, name)] == []


def test_the_command_still_prints_its_json(tmp_path):
    run = command("segment", SCAN, "-o", tmp_path, "--no-figure", "--json")
    assert run.returncode == 0, run.stderr
    keys = "volumes_ml excluded_ml contrasts masking converged warnings notes files"
    assert set(keys.split()) <= set(json.loads(run.stdout))
