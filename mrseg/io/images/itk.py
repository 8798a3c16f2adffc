"""ITK's form of a displacement field, which ANTs and nitransforms read."""

from __future__ import annotations

import numpy as np
from nibabel import Nifti1Image

from mrseg.image.lattice import Field
from mrseg.io.images.grid import Grid, header_for

STEP = 2.0**-7  # mm; rounded displacements compress to half the size
_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)


def displacement_image(places: Field, space: str) -> Nifti1Image:
    """From the (3, i, j, k) places that a grid's points go to. `space` is NIfTI's name for its own.

    ITK wants vectors along the fifth axis, with x to the left and y to the back.
    """
    moves = places.data - places.points().reshape(places.data.shape)
    vectors = np.rint(moves.T * _RAS_TO_LPS / STEP) * np.float32(STEP)
    affine = places.affine[:, [2, 1, 0, 3]]
    x, y, z = vectors.shape[:3]
    image = Grid((x, y, z), affine, header_for(affine, space)).image(vectors[:, :, :, None])
    image.header.set_intent("vector")
    return image
