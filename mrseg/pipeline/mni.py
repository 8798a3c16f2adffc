"""The last step, for --mni and --regions: the result, with what its warp adds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from mrseg.doubts import Doubt, sides_are_known
from mrseg.image.boxes import bounding_box
from mrseg.image.lattice import Array, Field, starting_at
from mrseg.io.images.grid import Grid, header_for
from mrseg.io.images.itk import displacement_image
from mrseg.io.parcellation import Parcellation
from mrseg.mni import transforms
from mrseg.mni.carrying import Carried, Carrier
from mrseg.mni.regions import region_volumes
from mrseg.pipeline.images import MAP_STEP
from mrseg.pipeline.read import Origin
from mrseg.record import RegionVolumes
from mrseg.registration.warp import Warp
from mrseg.result import Segmentation

MOST_LOST = 0.01  # of the classes' volume


def to_mni(
    result: Segmentation,
    origin: Origin,
    warp: Warp | None,
    misfit: str | None,
    regions: Parcellation | None,
) -> Segmentation:
    """`misfit` says why there is no warp."""
    if regions:
        result = replace(
            result,
            sources=(*result.sources, *regions.sources),
            warnings=(*result.warnings, *regions.warnings),
            notes=(*result.notes, *regions.notes),
        )
    if warp is None:
        text = f"Nothing was brought into MNI space, because the atlas does not fit: {misfit}."
        return replace(result, warnings=(*result.warnings, Doubt("no_mni_space", text)))

    brain = _Brain(result.mask, origin)
    near = transforms.surroundings(brain.mask)
    forward = transforms.forward(warp)
    inverse = transforms.inverse(forward, brain.grid, near)
    if regions:
        volumes = region_volumes(
            brain.stacked(result.maps.values()), inverse, regions.numbers, len(regions.names)
        )
        result = replace(result, regions=tuple(_rows(regions, result.names, volumes)))
    if result.settings.mni:
        result = replace(
            _with_images(result, brain, Carrier(forward, near)),
            to_mni=displacement_image(transforms.places_of_nodes(forward), "mni"),
            from_mni=displacement_image(transforms.places_of_nodes(inverse), "aligned"),
        )
    if sides_are_known(result.warning_codes):
        return result
    text = "Left and right are not known, so all that rests on MNI space may be mirrored."
    return replace(result, warnings=(*result.warnings, Doubt("mni_sides_unknown", text)))


class _Brain:
    """A result's images, cut to the brain's box."""

    def __init__(self, mask: Nifti1Image, origin: Origin) -> None:
        self._origin = origin
        self.grid = Field(self._view(mask), origin.frame.affine)
        self._box = bounding_box(self.grid.data)
        self.mask = self.grid.cropped(self._box)

    def stacked(self, images: Iterable[Nifti1Image]) -> Field:
        """(layers, i, j, k), with a border of zeros. All else outside the mask is 0 too."""
        views = [self._view(image)[self._box] for image in images]
        layers = np.zeros((len(views), *np.add(self.mask.shape, 2)), np.float32)
        for layer, view in zip(layers, views, strict=True):
            np.copyto(layer[1:-1, 1:-1, 1:-1], view, where=self.mask.data > 0)
        return Field(layers, starting_at(self.mask.affine, (-1, -1, -1)))

    def _view(self, image: Nifti1Image) -> Array:
        frame = self._origin.frame
        return frame.view(np.asarray(image.dataobj).reshape(frame.file_shape))


def _rows(
    regions: Parcellation, classes: tuple[str, ...], volumes: Array
) -> Iterator[RegionVolumes]:
    for (index, name), row in zip(regions.names.items(), volumes.tolist(), strict=True):
        yield RegionVolumes(index=index, name=name, volumes=dict(zip(classes, row, strict=True)))


def _with_images(result: Segmentation, brain: _Brain, carrier: Carrier) -> Segmentation:
    assert result.scan is not None
    resolution, count = result.settings.mni_resolution, len(result.names)
    scans = _images(carrier.scans(brain.stacked(result.corrected or [result.scan]), resolution))
    carried = carrier.maps(brain.stacked(result.maps.values()), resolution)
    for layer in carried.values:
        layer[:] = np.rint(layer / MAP_STEP) * MAP_STEP
    maps = _images(carried)
    kept_ml = float(carried.values[count:].sum(dtype=float)) * resolution**3 / 1000
    return replace(
        result,
        mni_corrected=scans if result.corrected else (),
        mni_uncorrected=() if result.corrected else scans,
        mni_maps=dict(zip(result.names, maps[:count], strict=True)),
        mni_modulated=dict(zip(result.names, maps[count:], strict=True)),
        warnings=(*result.warnings, *_lost(1 - kept_ml / sum(result.volumes.values()))),
    )


def _lost(share: float) -> Iterator[Doubt]:
    if share > MOST_LOST:
        yield Doubt(
            "beyond_template",
            f"{share:.1%} of the mask lies beyond the template's grid, and is missing from the "
            "maps in MNI space. Check that the mask holds only the brain.",
        )


def _images(carried: Carried) -> tuple[Nifti1Image, ...]:
    affine = carried.grid.affine[:, [2, 1, 0, 3]]
    z, y, x = carried.grid.shape
    grid = Grid((x, y, z), affine, header_for(affine, "mni"))
    layers: list[Any] = [_Layer(carried, layer) for layer in range(len(carried.values))]
    return tuple(map(grid.image, layers))


class _Layer:
    """An array proxy for nibabel. Three quarters of the template's grid are zeros, and not kept."""

    is_proxy, ndim, dtype = True, 3, np.dtype(np.float32)

    def __init__(self, carried: Carried, layer: int) -> None:
        self._carried, self._layer, self.shape = carried, layer, carried.grid.shape[::-1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._carried.whole(self._layer).T, dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.__array__()[index]
