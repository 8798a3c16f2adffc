"""What any atlas holds: its maps, and the tables that the models are built from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from mrseg.image.lattice import Field


class HeadClass(IntEnum):
    """The classes of the head's model, from the outside in."""

    AIR = 0
    SKULL = 1
    SOFT_TISSUE = 2
    EYES = 3
    CSF = 4
    VENTRICLES = 5
    GM = 6
    WM = 7


INTRACRANIAL = slice(HeadClass.CSF, None)
BRAIN = slice(HeadClass.VENTRICLES, None)

# The classes of the finer warp. The nuclei differ in brightness from both GM and WM.
NUCLEI = ("thalamus", "putamen", "pallidum", "caudate")
BRAIN_CLASSES = ("outside", "ventricles", "GM", "WM", *NUCLEI)

# The maps that follow the tissues' among an atlas's priors: exp(share of ventricle), the prior
# of lying far from any grey matter, and the density of vessels, sinuses, dura and bone.
ZONES = ("ventricles", "no_gm", "meninges")


@dataclass(frozen=True)
class Tissue:
    """One Gaussian of the tissue model."""

    name: str
    label: str  # the class that it is reported as; classes are numbered as they first appear
    confined: bool = False  # its mixtures need its whole prior, and so cannot stray from it


@dataclass(frozen=True)
class Part:
    """A named structure."""

    code: int
    name: str
    color: str
    made_of: tuple[str, ...]  # classes of the tissue model
    looks_like: str = ""  # the one of BRAIN_CLASSES by whose brightness a deep structure is found
    strays: bool = False  # folds and ventricles differ, so it may lie a little beyond its prior


@dataclass(frozen=True, eq=False)
class Atlas:
    """Maps are read when they are first asked for. Their axes run up, forward and right."""

    tissues: tuple[Tissue, ...]  # CSF, GM and WM, and any others
    mixtures: tuple[tuple[str, str], ...]  # the pairs of tissues that share voxels
    log_priors: Callable[[], Field]  # a map for each tissue, and then for each of ZONES
    head: Callable[[], Field]  # a prior for each HeadClass, at 4 mm
    depth: Callable[[], Field]  # mm inside the skull's inner surface, on the same grid
    lesion: Callable[[], Field]  # where white matter lesions are usual
    # The structures stay in the space in which they were averaged: bent to MNI's template, their
    # shapes are a worse prior. Two displacements link the spaces.
    from_mni: Callable[[], Field]  # as the finer warp finds it on the template
    to_mni: Callable[[], Field]  # as it took the head's maps there
    brain: Callable[[], Field]  # a prior for each of BRAIN_CLASSES, at 2 mm
    parts: tuple[Part, ...]
    part: Callable[[int], Field]  # the prior of the structure with this code, in a box of its own
