"""The way from MNI space to the structures' own, as the finer warp finds it on the template.

The head's coarser model leaves the two over 1 mm apart, which `--mni` would pass on to every scan.
"""

from dataclasses import replace

import numpy as np

from mrseg.atlas.shipped import SHIPPED
from mrseg.pipeline.anatomy import refine_anatomy
from mrseg.pipeline.brain import find_brain
from mrseg.pipeline.fit import fit_model
from mrseg.pipeline.prepare import prepare
from mrseg.pipeline.read import read_scan
from mrseg.settings import Inputs, Settings


def warp_to_template(template_path):
    """From the structures' space. It needs every other map to be in the archive already."""
    grid, settings = SHIPPED.depth(), Settings()
    atlas = replace(SHIPPED, from_mni=lambda: grid.like(np.zeros((3, *grid.shape), np.float32)))
    scan = read_scan(Inputs(template_path), settings)
    prepared = prepare(scan, find_brain(scan, atlas, settings), atlas)
    fit = fit_model(prepared, atlas, settings)
    return refine_anatomy(prepared, fit, atlas, warp=True, structures=False).warp
