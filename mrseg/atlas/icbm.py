"""The ICBM152 2009a atlas that the package ships (built by scripts/build_data.py)."""

from __future__ import annotations

from functools import cache
from importlib.resources import files

import numpy as np
from isal import igzip
from nibabel import Nifti1Image

from mrseg.atlas.model import Atlas, Tissue
from mrseg.image.lattice import Field

# Two tissue maps, three zones where anatomy overrules them, and the depth below the brain's
# surface (negative outside it).
LAYERS = ("gm", "wm", "nuclei", "brainstem", "ventricles", "lining", "depth")
DEPTH_STEPS_PER_MM = 4

ANYWHERE = 0.02  # the prior of CSF and WM where the atlas has none: the warp is not exact
HARDLY = 0.002  # that of grey matter far from any in the atlas
GM_REACH_MM = 3.0  # folds differ between brains, so cortex may lie this far from the atlas's
STRAY_GM = 0.1  # of the GM within that reach is added to a voxel's prior
SOME_GM = 0.15  # with this share of GM within reach, a voxel is no longer far from GM
BRAINSTEM_TRACTS = 0.8  # of the brainstem's GM in the maps is WM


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


def _priors() -> Field:
    """ICBM's maps were classified by intensity. These are corrected by anatomy."""
    source = layers("gm", "wm", "nuclei", "brainstem", "ventricles", "lining")
    gm, wm, nuclei, brainstem, ventricles, lining = source.data
    csf = np.clip(1 - gm - wm, 0, 1)
    deep, gm, wm = nuclei * (gm + wm), gm * (1 - nuclei), wm * (1 - nuclei)
    tracts, rim = (
        BRAINSTEM_TRACTS * gm * brainstem,
        gm * (1 - BRAINSTEM_TRACTS * brainstem) * lining,
    )
    csf, gm, wm = csf + rim / 2, gm - tracts - rim, wm + tracts + rim / 2
    nearby = source.like(gm).blurred(GM_REACH_MM).data
    no_gm = np.maximum(lining, np.clip(1 - nearby / SOME_GM, 0, 1) * wm)
    gm = gm + STRAY_GM * nearby * (1 - lining)
    maps = csf + ANYWHERE, gm + HARDLY, wm + ANYWHERE, deep + HARDLY / 2
    return source.like(np.stack([*maps, np.exp(ventricles), no_gm + ANYWHERE]))


ICBM152 = Atlas(
    tissues=(
        Tissue("CSF", "CSF"),
        Tissue("GM", "GM"),
        Tissue("WM", "WM"),
        Tissue("nuclei", "GM", confined=True),  # deep grey matter has a brightness of its own
    ),
    mixtures=(("CSF", "GM"), ("GM", "WM"), ("nuclei", "WM"), ("CSF", "nuclei"), ("CSF", "WM")),
    priors=_priors,
    layers=layers,
)
