"""The maps for named structures, the finer warp and lesions."""

import numpy as np
import to_mni as mni
from to_mni import GRID, total

from mrseg.image.boxes import bounding_box
from mrseg.image.lattice import Field

# The choroid plexus counts with its ventricle.
INCLUDES = {4: [31], 43: [63]}
BRAIN_BOX = np.s_[2:88, 8:112, 10:94]  # at 2 mm; every side is even


def structure(maps, code):
    prior = total(maps, [code], INCLUDES.get(code, []))
    return GRID.like(prior).cropped(bounding_box(prior > 0.004, 1))


def brain_classes(maps):
    """In the order of BRAIN_CLASSES."""
    groups = (
        (mni.AIR, mni.SKULL, mni.SOFT_TISSUE, mni.EYES, mni.OUTER_CSF),
        (mni.VENTRICLES,),
        (mni.CORTEX, mni.LIMBIC),
        (mni.TRACTS, mni.BRAINSTEM, mni.DIENCEPHALON),
        (mni.THALAMUS,),
        (mni.PUTAMEN,),
        (mni.PALLIDUM,),
        (mni.CAUDATE,),
    )
    layers = [GRID.like(total(maps, *group)).shrunk(2).cropped(BRAIN_BOX) for group in groups]
    return Field(np.stack([layer.data for layer in layers]), layers[0].affine)


def lesion_prior(maps):
    return GRID.like(maps["lesion"]).shrunk(2).cropped(BRAIN_BOX)
