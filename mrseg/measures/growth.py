"""One visit's volumes: the template's anatomy, with the warp's Jacobian and the borders' shift."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mrseg.image.lattice import Array, Field
from mrseg.image.region import Region
from mrseg.registration.warp import Warp

SPREAD_MM = 1.0  # how far from a class its border's shift is credited to it
NORMAL_MM = 1.0  # the blur under which the white surface's normals are read
_TRACE = 0.01  # of a class


class Growth:
    """How much of a visit each of the template's voxels stands for, in the template's voxels.

    `fractions` and their `shift` are (classes, n). `scale` is the scanner's, and is taken out.
    `counted` is false where the visit was excluded.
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
        self._region, self._fractions, self._shift = region, fractions, shift
        self._grid, self._warp, self._scale = Field(region.mask, region.affine), warp, scale
        self._jacobian = warp.jacobian().onto(self._grid)[region.mask] * counted / np.float32(scale)
        self._factors: dict[tuple[int, ...], Array] = {}

    @cached_property
    def amounts(self) -> Array:
        """(classes, n), whose sums are the classes' volumes."""
        return (self._fractions + self._shift) * self._jacobian

    def factors(self, classes: Sequence[int]) -> Array:
        """(n,), for the fractions of any structure that is made of these classes.

        A border's shift reaches voxels that hold none of the class, so it is shared out among
        those nearby that do, and none of it is lost.
        """
        if (key := tuple(classes)) not in self._factors:
            fraction, shift = (
                maps[list(key)].sum(axis=0) for maps in (self._fractions, self._shift)
            )
            rate = self._blurred(shift / (self._blurred(fraction) + _TRACE))
            self._factors[key] = self._jacobian * (1 + rate)
        return self._factors[key]

    def areas(self, white: int) -> tuple[Array, Array]:
        """(n,) each: this class's surface in each voxel, and its factor in the visit."""
        region, moves = self._region, self._warp.displacement
        normals = region.field(self._fractions[white]).blurred(NORMAL_MM).gradient()[:, region.mask]
        areas = np.linalg.norm(normals, axis=0)
        normals /= areas + 1e-6
        # The stretch along the normal, to first order. The pose's turn is no stretch.
        turned = np.tensordot(self._warp.affine[:3, :3].astype(np.float32), moves.data, 1)
        along = np.linalg.norm(
            np.linalg.inv(self._warp.affine[:3, :3]).astype(np.float32) @ normals, axis=0
        )
        for normal, component in zip(normals, turned, strict=True):
            slopes = moves.like(moves.like(component).gradient()).onto(self._grid)[:, region.mask]
            along += normal * np.einsum("an,an->n", slopes, normals)
        return areas, self._jacobian * np.float32(np.cbrt(self._scale)) / np.maximum(along, 0.1)

    def _blurred(self, values: Array) -> Array:
        return self._region.field(values).blurred(SPREAD_MM).data[self._region.mask]
