"""This module has the public function for one person's visits."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mrseg.errors import InputError
from mrseg.io.images.dicom.address import with_series
from mrseg.pipeline.api import is_image, norms_of_scans
from mrseg.result import Segmentation
from mrseg.settings import ImageSource, Inputs, Settings
from mrseg.visits.run import check_visits, run_visits

__all__ = ["longitudinal"]


def longitudinal(
    visits: Sequence[ImageSource | Sequence[ImageSource]],
    *,
    years: Sequence[float] | None = None,
    series: int | str | Sequence[int | str | None] | None = None,
    masks: Sequence[ImageSource | None] | None = None,
    excludes: Sequence[ImageSource | None] | None = None,
    priors: Mapping[str, ImageSource] | None = None,
    regions: ImageSource | None = None,
    norms: str | os.PathLike[str] | None = None,
    age: float | str | None = None,
    sex: str | None = None,
    same_person: bool = False,
    threads: int | None = None,
    **options: Any,
) -> list[Segmentation]:
    """Segment two or more visits of one person together, and measure what changed.

    Parameters
    ----------
    visits
        In their order. Each is an image, or a list of images with the same contrasts in each.
    years
        The time of each visit in years, from any origin. Without it there are no rates.
    series, masks, excludes
        `segment`'s `series`, `mask` and `exclude`, one for each visit. One series serves for all.
    norms, age, sex
        As for `segment`. The age is in years, at the first visit.
    same_person
        True goes on, with a warning, where the scans seem to be of different people.
    priors, regions, threads, options
        As for `segment`, such as `structures=True`.

    Returns
    -------
    list of Segmentation
        One for each visit. Its `visit` holds the change of every measure, in its unit, in % and
        in % a year.
    """
    if is_image(visits):
        raise InputError("Only one image was given. Give a list with two or more visits.")
    count = len(visits)
    numbers = [series] * count if isinstance(series, int | str) else series
    per_visit: list[Any] = [[None] * count if x is None else x for x in (numbers, masks, excludes)]
    if any(is_image(given) or len(given) != count for given in per_visit):
        raise InputError(
            f"series, masks and excludes need one entry for each of the {count} visits."
        )
    inputs = []
    for visit, number, mask, exclude in zip(visits, *per_visit, strict=True):
        images: list[Any] = [visit] if is_image(visit) else list(visit)  # type: ignore[arg-type]
        if not images:
            raise InputError("One of the visits has no image. Give each at least one.")
        first = images[0] if number is None else with_series(images[0], number)
        inputs.append(Inputs(first, tuple(images[1:]), mask, exclude, dict(priors or {}), regions))
    settings = Settings(**options)
    check_visits(inputs, settings, years)
    used = norms_of_scans(norms, count, years, age, sex)
    results = run_visits(inputs, settings, years=years, same_person=same_person, threads=threads)
    return [replace(result, norms_used=own) for result, own in zip(results, used, strict=True)]
