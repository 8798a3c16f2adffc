import itertools
import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qa.phantoms import brain, record_of

from mrseg.qa import compare
from mrseg.qa.comparison.lesions import compare_lesions

NAMES = ("CSF", "GM", "WM", "lesion")


def image(labels):
    return nib.Nifti1Image(labels, np.diag([3.0, 3, 3, 1]))


def result():
    labels = brain()
    labels[20:22, 30:32, 24:26] = labels[30:32, 30:32, 24:26] = labels[26, 40, 26] = 4
    return record_of(labels, names=NAMES)


def rater(value=1):
    """Has half of one of the result's three lesions, and one of its own."""
    mask = np.zeros(brain().shape, np.uint8)
    mask[20:22, 30:32, 24] = mask[26, 22, 26] = value
    return image(mask)


def flooded(mask):
    left, lesions = set(map(tuple, np.argwhere(mask))), []
    while left:
        lesion = [left.pop()]
        for voxel in lesion:
            near = left & set(itertools.product(*((i - 1, i, i + 1) for i in voxel)))
            left -= near
            lesion += near
        lesions.append(lesion)
    return lesions


@given(st.integers(0, 1000))
def test_the_counts_match_a_flood_fill(seed):
    a, b = np.random.default_rng(seed).random((2, 9, 8, 7)) < 0.08
    hits_a, hits_b = (
        [any(other[voxel] for voxel in lesion) for lesion in flooded(own)]
        for own, other in ((a, b), (b, a))
    )
    found = compare_lesions(a, b)
    assert (found.count_a, found.count_b) == (len(hits_a), len(hits_b))
    assert (found.recall, found.precision) == pytest.approx((np.mean(hits_a), np.mean(hits_b)))


@pytest.mark.parametrize(("value", "mapping"), [(1, None), (255, None), (4, None), (1, "auto")])
def test_a_binary_mask_meets_the_lesions_and_not_csf(value, mapping):
    forward = compare(rater(value), result(), mapping=mapping)
    backward = compare(result(), rater(value), mapping=mapping)
    for comparison in forward, backward:
        assert comparison.dice == {4: pytest.approx(2 * 4 / (5 + 17))}
        assert comparison.labels[0].name == "lesion" and not comparison.warnings
        assert comparison.lesions.f1 == pytest.approx(0.4)
        assert "lesion mask" in comparison.notes[0]
    assert (forward.lesions.recall, forward.lesions.precision) == (1 / 2, 1 / 3)
    assert (backward.lesions.recall, backward.lesions.precision) == (1 / 3, 1 / 2)
    assert forward.labels[0].volume_b_ml == pytest.approx(17 * 0.027)


def test_a_mapping_overrules_the_guess():
    csf = image((brain() == 1).astype(np.uint8))
    assert compare(result(), csf, mapping={1: 1}).dice[1] == 1
    assert compare(result(), rater(), mapping={1: 4}).lesions.matched_a == 1
    assert compare(rater(), result(), mapping={1: 0, 2: 0, 3: 0, 4: 1}).lesions.count_b == 3


def test_a_result_that_found_none_has_no_precision():
    comparison = compare(rater(), record_of(brain(), names=NAMES))
    printed = json.loads(json.dumps(comparison.as_dict()))["lesions"]
    assert (printed["recall"], printed["precision"], printed["f1"]) == (0, None, 0)
    assert "recall 0.000 (0 of A's 2), precision n/a" in comparison._repr_html_()


def test_lesions_are_counted_only_where_a_label_means_them():
    assert compare(result(), result()).lesions.f1 == 1
    assert compare(record_of(brain()), rater()).lesions is None
    assert compare(result(), record_of(brain(), names=(*NAMES[:3], "bone"))).lesions is None
