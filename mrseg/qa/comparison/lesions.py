"""Lesions in a comparison: which label they have on each side, and how many the two share."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


@dataclass(frozen=True, kw_only=True)
class LesionComparison:
    """How A, the reference, and B agree lesion by lesion. A ratio of no lesions is None.

    A lesion is a set of voxels joined by faces, edges or corners, of any size. It is matched if
    the other side calls at least one of its voxels lesion.
    """

    count_a: int
    count_b: int
    matched_a: int
    matched_b: int
    recall: float | None  # matched_a / count_a
    precision: float | None  # matched_b / count_b
    f1: float | None

    def __str__(self) -> str:
        recall, precision, f1 = (
            "n/a" if ratio is None else f"{ratio:.3f}"
            for ratio in (self.recall, self.precision, self.f1)
        )
        return (
            f"Lesion-wise: recall {recall} ({self.matched_a} of A's {self.count_a}), "
            f"precision {precision} ({self.matched_b} of B's {self.count_b}), F1 {f1}."
        )


def compare_lesions(a: NDArray[Any], b: NDArray[Any]) -> LesionComparison:
    """Return how the lesions of two masks on one grid agree, by voxel and by lesion."""
    (count_a, matched_a), (count_b, matched_b) = _counts(a, b), _counts(b, a)
    recall = matched_a / count_a if count_a else None
    precision = matched_b / count_b if count_b else None
    f1: float | None
    if recall and precision:
        f1 = 2 * recall * precision / (recall + precision)
    else:
        f1 = 0.0 if count_a or count_b else None
    return LesionComparison(
        count_a=count_a,
        count_b=count_b,
        matched_a=matched_a,
        matched_b=matched_b,
        recall=recall,
        precision=precision,
        f1=f1,
    )


def _counts(own: NDArray[Any], other: NDArray[Any]) -> tuple[int, int]:
    lesions, count = ndimage.label(own, np.ones((3,) * own.ndim))
    return int(count), len(np.unique(lesions[own & other]))


def lesion_label(names: Mapping[int, str]) -> int | None:
    return next((label for label, name in names.items() if name.lower() == "lesion"), None)


def lesion_labels(names_a: Mapping[int, str], names_b: Mapping[int, str]) -> tuple[int, int] | None:
    """Return the lesions' label on each side. One that names none shares the other's, if free."""
    in_a, in_b = lesion_label(names_a), lesion_label(names_b)
    if in_a and in_b:
        return in_a, in_b
    label = in_a or in_b
    return (label, label) if label and label not in (names_b if in_a else names_a) else None


def is_lesion_mask(labels: Collection[int], names: Mapping[int, str]) -> bool:
    """Return whether an image could be a lesion mask: it has one label, with no other name."""
    return len(labels) == 1 and all(
        label not in names or label == lesion_label(names) for label in labels
    )
