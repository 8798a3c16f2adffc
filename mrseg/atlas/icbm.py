"""The ICBM152 2009a atlas that the package ships (built by scripts/build_data.py)."""

from __future__ import annotations

from functools import cache
from importlib.resources import files

import numpy as np
from isal import igzip
from nibabel import Nifti1Image

from mrseg.image.lattice import Field

# Two tissue maps, three zones where anatomy overrules them, and the depth below the brain's
# surface (negative outside it).
LAYERS = ("gm", "wm", "nuclei", "brainstem", "ventricles", "lining", "depth")
DEPTH_STEPS_PER_MM = 4


def layers(*names: str) -> Field:
    """The named layers at 2 mm: shares from 0 to 1, and the depth in mm."""
    stored = _stored()
    data = stored.data[[LAYERS.index(name) for name in names]].astype(np.float32)
    for name, layer in zip(names, data, strict=True):
        if name == "depth":
            layer -= 128
        layer /= DEPTH_STEPS_PER_MM if name == "depth" else 255
    return stored.like(data)


@cache
def _stored() -> Field:
    packed = (files("mrseg") / "data" / "icbm152_2009a_atlas.nii.gz").read_bytes()
    image = Nifti1Image.from_bytes(igzip.decompress(packed))
    return Field(np.asarray(image.dataobj).T, image.affine[:, [2, 1, 0, 3]])
