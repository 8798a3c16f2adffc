"""The scans in ../shared: tests that keep the lesion targets from slipping."""

import nibabel as nib
import numpy as np
import pytest
from benchmark_lesions import dice, millilitres, segmented

ABNORMAL = {"lesion_load", "unexplained_region"}


def codes(result):
    return set(result.warning_codes)


def test_the_patients_meet_the_targets(shared):
    dices = []
    for name in "ms07", "ms19", "tabriz1", "tabriz3":
        flair, t1, truth = (
            nib.load(shared / f"data/multichannel/{name}_{end}.nii.gz")
            for end in ("FLAIR", "T1w", "lesions")
        )
        result = segmented(flair, t1)
        assert 0.5 < result.volumes["lesion"] / millilitres(truth.get_fdata(), truth.affine) < 2
        assert not codes(result) & ABNORMAL
        dices.append(dice(result, truth))
    assert np.mean(dices) >= 0.55, dices


@pytest.mark.parametrize(
    ("name", "most"),
    [("cases/sim-t1-thick/T1w", 0.5), ("cases/brainweb-04/T1w", 0.5), ("heads/colin27_T1w", 2)],
)
def test_healthy_scans_have_next_to_none(shared, name, most):
    assert segmented(shared / f"data/{name}.nii.gz").volumes["lesion"] < most


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("heads/colin27_T1w", set()),
        ("clinical/chris_PDw", set()),
        ("multichannel/ms07_FLAIR", set()),
        ("multichannel/ms19_FLAIR", {"lesion_load"}),
    ],
)
def test_only_a_large_load_is_warned_of(shared, name, expected):
    assert codes(segmented(shared / f"data/{name}.nii.gz", lesions=False)) & ABNORMAL == expected
