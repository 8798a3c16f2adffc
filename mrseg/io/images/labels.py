"""A label image from any tool, told from an empty image and from a scan."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.images.read import Volume, read_volume
from mrseg.settings import ImageSource

_MOST_LABELS = 5000


def read_label_image(source: ImageSource, max_voxels: int) -> Volume:
    volume = read_volume(source, role="labels", max_voxels=max_voxels)
    if problem := _problem(volume.data):
        raise InputError(f"{volume.source.path or volume.source.name} {problem}")
    return volume


def _problem(labels: NDArray[Any]) -> str | None:
    if not labels.any():
        return "has no labels: it is 0 everywhere. Check the step that made it."
    count = len(np.unique(labels[labels != 0]))
    lines = np.moveaxis(labels, int(np.argmax(labels.shape)), 0)
    repeats = np.count_nonzero((lines[1:] == lines[:-1]) & (lines[1:] != 0))
    if count > _MOST_LABELS or (count > 50 and repeats < 0.3 * np.count_nonzero(labels)):
        return (
            f"has {count:,} different values, and looks like a scan rather than labels. "
            "Give its segmentation (mrseg's ends in _dseg.nii.gz)."
        )
    return None
