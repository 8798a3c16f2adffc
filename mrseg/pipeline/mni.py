"""Step 7, for --mni and --regions, carries a scan's model into MNI space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from mrseg.image.lattice import Field
from mrseg.io.images.deferred import Deferred
from mrseg.io.images.grid import Grid, header_for
from mrseg.io.images.itk import displacement_image
from mrseg.io.parcellation import Parcellation
from mrseg.mni import transforms
from mrseg.mni.resampling import Resampled, Resampler
from mrseg.pipeline.images import MAP_STEP, corrected_channels, rounded
from mrseg.pipeline.model import MniSpace, ScanModel
from mrseg.warning_codes import CodedWarning

MOST_LOST = 0.01  # of the classes' volume


def with_mni_space(
    model: ScanModel, regions: Parcellation | None, announce: Callable[[str], None] = lambda _: None
) -> ScanModel:
    """Return the model with its transform to MNI space and, for --mni, its images there.

    Without --mni or `regions`, it stays as it is. If the atlas does not fit, it gets a warning.
    """
    if not (model.settings.mni or regions):
        return model
    announce("Bringing it into MNI space")
    if model.warp is None:
        misfit = model.prepared.atlas_fit.misfit
        text = f"Nothing was brought into MNI space, because the atlas does not fit: {misfit}."
        return replace(model, mni=MniSpace(regions, warnings=(CodedWarning("no_mni_space", text),)))

    to_template = transforms.to_template(model.warp, model.atlas, model.prepared.origin.grid)
    if not model.settings.mni:
        return replace(model, mni=MniSpace(regions, to_template))
    to_scan, region = transforms.to_scan(to_template), model.prepared.voxels.region
    near = transforms.surroundings(Field(region.whole, region.affine))
    images, kept_ml = _resampled_images(model, Resampler(to_scan, near))
    images["to_mni"] = displacement_image(transforms.places_of_nodes(to_scan), "mni")
    images["from_mni"] = displacement_image(transforms.places_of_nodes(to_template), "aligned")
    lost = 1 - kept_ml / (region.size * region.voxel_ml)
    warning = CodedWarning(
        "beyond_template",
        f"{lost:.1%} of the mask lies beyond the template's grid, and is missing from the "
        "maps in MNI space. Check that the mask holds only the brain.",
    )
    warnings = (warning,) if lost > MOST_LOST else ()
    return replace(model, mni=MniSpace(regions, to_template, images, warnings))


def _resampled_images(model: ScanModel, resampler: Resampler) -> tuple[dict[str, Any], float]:
    """Return the result's images in MNI space by field, and the mL that the modulated maps hold."""
    prepared, tissues, resolution = model.prepared, model.tissues, model.settings.mni_resolution
    region, count = prepared.voxels.region, len(tissues.names)
    channels = [*corrected_channels(prepared, tissues.bias)] or [prepared.channels[0].raw]
    scans = _images(resampler.scans(region.stacked(channels, whole=True), resolution))
    resampled = resampler.maps(region.stacked(rounded(tissues.fractions)), resolution)
    for layer in resampled.values:
        layer[:] = np.rint(layer / MAP_STEP) * MAP_STEP
    maps = _images(resampled)
    images = {
        "mni_uncorrected" if tissues.bias is None else "mni_corrected": scans,
        "mni_thickness": _thickness(model, resampler),
        "mni_maps": dict(zip(tissues.names, maps[:count], strict=True)),
        "mni_modulated": dict(zip(tissues.names, maps[count:], strict=True)),
    }
    return images, float(resampled.values[count:].sum(dtype=float)) * resolution**3 / 1000


def _thickness(model: ScanModel, resampler: Resampler) -> Nifti1Image | None:
    """Return the map of cortical thickness in MNI space, or None if none was measured.

    It is interpolated among the cortex's voxels alone, or the zeros around would thin its edges.
    """
    if not (model.cortex and model.cortex.is_fine and model.ribbon):
        return None
    thickness = model.ribbon.thickness
    layers = model.prepared.voxels.region.stacked([thickness, thickness > 0])
    resampled = resampler.scans(layers, model.settings.mni_resolution)
    sums, weights = resampled.values
    sums *= (weights > 0.5) / np.maximum(weights, 0.5)
    return _images(resampled)[0]


def _images(resampled: Resampled) -> tuple[Nifti1Image, ...]:
    """Return an image on the template's grid for each layer, laid out only when it is read."""
    affine = resampled.grid.affine[:, [2, 1, 0, 3]]
    z, y, x = resampled.grid.shape
    grid = Grid((x, y, z), affine, header_for(affine, "mni"))
    # Three quarters of the template's grid are zeros, which are not kept.
    layers: list[Any] = [
        Deferred(grid.shape, np.float32, partial(resampled.in_file_order, layer))
        for layer in range(len(resampled.values))
    ]
    return tuple(map(grid.image, layers))
