"""This module fits the model of one scan, from which all that a result holds is worked out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.image.lattice import Array, Field
from mrseg.io.parcellation import Parcellation
from mrseg.measures.parcels import Cortex
from mrseg.measures.visit import VisitInSeries
from mrseg.pipeline.anatomy import fit_anatomy
from mrseg.pipeline.brain import find_brain
from mrseg.pipeline.channels import align_channels
from mrseg.pipeline.fit import fit_model
from mrseg.pipeline.images import most_likely
from mrseg.pipeline.prepare import Prepared, prepare
from mrseg.pipeline.read import Scan
from mrseg.record import HYPOINTENSITIES, LESION, Stage
from mrseg.registration.warp import Warp
from mrseg.settings import Settings
from mrseg.structures.labelling import Structures
from mrseg.tissue.contrast import SUFFIXES
from mrseg.tissue.labelled import Labelled
from mrseg.warning_codes import CodedWarning

if TYPE_CHECKING:
    from mrseg.cortex.ribbon import Ribbon


@dataclass(frozen=True, eq=False)
class VisitModel:
    """This holds what the model of a visit has beyond that of a single scan.

    Each array has a value for each of the visit's labelled voxels.
    """

    in_series: VisitInSeries
    in_template: Array  # the number of the template's voxel there, from 1; 0 beyond its mask
    previous: tuple[Array, ...] = ()  # each channel of the visit before, aligned with this one
    changes: dict[str, Array] = field(default_factory=dict)  # since then, by `Record`'s field


@dataclass(frozen=True, eq=False)
class MniSpace:
    """This holds a scan's way to MNI space, and what was asked for there."""

    regions: Parcellation | None = None
    warp: Warp | None = None  # to the template, if it was asked for and the atlas fits
    images: dict[str, Any] = field(default_factory=dict)  # by their field in a `Record`
    warnings: tuple[CodedWarning, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanModel:
    """This holds all that was fitted to one scan, ready to be measured and put into images.

    A visit's `structures` lie in the voxels of the person's template.
    """

    atlas: Atlas
    settings: Settings
    prepared: Prepared  # the brain's voxels, and the head's model: its warp and the skull's cavity
    tissues: Labelled  # the bias field, the intensities and the partial-volume fractions
    warp: Warp | None = None  # the fine one, if it was asked for and the atlas fits
    structures: Structures | None = None
    cortex: Cortex | None = None
    mni: MniSpace = field(default_factory=MniSpace)
    visit: VisitModel | None = None
    warnings: tuple[CodedWarning, ...] = ()  # beside those of `prepared`, `tissues` and `mni`
    stages: dict[str, Stage]

    def in_own_voxels(self, values: Array) -> Array:
        """Return a map of `structures` with one value for each labelled voxel."""
        return np.insert(values, 0, 0)[self.visit.in_template] if self.visit else values

    @cached_property
    def structure_labels(self) -> Array:
        """Return each labelled voxel's structure, before the surfaces redraw the cortex."""
        assert self.structures
        if LESION not in self.tissues.names:
            return self.in_own_voxels(self.structures.labels)
        labels = self.in_own_voxels(self.structures.beneath).copy()  # a visit has its own lesions
        is_lesion = most_likely(self.tissues.posteriors) == self.tissues.names.index(LESION) + 1
        labels[is_lesion] = HYPOINTENSITIES
        return labels

    @cached_property
    def ribbon(self) -> Ribbon | None:
        """Return each labelled voxel's structure, parcel and thickness, if there are surfaces."""
        if not (self.cortex and self.cortex.surfaces):
            return None
        from mrseg.cortex.ribbon import Ribbon, ribbon_of

        region, (surfaces, is_fine, _) = self.prepared.voxels.region, self.cortex
        boxes = ribbon_of(
            surfaces, region.field(self.structure_labels), region.mask, redraw=is_fine
        )
        return Ribbon(*(box[region.mask] for box in boxes))


def corrected(model: ScanModel, channel: int) -> Field:
    """Return one channel without its bias field, in the model's unit, on the brain's box.

    It is NaN outside the mask, where the channel has no value, and where voxels were excluded.
    """
    voxels, bias = model.prepared.voxels, model.tissues.bias
    region, values = voxels.region, voxels.values[channel]
    values = values if bias is None else values / region.kept(bias[channel])
    return region.grid.unmasked(values, np.nan)


def fit_scan(
    scan: Scan,
    atlas: Atlas,
    settings: Settings,
    *,
    start: Warp | None = None,
    fine: bool = False,
    is_brain: bool | None = None,
    announce: Callable[[str], None] = lambda _: None,
) -> ScanModel:
    """Find the brain in a scan, and fit its tissues and any structures and cortex asked for.

    A `start` says where the atlas lies, and spares the search for the head. `fine` asks for the
    fine warp whatever the settings, and `is_brain` overrules what the volume looks like.
    `announce` is told of each step as it begins.
    """
    announce("Finding the brain")
    scan, brain = find_brain(scan, atlas, settings, start, is_brain)
    scan = align_channels(scan, brain.found, atlas)
    if any(each.moved for each in scan.maps.values()):
        scan, brain = find_brain(scan, atlas, settings, brain.found.atlas_fit.warp, brain.is_brain)
    prepared = prepare(scan, brain)
    del scan, brain  # they hold whole images, and the fit needs the memory

    announce("Fitting the model")
    tissues, shapes = fit_model(prepared, atlas, settings)
    stages = {**prepared.stages, **tissues.stages}
    model = ScanModel(
        atlas=atlas, settings=settings, prepared=prepared, tissues=tissues, stages=stages
    )
    misfit = prepared.atlas_fit.misfit
    if misfit and settings.structures:
        text = f"No structures were named, because the atlas does not fit: {misfit}."
        return replace(model, warnings=(CodedWarning("no_structures", text),))
    if misfit or not (fine or settings.structures or settings.mni):
        return model

    announce("Fitting the anatomy")
    shapes = shapes if settings.structures else None
    fitted, structures, warnings = fit_anatomy(prepared, tissues, atlas, shapes)
    del shapes
    stages, cortex = stages | fitted.stages, None
    if structures and settings.cortex:
        from mrseg.pipeline.cortex import brain_of, fit_cortex

        announce("Fitting the cortical surfaces")
        maps, contrast = brain_of(prepared.voxels.region, structures, tissues), tissues.contrasts[0]
        guides = dict.fromkeys(("left", "right"), fitted.warp.to_atlas)
        cortex, of_cortex = fit_cortex(maps, guides, atlas, SUFFIXES[contrast])
        warnings += of_cortex
    return replace(
        model,
        warp=fitted.warp,
        structures=structures,
        cortex=cortex,
        warnings=warnings,
        stages=stages,
    )
