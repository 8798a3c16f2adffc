"""The whole job on one page: read, mask, flatten, fit, label."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from mrseg.em import ConvergenceWarning
from mrseg.errors import FitError, InputError
from mrseg.pipeline.assemble import assemble
from mrseg.pipeline.gather import Head
from mrseg.result import Segmentation
from mrseg.settings import MAX_VOXELS, ImageSource, Inputs, Settings
from mrseg.threads import workers_for
from mrseg.tissue.anatomy import survey
from mrseg.tissue.fit import fit_tissues
from mrseg.tissue.plain import fit_plain

if TYPE_CHECKING:
    from nibabel import Nifti1Image

__all__ = ["brain_mask", "segment"]


def segment(
    image: ImageSource,
    *,
    channels: Sequence[ImageSource] = (),
    mask: ImageSource | None = None,
    exclude: ImageSource | None = None,
    priors: Mapping[str, ImageSource] | None = None,
    threads: int | None = None,
    **options: Any,
) -> Segmentation:
    """Segment one scan. Every image may be a path or a nibabel image.

    Parameters
    ----------
    channels
        Other contrasts of the same head.
    mask
        The voxels to segment. Without it, mrseg finds the brain.
    exclude
        Voxels to keep out of the fit and of the tissues, such as lesions.
    priors
        A map for each class, by name, in the scan's space. They replace the atlas.
    options
        The command line's, with the same defaults: `model="tissue"`, `k=3`, `contrast="auto"`,
        `strip=None`, `bias=True`, `atlas=True`, `denoise=True`, `smoothness`, `volume=None`,
        `max_voxels`, `posteriors=False`, `save_bias=False` and `figure=True`.

    Reasons to doubt the result are in its `warnings`. Unusable input raises `InputError`.
    """
    known = [option.name for option in fields(Settings)]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"segment() has no option {unknown[0]!r}. It has {', '.join(known)}.")
    if isinstance(channels, str | os.PathLike) or hasattr(channels, "affine"):
        channels = [channels]  # type: ignore[list-item]
    inputs = Inputs(image, tuple(channels), mask, exclude, dict(priors or {}))
    return run(inputs, Settings(**options), threads=threads)


def run(
    inputs: Inputs,
    settings: Settings,
    *,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Segmentation:
    announce = progress or (lambda _: None)
    inputs.check_against(settings)
    with workers_for(threads) as workers, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the result carries its own
        announce("Reading")
        head = Head(inputs, settings)

        announce("Finding the brain")
        brain = head.find_brain()
        region = head.region_of(brain)
        values, usable, channels = head.flatten(brain, region)
        priors = head.priors(region)
        head.release()

        announce("Fitting the model")
        try:
            anatomy = survey(values, usable, region, brain.placement)
            if settings.model == "plain":
                outcome = fit_plain(values, usable, anatomy, settings)
            else:
                outcome = fit_tissues(values, usable, region, anatomy, priors, settings, workers)
        except InputError as error:
            raise InputError(f"Cannot segment {head.name}: {error}") from error
        except (FitError, np.linalg.LinAlgError) as error:
            raise FitError(
                f"Cannot segment {head.name}: the fit broke down, as it does when the intensities "
                "hold fewer classes than were asked for. Check that it is a scan and that any "
                "channels differ, or try a smaller -k."
            ) from error
        return assemble(head, brain, region, values, usable, channels, outcome)


def brain_mask(
    image: ImageSource,
    *,
    strip: bool | None = None,
    volume: int | None = None,
    max_voxels: int = MAX_VOXELS,
) -> Nifti1Image:
    """The mask that `segment` would use, as a uint8 image. Doubts are issued as warnings."""
    mask, doubts = find_mask(image, Settings(strip=strip, volume=volume, max_voxels=max_voxels))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return mask


def find_mask(image: ImageSource, settings: Settings) -> tuple[Nifti1Image, list[str]]:
    with workers_for(1):
        head = Head(Inputs(image), settings)
        brain = head.find_brain()
        region = head.region_of(brain)
    array, view = head.frame.blank(np.uint8)
    view[region.box] = region.mask
    return head.grid.image(array), [*head.warnings, *brain.warnings]
