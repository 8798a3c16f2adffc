"""The whole job on one page. Each step takes frozen values, and returns the next."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from mrseg.atlas.model import Atlas
from mrseg.atlas.shipped import SHIPPED
from mrseg.em import ConvergenceWarning
from mrseg.head.fit import prepare_atlas
from mrseg.pipeline.anatomy import refine_anatomy
from mrseg.pipeline.brain import find_brain
from mrseg.pipeline.describe import describe
from mrseg.pipeline.fit import fit_model
from mrseg.pipeline.images import Canvas
from mrseg.pipeline.prepare import prepare
from mrseg.pipeline.read import read_regions, read_scan
from mrseg.result import Segmentation
from mrseg.settings import ImageSource, Inputs, Settings
from mrseg.threads import ahead, using_threads

if TYPE_CHECKING:
    from nibabel import Nifti1Image


def run(
    inputs: Inputs,
    settings: Settings,
    *,
    atlas: Atlas = SHIPPED,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
    lean: bool = False,
) -> Segmentation:
    """A `lean` result holds its maps' voxels alone, which suits one that is only to be saved."""
    announce = progress or (lambda _: None)
    inputs.check_against(settings)
    with using_threads(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the result carries its own
        announce("Reading")
        ahead(lambda: prepare_atlas(atlas))  # both are cached, and so need not be waited for
        ahead(atlas.log_priors)
        scan = read_scan(inputs, settings)
        regions = read_regions(inputs, settings, atlas)

        announce("Finding the brain")
        brain = find_brain(scan, atlas, settings)
        prepared = prepare(scan, brain, atlas)
        del scan, brain  # they hold whole images, and the fit needs the memory

        announce("Fitting the model")
        fit = fit_model(prepared, atlas, settings)
        in_mni = bool(settings.mni or regions)
        anatomy = refine_anatomy(prepared, fit, atlas, warp=in_mni, structures=settings.structures)
        result = describe(prepared, fit, anatomy, settings, lean=lean)

        if in_mni:
            from mrseg.pipeline.mni import to_mni

            announce("Bringing it into MNI space")
            origin = prepared.origin
            del prepared, fit
            result = to_mni(result, origin, anatomy.warp, anatomy.misfit, regions)
        return result


def find_mask(
    image: ImageSource, settings: Settings, *, atlas: Atlas = SHIPPED
) -> tuple[Nifti1Image, list[str]]:
    """The first two steps alone: the brain mask, and the warnings about it."""
    with using_threads(1):
        scan = read_scan(Inputs(image), settings)
        brain = find_brain(scan, atlas, settings)
    doubts = [*scan.warnings, *brain.warnings, *brain.found.warnings]
    return Canvas(scan.origin, brain.region).mask(), doubts
