"""The grids of the template. As in every Field, their axes run up, forward and right."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrseg.image.lattice import Array, Field

# By voxel size, the shape and the first voxel's place along x, y and z, as TemplateFlow has them.
_GRIDS = {
    1: ((193, 229, 193), (-96.0, -132.0, -78.0)),
    2: ((97, 115, 97), (-96.5, -132.5, -78.5)),
}


def template_grid(resolution: int) -> Field:
    return upright_grid(*_GRIDS[resolution], resolution)


def upright_grid(shape: Sequence[int], origin: Sequence[float] | Array, spacing: float) -> Field:
    """A grid without values along the world's axes. `shape` and `origin` are along x, y and z."""
    affine = np.eye(4)
    affine[:3] = np.column_stack([spacing * np.eye(3)[::-1], origin])
    return Field(np.broadcast_to(np.float32(0), tuple(shape[::-1])), affine)
