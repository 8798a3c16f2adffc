"""The fitted model of one scan. All that a result holds is worked out from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from mrseg.atlas.model import Atlas
from mrseg.pipeline.anatomy import fit_anatomy
from mrseg.pipeline.brain import find_brain
from mrseg.pipeline.channels import align_channels
from mrseg.pipeline.fit import fit_model
from mrseg.pipeline.prepare import Prepared, prepare
from mrseg.pipeline.read import Scan
from mrseg.record import Stage
from mrseg.registration.warp import Warp
from mrseg.settings import Settings
from mrseg.structures.labelling import Structures
from mrseg.tissue.labelled import Labelled
from mrseg.warning_codes import CodedWarning

if TYPE_CHECKING:
    from mrseg.cortex.measure import Cortex


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanModel:
    atlas: Atlas
    settings: Settings
    prepared: Prepared  # the brain's voxels, and the head's model: its warp and the skull's cavity
    tissues: Labelled  # the bias field, the intensities and the partial-volume fractions
    warp: Warp | None = None  # the fine one, if it was asked for and the atlas fits
    structures: Structures | None = None
    cortex: Cortex | None = None
    warnings: tuple[CodedWarning, ...] = ()  # about these three
    stages: dict[str, Stage]

    @property
    def misfit(self) -> str | None:
        """Why the atlas gave no priors, if it was meant to."""
        if self.prepared.warp and self.tissues.atlas_used:
            return None
        return self.prepared.misfit or "the contrast that was given does not match the scan"


def fit_scan(
    scan: Scan,
    atlas: Atlas,
    settings: Settings,
    *,
    start: Warp | None = None,
    fine: bool = False,
    announce: Callable[[str], None] = lambda _: None,
) -> ScanModel:
    """A `start` spares the search for the head. `fine` asks for that warp whatever the settings."""
    announce("Finding the brain")
    brain = find_brain(scan, atlas, settings, start)
    aligned = align_channels(scan, brain.found, atlas)
    if any(
        aligned.maps[role].placed.data is not each.placed.data for role, each in scan.maps.items()
    ):
        brain = find_brain(aligned, atlas, settings, brain.found.warp)
    prepared = prepare(aligned, brain)
    del scan, aligned, brain  # they hold whole images, and the fit needs the memory

    announce("Fitting the model")
    tissues = fit_model(prepared, atlas, settings)
    stages = {**prepared.stages, **tissues.stages}
    model = ScanModel(
        atlas=atlas, settings=settings, prepared=prepared, tissues=tissues, stages=stages
    )
    if model.misfit or not (fine or settings.structures or settings.mni):
        return model

    announce("Fitting the anatomy")
    fitted, structures = fit_anatomy(prepared, tissues, atlas, structures=settings.structures)
    stages, warnings, cortex = stages | fitted.stages, tuple(_of_fluid(fitted.in_fluid)), None
    if structures and settings.cortex:
        from mrseg.pipeline.cortex import fit_cortex  # scipy.spatial takes 0.3 s to import

        announce("Measuring the cortex")
        region, contrast = prepared.voxels.region, tissues.contrasts[0]
        cortex, of_cortex = fit_cortex(region, structures, fitted.warp, atlas, contrast)
        stages, warnings = stages | cortex.stages, warnings + of_cortex
    return replace(
        model,
        warp=fitted.warp,
        structures=structures,
        cortex=cortex,
        warnings=warnings,
        stages=stages,
    )


def _of_fluid(in_fluid: tuple[str, ...]) -> Iterator[CodedWarning]:
    if in_fluid:
        yield CodedWarning(
            "warp_lost_in_fluid",
            f"The atlas's warp has left {', '.join(in_fluid)} lying in fluid, as with very wide "
            "ventricles or a cavity. The structures and MNI maps there are wrong: check the "
            "figure, and leave them out.",
        )
