"""This module builds the template of a person's visits, and fits the model to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel import Nifti1Image

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.pipeline.model import ScanModel, corrected, fit_scan
from mrseg.pipeline.read import read_scan
from mrseg.record import LESION, Stage
from mrseg.registration.alignment import nearest_rigid
from mrseg.registration.warp import Warp
from mrseg.settings import Inputs, Settings
from mrseg.tissue.contrast import clearest
from mrseg.visits import checks, template
from mrseg.visits.alone import Alone, visit_image
from mrseg.visits.boundaries import Borders
from mrseg.visits.distortion import find_distortions
from mrseg.visits.matching import mean_of, resampled
from mrseg.visits.template import LEVELS, VisitImage
from mrseg.warning_codes import CodedWarning

DARKEST = 1e-3  # of the template's brain, which must not pass for its background


@dataclass(frozen=True, eq=False)
class Aligned:
    """This holds one visit as it lies in the person's template: its warp, values and scale."""

    alone: Alone
    warp: Warp  # from the template to the visit
    stages: dict[str, Stage]  # of its pose, that warp, its scale and its distortion
    values: Array  # (channels, n), at the template's voxels; NaN where it has none
    scale: float | None  # the scanner's, of volume; None if any visit has no skull
    undistorted: Warp  # the warp less the scanner's distortion, but with that scale


@dataclass(frozen=True, kw_only=True, eq=False)
class Person:
    """This holds what a person's visits share: the model of their template, and each one's warp."""

    settings: Settings
    visits: tuple[Aligned, ...]  # in the order of time
    model: ScanModel  # of the template
    lead: int  # the clearest channel, which the warps and the borders follow
    healthy: Array  # (classes, n): the template's fractions, with any lesions as WM
    borders: Borders
    warnings: tuple[CodedWarning, ...]  # for every visit

    @property
    def region(self) -> Region:
        """Return the template's labelled voxels."""
        return self.model.prepared.voxels.region


def fit_person(
    in_time: Sequence[Alone],
    settings: Settings,
    *,
    fine: bool,
    same_person: bool,
    announce: Callable[[str], None],
) -> Person:
    """Align a person's visits, average them into a template, and fit the model to that.

    `fine` asks for the atlas's fine warp whatever the settings. Raises InputError if the visits
    differ in their contrasts, or seem to be of different people without `same_person`.
    """
    announce("Aligning the visits")
    checks.check_alike(in_time)
    # In an order of their own, so that not even rounding depends on the order in time.
    order = sorted(range(len(in_time)), key=lambda index: in_time[index].source.sha256)
    visits, lead = [in_time[index] for index in order], clearest(in_time[order[0]].contrasts)
    images = [visit_image(visit.model(), lead) for visit in visits]
    poses = template.find_poses(images, _guesses(visits, images))
    warnings = checks.of_identity(visits, poses, same_person=same_person)
    grid = template.template_grid(images, poses)
    in_skull = any(visit.icv_ml for visit in visits)
    warps, of_warps = template.fit_warps(images, poses, grid, in_skull=in_skull)
    coarse = grid.tiling(LEVELS[-1].spacing)
    mask = grid.like(template.shared_mask(images, warps, coarse).stretched(grid.shape) > 0.5)
    values = [_warped(*each, mask, lead) for each in zip(visits, images, warps, strict=True)]
    if lead:  # only the first channel shows the skull
        images.clear()
        images = [visit_image(visit.model(), 0) for visit in visits]
    scales, undistorted, of_skulls = zip(*find_distortions(images, warps, mask), strict=True)
    del images

    announce("Fitting the person's template")
    inputs = _template(mean_of(values), mask, len(visits[0].contrasts), visits[0].priors)
    own = replace(settings, strip=False, volume=None, posteriors=False, save_bias=False)
    start = visits[0].warp and Warp.linear(np.linalg.solve(poses[0].affine, visits[0].warp.affine))
    atlas, is_brain = visits[0].atlas, visits[0].is_brain
    model = fit_scan(read_scan(inputs, own), atlas, own, start=start, fine=fine, is_brain=is_brain)
    checks.check_classes(visits[0], model.tissues.names)
    region, fractions = model.prepared.voxels.region, model.tissues.fractions
    if settings.lesions:
        names, fractions = model.tissues.names, fractions.copy()
        fractions[names.index("WM")] += fractions[names.index(LESION)]
        fractions = fractions[:-1]
    numbers = mask.unmasked(np.arange(values[0].shape[1], dtype=np.int32))
    kept = numbers.nearest_or_zero(region.grid.points(region.mask))
    values = [each[: len(visits[0].contrasts), kept] for each in values]
    stages = [pose.stages | a | b for pose, a, b in zip(poses, of_warps, of_skulls, strict=True)]
    aligned = list(map(Aligned, visits, warps, stages, values, scales, undistorted))
    mean = region.grid.unmasked(mean_of([each[lead] for each in values]), np.nan)
    return Person(
        settings=settings,
        visits=tuple(aligned[order.index(index)] for index in range(len(visits))),
        model=model,
        lead=lead,
        healthy=fractions,
        borders=Borders(mean, fractions, in_skull=in_skull),
        warnings=warnings,
    )


def _guesses(visits: Sequence[Alone], images: Sequence[VisitImage]) -> list[Array]:
    """Return a first guess at the 4x4 move from the first visit's mm to each visit's.

    It comes from the atlas's place in both, or else from the centres of their masks.
    """
    coarse = [image.mask.shrunk(LEVELS[0].spacing) for image in images]
    centres = [mask.points() @ mask.data.ravel() / mask.data.sum() for mask in coarse]
    guesses = [np.eye(4) for _ in visits]
    for guess, visit, centre in zip(guesses[1:], visits[1:], centres[1:], strict=True):
        if visit.warp and visits[0].warp:
            guess[:] = nearest_rigid(visit.warp.affine, visits[0].warp.affine)
        else:
            guess[:3, 3] = centre - centres[0]
    return guesses


def _warped(visit: Alone, image: VisitImage, warp: Warp, mask: Field, lead: int) -> Array:
    """Return a visit's channels and then its priors at the voxels of the template's `mask`.

    `image` is its `lead` channel. All are NaN where that has no value.
    """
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
    """Return the template as the inputs of a scan, from its `layers` of values in the `mask`.

    The first layers are its channels, and the rest are the priors with these names.
    """
    boxes = mask.unmasked(np.nan_to_num(np.maximum(layers, DARKEST)))
    images = [Nifti1Image(data, mask.affine) for data in boxes.data]
    given = dict(zip(priors, images[channels:], strict=True))
    return Inputs(images[0], tuple(images[1:channels]), priors=given)
