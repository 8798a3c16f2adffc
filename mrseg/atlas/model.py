"""What any atlas holds: its maps, and the table of tissues that the model is built from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mrseg.image.lattice import Field

# The maps that follow the tissues' among an atlas's priors: exp(share of ventricle), and the
# prior of lying far from any grey matter.
ZONES = ("ventricles", "no_gm")


@dataclass(frozen=True)
class Tissue:
    """One Gaussian of the tissue model."""

    name: str
    label: str  # the class that it is reported as; classes are numbered as they first appear
    confined: bool = False  # its mixtures need its whole prior, and so cannot stray from it


@dataclass(frozen=True, eq=False)
class Atlas:
    tissues: tuple[Tissue, ...]  # CSF, GM and WM, and any others
    mixtures: tuple[tuple[str, str], ...]  # the pairs of tissues that share voxels
    priors: Callable[[], Field]  # a positive map for each tissue, and then for each of ZONES
    layers: Callable[..., Field]  # maps by name, for registration: gm, wm, lining and depth
