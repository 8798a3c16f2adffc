"""Each visit fitted alone, and its images in the form in which visits are compared."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.errors import OutputError
from mrseg.image.boxes import bounding_box
from mrseg.image.foreground import level
from mrseg.image.lattice import Array, Field
from mrseg.pipeline.describe import describe
from mrseg.pipeline.model import ScanModel, fit_scan
from mrseg.pipeline.read import read_scan
from mrseg.record import Acquisition, Source
from mrseg.registration.warp import Warp
from mrseg.settings import Inputs, Settings
from mrseg.visits.lesion_change import matched
from mrseg.visits.matching import resampled
from mrseg.visits.template import SKULL_MM, VisitImage

REACH_MM = SKULL_MM[1] + 6  # around the brain: the skull, and the fluid before it
BIAS_MM = 6  # the blur that carries the bias field on beyond the brain


@dataclass(frozen=True, kw_only=True, eq=False)
class Alone:
    """What is wanted of all visits at once. The rest of each model waits in a nameless file."""

    source: Source
    acquisition: Acquisition
    contrasts: tuple[str, ...]
    names: tuple[str, ...]
    priors: tuple[str, ...]
    warp: Warp | None  # of the atlas
    cavity: Field | None
    icv_ml: float | None
    snr: float | None
    warning_codes: tuple[str, ...]
    atlas: Atlas
    store: IO[bytes]

    @property
    def name(self) -> str:
        return self.source.path or self.source.name

    def model(self) -> ScanModel:
        self.store.seek(0)
        return ScanModel(**pickle.load(self.store), atlas=self.atlas)


def fit_alone(inputs: Inputs, settings: Settings, atlas: Atlas, store: IO[bytes]) -> Alone:
    settings = replace(settings, cortex=False, structures=False, mni=False, mni_resolution=1)
    model = fit_scan(read_scan(inputs, settings), atlas, settings)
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
        warp=prepared.warp,
        cavity=prepared.cavity.mask if prepared.cavity else None,
        icv_ml=result.icv_ml,
        snr=result.quality.get("snr_wm"),
        warning_codes=result.warning_codes,
        atlas=atlas,
        store=store,
    )


def corrected(model: ScanModel, channel: int) -> Field:
    """In the model's unit, on the brain's box. NaN where it has no value, or is excluded."""
    voxels, bias = model.prepared.voxels, model.tissues.bias
    region, values = voxels.region, voxels.values[channel]
    box = np.full(region.shape, np.nan, np.float32)
    box[region.mask] = values if bias is None else values / region.kept(bias[channel])
    return Field(box, region.affine)


def matched_pair(
    before: ScanModel, now: ScanModel, channel: int, then: Array
) -> tuple[Field, Field]:
    """Both on the later one's grid. `then` are its voxels' places in the earlier one."""
    new = corrected(now, channel)
    old = np.full(new.shape, np.nan, np.float32)
    old[now.prepared.voxels.region.mask] = resampled(corrected(before, channel), then)
    return new.like(matched(new.like(old), new)), new


def visit_image(model: ScanModel, channel: int) -> VisitImage:
    """The first channel goes on beyond the mask, since the brain's edge needs both its sides."""
    prepared, region = model.prepared, model.prepared.voxels.region
    if channel:
        return VisitImage(corrected(model, channel), Field(region.whole, region.affine))
    origin, own = prepared.origin, prepared.channels[0]
    scan = level(origin.frame.field(origin.first.data))
    seen = scan.foreground if prepared.cavity is None else scan.without_specks()
    mask, bias = np.zeros(seen.shape, bool), np.full(seen.shape, np.nan, np.float32)
    mask[region.box] = region.whole
    bias[region.box][region.whole] = 1 if model.tissues.bias is None else model.tissues.bias[0]
    if region.excluded is not None:
        seen[region.box][region.excluded] = False
    box = tuple(
        slice(max(axis.start - reach, 0), axis.stop + reach)
        for axis, reach in zip(
            bounding_box(mask), np.ceil(REACH_MM / region.zooms).astype(int), strict=True
        )
    )
    image = scan.scan.cropped(box)
    values = image.data * np.float32(scan.unit / own.unit) / _continued(image.like(bias[box]))
    return VisitImage(image.like(np.where(seen[box], values, np.nan)), image.like(mask[box].copy()))


def _continued(bias: Field) -> Array:
    """Smooth throughout, so that the mask's edge does not show in the corrected image."""
    seen = np.isfinite(bias.data)
    both = bias.like(np.stack([np.where(seen, bias.data, 0), seen])).shrunk(BIAS_MM / 2)
    total, weight = both.blurred(BIAS_MM).data + 1e-3 * both.blurred(3 * BIAS_MM).data + 1e-9
    return both.like(total / weight).stretched(bias.shape)
