"""The anatomy that a person's visits share: their template, its model, and each visit's change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel import Nifti1Image

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.pipeline.describe import describe
from mrseg.pipeline.model import ScanModel, fit_scan
from mrseg.pipeline.read import read_scan
from mrseg.record import LESION, Stage
from mrseg.registration.alignment import nearest_rigid
from mrseg.registration.warp import Warp
from mrseg.result import Segmentation
from mrseg.settings import Inputs, Settings
from mrseg.tissue.contrast import clearest
from mrseg.visits import checks
from mrseg.visits.alone import Alone, corrected, visit_image
from mrseg.visits.boundaries import Borders
from mrseg.visits.matching import mean_of, nearest, resampled
from mrseg.visits.template import (
    LEVELS,
    Pose,
    VisitImage,
    find_poses,
    fit_warps,
    shared_mask,
    skull_scales,
    template_grid,
)
from mrseg.warning_codes import CodedWarning

DARKEST = 1e-3  # of the template's brain, which must not pass for its background


@dataclass(frozen=True, kw_only=True, eq=False)
class Aligned:
    """One visit, as the template sees it."""

    alone: Alone
    warp: Warp  # from the template to the visit
    stages: dict[str, Stage]
    values: Array  # (channels, n), at the template's voxels; NaN where it has none
    scale: float | None  # the scanner's, of volume; None if any visit has no skull


@dataclass(frozen=True, kw_only=True, eq=False)
class Person:
    settings: Settings
    visits: tuple[Aligned, ...]  # in the order of time
    model: ScanModel  # of the template
    template: Segmentation
    lead: int  # the clearest channel, which the warps and the borders follow
    healthy: Array  # (classes, n): the template's fractions, with any lesions as WM
    borders: Borders
    icv_ml: float | None
    warnings: tuple[CodedWarning, ...]  # for every visit

    @property
    def region(self) -> Region:
        return self.model.prepared.voxels.region

    @property
    def drifts(self) -> list[float | None]:
        """In % of volume, since the first visit."""
        first = self.visits[0].scale
        return [100 * (v.scale / first - 1) if v.scale and first else None for v in self.visits]


def fit_person(
    in_time: Sequence[Alone],
    settings: Settings,
    *,
    fine: bool,
    same_person: bool,
    announce: Callable[[str], None],
) -> Person:
    announce("Aligning the visits")
    checks.check_alike(in_time)
    # In an order of their own, so that not even rounding depends on the order in time.
    order = sorted(range(len(in_time)), key=lambda index: in_time[index].source.sha256)
    visits, lead = [in_time[index] for index in order], clearest(in_time[order[0]].contrasts)
    images = [visit_image(visit.model(), lead) for visit in visits]
    poses = find_poses(images, _guesses(visits, images))
    warnings = checks.of_identity(visits, poses, same_person=same_person)
    grid = template_grid(images, poses)
    warps, stages = fit_warps(images, poses, grid)
    coarse = grid.tiling(LEVELS[-1].spacing)
    mask = grid.like(coarse.like(shared_mask(images, warps, coarse)).stretched(grid.shape) > 0.5)
    values = [_warped(*each, mask, lead) for each in zip(visits, images, warps, strict=True)]
    if lead:  # only the first channel shows the skull
        images.clear()
        images = [visit_image(visit.model(), 0) for visit in visits]
    scales = _scales(visits, images, poses, grid)
    del images

    announce("Fitting the person's template")
    inputs = _template(mean_of(values), mask, len(visits[0].contrasts), visits[0].priors)
    own = replace(settings, strip=False, volume=None, posteriors=False, save_bias=False)
    start = visits[0].warp and Warp.linear(np.linalg.solve(poses[0].affine, visits[0].warp.affine))
    model = fit_scan(read_scan(inputs, own), visits[0].atlas, own, start=start, fine=fine)
    checks.check_classes(visits[0], model.tissues.names)
    region, fractions = model.prepared.voxels.region, model.tissues.fractions
    if settings.lesions:
        names, fractions = model.tissues.names, fractions.copy()
        fractions[names.index("WM")] += fractions[names.index(LESION)]
        fractions = fractions[:-1]
    numbers = np.zeros(mask.shape, np.int32)
    numbers[mask.data] = np.arange(values[0].shape[1])
    kept = nearest(mask.like(numbers), Field(region.mask, region.affine).points(region.mask))
    values = [each[: len(visits[0].contrasts), kept] for each in values]
    aligned = {
        index: Aligned(alone=alone, warp=warp, stages=stage, values=each, scale=scale)
        for index, alone, warp, stage, each, scale in zip(
            order, visits, warps, stages, values, scales, strict=True
        )
    }
    cavities = [v.icv_ml / (s or 1) for v, s in zip(visits, scales, strict=True) if v.icv_ml]
    mean = region.field(mean_of([each[lead] for each in values]))
    return Person(
        settings=settings,
        visits=tuple(aligned[index] for index in range(len(visits))),
        model=model,
        template=describe(model, lean=True),
        lead=lead,
        healthy=fractions,
        borders=Borders(mean.like(np.where(region.mask, mean.data, np.nan)), fractions),
        icv_ml=float(np.mean(cavities)) if cavities else None,
        warnings=warnings,
    )


def _guesses(visits: Sequence[Alone], images: Sequence[VisitImage]) -> list[Array]:
    """From the first's mm to each one's: by the atlas's place in both, or else by their centres."""
    coarse = [image.mask.shrunk(LEVELS[0].spacing) for image in images]
    centres = [mask.points() @ mask.data.ravel() / mask.data.sum() for mask in coarse]
    guesses = [np.eye(4) for _ in visits]
    for guess, visit, centre in zip(guesses[1:], visits[1:], centres[1:], strict=True):
        if visit.warp and visits[0].warp:
            guess[:] = nearest_rigid(visit.warp.affine, visits[0].warp.affine)
        else:
            guess[:3, 3] = centre - centres[0]
    return guesses


def _scales(
    visits: Sequence[Alone], images: Sequence[VisitImage], poses: Sequence[Pose], grid: Field
) -> list[float | None]:
    cavities = [visit.cavity for visit in visits if visit.cavity]
    if len(cavities) < len(visits):
        return [None] * len(visits)
    return skull_scales(images, cavities, poses, grid).tolist()


def _warped(visit: Alone, image: VisitImage, warp: Warp, mask: Field, lead: int) -> Array:
    """Its channels and then its priors, at the template's voxels. `image` is the `lead` channel."""
    model, places = visit.model(), warp.places(mask)[:, mask.data]
    voxels = model.prepared.voxels
    channels = [
        resampled(image.image if channel == lead else corrected(model, channel), places)
        for channel in range(len(visit.contrasts))
    ]
    priors = [voxels.region.field(voxels.priors[name]).at(places) for name in visit.priors]
    layers = np.stack([*channels, *priors])
    layers[:, np.isnan(layers[lead])] = np.nan
    return layers


def _template(layers: Array, mask: Field, channels: int, priors: Sequence[str]) -> Inputs:
    images = []
    for layer in layers:
        data = np.zeros(mask.shape, np.float32)
        data[mask.data] = np.nan_to_num(np.maximum(layer, DARKEST))
        images.append(Nifti1Image(data, mask.affine))
    given = dict(zip(priors, images[channels:], strict=True))
    return Inputs(images[0], tuple(images[1:channels]), priors=given)
