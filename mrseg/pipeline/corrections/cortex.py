"""This module fits a stored result's surfaces again, after its tissues were edited by hand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from nibabel import Nifti1Image

from mrseg.atlas.shipped import SHIPPED
from mrseg.cortex.hemisphere import Brain
from mrseg.cortex.ribbon import ribbon_of
from mrseg.image.boxes import bounding_box
from mrseg.image.lattice import Array
from mrseg.image.orientation import Orientation
from mrseg.io.images.geometry import grid_of
from mrseg.io.images.grid import voxels_of
from mrseg.measures.edits import abnormal_as_white, from_nearest
from mrseg.measures.parcels import cortex_tables
from mrseg.pipeline.cortex import fit_cortex
from mrseg.qa.measures import DEFECTS
from mrseg.record import LESION, Record

RENEWED = "no_surfaces", "unsound_surfaces", "cortex_cut", "implausible_thickness"  # warnings


def with_new_surfaces(edited: Record, before: Record) -> Record:
    """Return the `edited` result with surfaces that fit its tissues, and all that they give.

    Its structures must have followed the edit already. `before` is the result without the edit.
    """
    grid = grid_of(edited.labels)
    frame = Orientation(grid.shape, grid.affine)
    inside = frame.view((voxels_of(edited.labels) != 0) | (voxels_of(edited.mask) != 0))
    box = bounding_box(inside)

    def boxed(image: Nifti1Image | None) -> Array:
        """Return an image's voxels around the brain, in the order in which they were fitted."""
        assert image is not None
        return np.ascontiguousarray(frame.view(voxels_of(image))[box])

    def image(values: Array) -> Nifti1Image:
        """Return values in that box as an image on the result's grid."""
        array, view = frame.blank(values.dtype.type)
        view[box] = values
        return grid.image(array)

    structures = frame.field(voxels_of(edited.labels)).cropped(box).like(boxed(edited.structures))
    painted = boxed(edited.labels) != boxed(before.labels)
    white = sum(boxed(edited.maps[name]) for name in ("WM", LESION) if name in edited.maps)
    grey = boxed(edited.maps["GM"])
    codes = abnormal_as_white(structures.data)  # and painted tissue must belong to some side
    named = structures.like(from_nearest(codes, codes != 0, painted & (grey + white > 0)))
    left_out = inside[box] & (boxed(before.labels) == 0) & ~painted
    brain = Brain(named, inside[box], left_out, grey, np.asarray(white))
    cortex, warnings = fit_cortex(brain, before.surfaces, SHIPPED, edited.contrasts[0])
    ribbon = ribbon_of(cortex.surfaces, structures, brain.mask, redraw=True)
    structure_table, parcel_table = cortex_tables(cortex, edited.structure_table)
    # Where the parcels lie was judged by the fit, and is kept as they are.
    warnings = tuple(each for each in warnings if each.code in RENEWED)
    coded = zip(edited.warning_codes, edited.warnings, strict=True)
    return replace(
        edited,
        surfaces=cortex.surfaces,
        structures=image(ribbon.structures),
        parcels=image(ribbon.parcels),
        thickness=image(ribbon.thickness),
        structure_table=structure_table,
        parcel_table=parcel_table,
        quality={**edited.quality, DEFECTS: cortex.defects},
        warnings=(*(text for code, text in coded if code not in RENEWED), *warnings),
    )
