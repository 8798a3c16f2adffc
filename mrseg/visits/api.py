"""The public function for one person's visits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mrseg.errors import InputError
from mrseg.pipeline.api import is_image
from mrseg.result import Segmentation
from mrseg.settings import ImageSource, Inputs, Settings
from mrseg.visits.run import run_visits

__all__ = ["longitudinal"]


def longitudinal(
    visits: Sequence[ImageSource | Sequence[ImageSource]],
    *,
    years: Sequence[float] | None = None,
    masks: Sequence[ImageSource | None] | None = None,
    excludes: Sequence[ImageSource | None] | None = None,
    regions: ImageSource | None = None,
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
        The time of each visit from any origin, such as the age. Without it there are no rates.
    masks, excludes
        `segment`'s `mask` and `exclude`, one for each visit.
    same_person
        True goes on, with a warning, where the scans seem to be of different people.
    regions, threads, options
        As for `segment`, such as `structures=True`.

    Each result's `visit` holds the change of every measure. docs/change.md has the rest.
    """
    if is_image(visits):
        raise InputError("Only one image was given. Give a list with two or more visits.")
    maps = [[None] * len(visits) if given is None else given for given in (masks, excludes)]
    if any(is_image(given) or len(given) != len(visits) for given in maps):
        raise InputError(f"masks and excludes need one entry for each of the {len(visits)} visits.")
    inputs = []
    for visit, mask, exclude in zip(visits, *maps, strict=True):
        images: list[Any] = [visit] if is_image(visit) else list(visit)  # type: ignore[arg-type]
        if not images:
            raise InputError("One of the visits has no image. Give each at least one.")
        inputs.append(Inputs(images[0], tuple(images[1:]), mask, exclude, regions=regions))
    settings = Settings(**options)
    return list(run_visits(inputs, settings, years=years, same_person=same_person, threads=threads))
