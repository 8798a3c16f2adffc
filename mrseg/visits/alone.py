"""This module fits each visit alone, and gives its images in the form in which visits compare."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.errors import InputError, OutputError
from mrseg.image.boxes import bounding_box
from mrseg.image.foreground import level
from mrseg.image.lattice import Array, Field, masked_blur
from mrseg.pipeline.describe import describe
from mrseg.pipeline.fit import check_for_lesions
from mrseg.pipeline.model import ScanModel, corrected, fit_scan
from mrseg.pipeline.read import read_scan
from mrseg.record import LESION, Acquisition, Source
from mrseg.registration.warp import Warp
from mrseg.settings import Inputs, Settings
from mrseg.visits.differences import matched
from mrseg.visits.matching import resampled
from mrseg.visits.template import SKULL_MM, VisitImage

REACH_MM = SKULL_MM[1] + 6  # around the brain: the skull, and the fluid before it
BIAS_MM = 6  # the blur that carries the bias field on beyond the brain


@dataclass(frozen=True, kw_only=True, eq=False)
class Alone:
    """This summarises the fit of one visit by itself, while its model waits in a temporary file.

    The summaries of all visits are in memory at once, and only one or two models.
    """

    source: Source
    acquisition: Acquisition
    contrasts: tuple[str, ...]
    names: tuple[str, ...]
    priors: tuple[str, ...]
    warp: Warp | None  # of the atlas
    icv_ml: float | None  # None: it shows no skull
    is_brain: bool
    snr: float | None
    warning_codes: tuple[str, ...]
    atlas: Atlas
    store: IO[bytes]

    @property
    def name(self) -> str:
        """Return the path of the visit's first image for messages, or its stand-in name."""
        return self.source.path or self.source.name

    def model(self) -> ScanModel:
        """Read the visit's whole model back from its temporary file."""
        self.store.seek(0)
        return ScanModel(**pickle.load(self.store), atlas=self.atlas)


def fit_alone(inputs: Inputs, settings: Settings, atlas: Atlas, store: IO[bytes]) -> Alone:
    """Fit one visit's mask and tissues, write the model to `store`, and summarise it.

    Lesions, structures, cortex and MNI space are left to the person's template, so that all visits
    have one prior of shape.
    """
    plain = Settings()
    left = "cortex", "structures", "mni", "mni_resolution", "lesions", "lesion_threshold"
    own = replace(settings, **{name: getattr(plain, name) for name in left})
    model = fit_scan(read_scan(inputs, own), atlas, own)
    if settings.lesions:
        model = _with_room_for_lesions(model)
    result, prepared = describe(model, lean=True), model.prepared
    try:
        pickle.dump({key: part for key, part in vars(model).items() if key != "atlas"}, store, 5)
        store.flush()
    except OSError as error:
        raise OutputError(
            f"Cannot keep the fit of {prepared.origin.name} in a temporary file: {error.strerror}. "
            "Set TMPDIR to a folder with room for about 150 MB a visit."
        ) from error
    return Alone(
        source=result.sources[0],
        acquisition=result.acquisition,
        contrasts=model.tissues.contrasts,
        names=result.names,
        priors=tuple(inputs.priors),
        warp=prepared.atlas_fit.warp,
        icv_ml=result.icv_ml,
        is_brain=prepared.is_brain,
        snr=result.quality.get("snr_wm"),
        warning_codes=result.warning_codes,
        atlas=atlas,
        store=store,
    )


def _with_room_for_lesions(model: ScanModel) -> ScanModel:
    """Return a visit's model with an empty class of lesions, or raise InputError if it cannot."""
    fit, prepared = model.tissues, model.prepared
    try:
        check_for_lesions(fit.contrasts, prepared.atlas_fit.misfit)
    except InputError as error:
        raise InputError(f"Cannot segment {prepared.origin.name}: {error}") from error
    warnings = tuple(each for each in fit.warnings if each.code != "lesion_load")
    return replace(model, tissues=replace(fit.with_empty_class(LESION), warnings=warnings))


def matched_pair(
    before: ScanModel, now: ScanModel, channel: int, then: Array
) -> tuple[Field, Field]:
    """Return one channel of two visits on the later one's grid, alike in gain and contrast.

    The earlier image comes first. `then` holds the (3, n) places of the later visit's voxels in the
    earlier one.
    """
    new, grid = corrected(now, channel), now.prepared.voxels.region.grid
    old = grid.unmasked(resampled(corrected(before, channel), then), np.nan)
    return new.like(matched(old, new)), new


def visit_image(model: ScanModel, channel: int) -> VisitImage:
    """Return one bias-corrected channel of a visit with its mask, for aligning it with others.

    The first channel goes on beyond the mask to the scalp, since the brain's edge needs both its
    sides and the skull gives the scale.
    """
    prepared, region = model.prepared, model.prepared.voxels.region
    if channel:
        return VisitImage(corrected(model, channel), Field(region.whole, region.affine))
    origin, own, cavity = prepared.origin, prepared.channels[0], prepared.cavity
    scan = level(origin.frame.field(origin.first.data))
    seen = scan.foreground if cavity is None else scan.without_specks()
    mask, bias = np.zeros(seen.shape, bool), np.full(seen.shape, np.nan, np.float32)
    mask[region.box] = region.whole
    bias[region.box][region.whole] = 1 if model.tissues.bias is None else model.tissues.bias[0]
    if region.excluded is not None:
        seen[region.box][region.excluded] = False
    box = bounding_box(mask, np.ceil(REACH_MM / region.zooms).astype(int))
    image = scan.scan.cropped(box)
    field = masked_blur(image.like(bias[box]), _smoothed_bias, floor=0).stretched(image.shape)
    values = image.data * np.float32(scan.unit / own.unit) / field
    shown = image.like(np.where(seen[box], values, np.nan))
    return VisitImage(shown, image.like(mask[box].copy()), cavity)


def _smoothed_bias(sums: Field) -> Field:
    """Return a coarse blur with wide tails, which carries a bias field on beyond the brain.

    The field is then smooth throughout, so the mask's edge does not show in the corrected image.
    """
    sums = sums.shrunk(BIAS_MM / 2)
    return sums.like(sums.blurred(BIAS_MM).data + 1e-3 * sums.blurred(3 * BIAS_MM).data + 1e-9)
