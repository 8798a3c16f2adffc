"""This module says how much of a visit each voxel of the person's template stands for."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mrseg.image.lattice import Array
from mrseg.image.region import Region
from mrseg.registration.warp import Warp

SPREAD_MM = 1.0  # how far from a class its border's shift is credited to it
_TRACE = 0.01  # of a class


class Growth:
    """This holds how much of one visit each of the template's voxels stands for, in voxels.

    That is the warp's Jacobian, with the shift of the tissues' borders, and without the scanner's
    scale.
    """

    def __init__(
        self,
        region: Region,
        fractions: Array,
        shift: Array,
        warp: Warp,
        scale: float,
        counted: Array,
    ) -> None:
        """Set it up from the template's (classes, n) `fractions` and the visit's `shift` of them.

        `warp` leads to the visit, and `scale` is the scanner's factor of volume. `counted` is false
        where the visit was excluded.
        """
        self.region, self.fractions, self._shift = region, fractions, shift
        self.scale = scale
        self._jacobian = (
            warp.jacobian().onto(region.grid)[region.mask] * counted / np.float32(scale)
        )
        self._factors: dict[tuple[int, ...], Array] = {}

    @cached_property
    def amounts(self) -> Array:
        """Return the visit's (classes, n) amount of each class, whose sums are its volumes."""
        return (self.fractions + self._shift) * self._jacobian

    def factors(self, classes: Sequence[int]) -> Array:
        """Return the (n,) factors from template to visit, for a structure made of these classes.

        A border's shift reaches voxels that hold none of the class, so it is shared out among those
        nearby that do, and none of it is lost.
        """
        if (key := tuple(classes)) not in self._factors:
            fraction, shift = (
                maps[list(key)].sum(axis=0) for maps in (self.fractions, self._shift)
            )
            rate = self._blurred(shift / (self._blurred(fraction) + _TRACE))
            self._factors[key] = self._jacobian * (1 + rate)
        return self._factors[key]

    def _blurred(self, values: Array) -> Array:
        """Return (n,) values at the template's voxels, blurred by SPREAD_MM."""
        return self.region.field(values).blurred(SPREAD_MM).data[self.region.mask]
