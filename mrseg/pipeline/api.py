"""This module has the public functions, which turn their keywords into `Inputs` and `Settings`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Literal

from mrseg.errors import InputError
from mrseg.io.images.dicom.address import with_series
from mrseg.norms.stored import read_norms
from mrseg.pipeline.run import find_mask, run
from mrseg.reporting.files import norms_for
from mrseg.result import Segmentation
from mrseg.settings import MAX_VOXELS, ContrastChoice, ImageSource, Inputs, Means, Model, Settings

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
    init_means: Means | None = Settings.init_means,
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
    norms: str | os.PathLike[str] | None = None,
    age: float | str | None = None,
    sex: str | None = None,
    threads: int | None = None,
) -> Segmentation:
    """Segment one scan. Every image may be a path or a nibabel image.

    Parameters
    ----------
    image
        A head or a stripped brain: a file, a DICOM folder or zip, or an image in memory.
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
    init_means
        Each class's intensity to start from, or for each class a row of its channels'. They set
        `k`.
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
        Whether to fit the cortical surfaces, and measure 68 parcels. Implies `structures`.
    mni, mni_resolution
        Whether to bring the scan and its maps into MNI space, and its voxels' size: 1 or 2 mm.
    lesions, lesion_threshold
        Whether to find white matter lesions, and the probability above which a voxel is one.
    norms, age, sex
        A file of `mrseg norms`, the person's age in years, and "F" or "M". The result then has
        `centiles`, and is saved with the person's page.
    threads
        How many to use. The result does not depend on it.

    Returns
    -------
    Segmentation
        Its volumes are in mL, and its `warnings` give any reason to doubt it. Unusable input
        raises `InputError`.
    """
    arguments = locals()
    settings = Settings(**{each.name: arguments[each.name] for each in fields(Settings)})
    if is_image(channels):
        channels = [channels]  # type: ignore[list-item]
    if series is not None:
        image = with_series(image, series)
    inputs = Inputs(image, tuple(channels), mask, exclude, dict(priors or {}), regions)
    (used,) = norms_of_scans(norms, 1, None, age, sex)
    return replace(run(inputs, settings, threads=threads), norms_used=used)


def norms_of_scans(
    file: str | os.PathLike[str] | None,
    count: int,
    years: Sequence[float] | None,
    age: float | str | None,
    sex: str | None,
) -> list[bytes]:
    """Return `norms_used` for each of a person's scans. Raise InputError if a fact is lacking."""
    if file is None:
        if age is not None or sex:
            raise InputError("--age and --sex do nothing without --norms. Add that, or drop them.")
        return [b""] * count
    from mrseg.study.flags import read_person, require_age_and_sex  # a plain run is spared these

    scans = read_person([""] * count, years=years, age=age, sex=sex).scans
    require_age_and_sex(scans)
    norms = read_norms(file)
    return [norms_for(facts, norms) for facts in scans]


def is_image(given: object) -> bool:
    """Return whether this is one path or one image in memory, and not a list of them."""
    return isinstance(given, str | os.PathLike) or hasattr(given, "affine")


def brain_mask(
    image: ImageSource,
    *,
    series: int | str | None = None,
    strip: bool | None = None,
    volume: int | None = None,
    max_voxels: int = MAX_VOXELS,
) -> Nifti1Image:
    """Return the brain mask that `segment` would use. Any warnings are issued as Python's.

    Parameters
    ----------
    image, series, strip, volume, max_voxels
        As for `segment`.

    Returns
    -------
    nibabel.Nifti1Image
        On the image's grid, with 1 in the brain and 0 elsewhere.
    """
    if series is not None:
        image = with_series(image, series)
    mask, found = find_mask(image, Settings(strip=strip, volume=volume, max_voxels=max_voxels))
    for text in found:
        warnings.warn(text, stacklevel=2)
    return mask
