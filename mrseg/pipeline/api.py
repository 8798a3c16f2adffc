"""The public functions, which turn their keywords into `Inputs` and `Settings`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from mrseg.io.images.dicom.address import with_series
from mrseg.pipeline.run import find_mask, run
from mrseg.result import Segmentation
from mrseg.settings import MAX_VOXELS, ContrastChoice, ImageSource, Inputs, Model, Settings

if TYPE_CHECKING:
    from nibabel import Nifti1Image

__all__ = ["brain_mask", "segment"]


def segment(
    image: ImageSource,
    *,
    series: int | str | None = None,
    channels: Sequence[ImageSource] = (),
    mask: ImageSource | None = None,
    exclude: ImageSource | None = None,
    priors: Mapping[str, ImageSource] | None = None,
    regions: ImageSource | None = None,
    model: Model = Settings.model,
    k: int | Literal["auto"] = Settings.k,
    contrast: ContrastChoice = Settings.contrast,
    strip: bool | None = Settings.strip,
    bias: bool = Settings.bias,
    atlas: bool = Settings.atlas,
    denoise: bool = Settings.denoise,
    smoothness: float = Settings.smoothness,
    volume: int | None = Settings.volume,
    max_voxels: int = Settings.max_voxels,
    posteriors: bool = Settings.posteriors,
    save_bias: bool = Settings.save_bias,
    figure: bool = Settings.figure,
    structures: bool = Settings.structures,
    cortex: bool = Settings.cortex,
    mni: bool = Settings.mni,
    mni_resolution: int = Settings.mni_resolution,
    lesions: bool = Settings.lesions,
    lesion_threshold: float = Settings.lesion_threshold,
    threads: int | None = None,
) -> Segmentation:
    """Segment one scan. Every image may be a path or a nibabel image.

    Parameters
    ----------
    series
        Which series to take, if `image` is a DICOM folder or zip with several.
    channels
        Other contrasts of the same head.
    mask
        The voxels to segment. Without it, mrseg finds the brain.
    exclude
        Voxels to keep out of the fit and of the tissues, such as lesions.
    priors
        A map for each class, by name, in the scan's space. They replace the atlas.
    regions
        A label image in MNI space, for each of whose regions the tissues' volumes are wanted.
    model, k
        "tissue" or the "plain" mixture of Gaussians, and the number of classes.
    contrast
        That of the first image, if it is not to be told from the scan.
    strip
        Whether to strip the skull. By default, only if the scan still has one.
    bias, atlas, denoise
        False leaves out the bias correction, the atlas's priors or the noise filter.
    smoothness
        The strength of the Markov random field. 0 turns it off.
    volume, max_voxels
        Which volume of a series to read, from 0, and the largest image to accept.
    posteriors, save_bias, figure
        Whether the result has posterior maps and bias fields, and is saved with its figure.
    structures
        Whether to name the brain's structures, such as the hippocampus.
    cortex
        Whether to measure the cortex's 68 parcels, with their thickness. Implies `structures`.
    mni, mni_resolution
        Whether to bring the scan and its maps into MNI space, and its voxels' size: 1 or 2 mm.
    lesions, lesion_threshold
        Whether to find white matter lesions, and the probability above which a voxel is one.
    threads
        How many to use. The result does not depend on it.

    Reasons to doubt the result are in its `warnings`. Unusable input raises `InputError`.
    """
    if is_image(channels):
        channels = [channels]  # type: ignore[list-item]
    if series is not None:
        image = with_series(image, series)
    inputs = Inputs(image, tuple(channels), mask, exclude, dict(priors or {}), regions)
    settings = Settings(
        model=model,
        k=k,
        contrast=contrast,
        strip=strip,
        bias=bias,
        atlas=atlas,
        denoise=denoise,
        smoothness=smoothness,
        volume=volume,
        max_voxels=max_voxels,
        posteriors=posteriors,
        save_bias=save_bias,
        figure=figure,
        structures=structures,
        cortex=cortex,
        mni=mni,
        mni_resolution=mni_resolution,
        lesions=lesions,
        lesion_threshold=lesion_threshold,
    )
    return run(inputs, settings, threads=threads)


def is_image(given: object) -> bool:
    return isinstance(given, str | os.PathLike) or hasattr(given, "affine")


def brain_mask(
    image: ImageSource,
    *,
    series: int | str | None = None,
    strip: bool | None = None,
    volume: int | None = None,
    max_voxels: int = MAX_VOXELS,
) -> Nifti1Image:
    """The mask that `segment` would use, as a uint8 image. Any warnings are issued as Python's."""
    if series is not None:
        image = with_series(image, series)
    mask, found = find_mask(image, Settings(strip=strip, volume=volume, max_voxels=max_voxels))
    for text in found:
        warnings.warn(text, stacklevel=2)
    return mask
