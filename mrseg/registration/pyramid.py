"""This module describes the levels of a registration that runs from coarse to fine."""

from __future__ import annotations

from typing import NamedTuple

from mrseg.image.lattice import Field
from mrseg.registration.elastic import Stiffness


class Level(NamedTuple):
    """A level of the pyramid says how finely one registration sees its images, and when it ends."""

    name: str  # of its stage in the result
    spacing: float  # mm between the voxels that are compared
    blur: float  # the Gaussian's standard deviation, in mm
    tolerance: float  # the gain in a voxel's log-likelihood below which the fit ends
    stiffness: Stiffness | None = None  # None for a rigid or affine fit
    reach: float = 0  # for a head: mm beyond the skull's inner surface, up to which voxels count

    def smoothed(self, image: Field) -> Field:
        """Return the image with the level's blur, on voxels of half its spacing."""
        return image.shrunk(self.spacing / 2).blurred(self.blur)
