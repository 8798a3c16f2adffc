"""SAMSEG's maps, brought into MNI152NLin2009cAsym space by mrseg's own registration.

Using the product's method means that it finds next to no warp when it is given the template.
"""

from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from mrseg.atlas.model import HeadClass
from mrseg.atlas.shipped import SHIPPED
from mrseg.head.fit import place_atlas
from mrseg.head.model import HeadModel, Level, flat_start, template_at
from mrseg.head.view import View
from mrseg.image.foreground import level
from mrseg.image.lattice import Field, interpolate, transform
from mrseg.image.morphology import dilated
from mrseg.image.orientation import Frame
from mrseg.registration.elastic import Stiffness

# 1 mm, with axes that run up, forward and right, and sides that can be halved three times.
GRID = Field(
    np.zeros((192, 240, 208), np.float32),
    np.array([[0, 0, 1, -104], [0, 1, 0, -136], [1, 0, 0, -80], [0, 0, 0, 1.0]]),
)
# FreeSurfer's codes.
AIR, SKULL, SOFT_TISSUE, EYES = [0], [165], [258], [259]
OUTER_CSF = [24, 30, 62]  # with vessels
VENTRICLES = [4, 43, 5, 44, 14, 15, 72, 31, 63]  # with the choroid plexus
CORTEX = [3, 42, 8, 47]
CAUDATE, LIMBIC = [11, 50, 26, 58], [17, 53, 18, 54, 80]
DARK_NUCLEI = CAUDATE + LIMBIC  # as dark on T1 as the cortex
THALAMUS, PUTAMEN, PALLIDUM = [10, 49], [12, 51], [13, 52]
TRACTS = [2, 41, 7, 46, 77, 85]
BRAINSTEM, DIENCEPHALON = [16], [28, 60]
# Voxel size and blur in mm, steps and stiffness.
STAGES = (4, 2, 15, Stiffness(1, 30)), (2, 0, 15, Stiffness(1, 15))


def read_field(path):
    image = nib.load(path)
    return Frame(image.shape, image.affine).field(image.get_fdata(dtype="f4"))


def total(maps, *groups):
    return sum(maps[code] for group in groups for code in group)


def head_classes(maps):
    """In HeadClass's order. The nuclei that lie between GM and WM in brightness are shared."""
    grey = 0.7 * total(maps, PUTAMEN) + 0.5 * total(maps, THALAMUS) + 0.2 * total(maps, PALLIDUM)
    white = total(maps, PUTAMEN, THALAMUS, PALLIDUM, TRACTS, BRAINSTEM, DIENCEPHALON) - grey
    outer = [total(maps, group) for group in (AIR, SKULL, SOFT_TISSUE, EYES, OUTER_CSF, VENTRICLES)]
    return GRID.like(np.stack([*outer, total(maps, CORTEX, DARK_NUCLEI) + grey, white]))


def depth_in_skull(maps):
    outside = GRID.like(total(maps, AIR, SKULL, SOFT_TISSUE, EYES)).blurred(1.5).data > 0.5
    parts, _ = ndimage.label(~outside)
    cavity = ndimage.binary_fill_holes(parts == np.bincount(parts[parts > 0]).argmax())
    cavity[0] = False
    depth = ndimage.distance_transform_edt(cavity) - ndimage.distance_transform_edt(~cavity)
    return GRID.like(np.clip(depth - np.sign(depth) / 2, -31.75, 32)).blurred(1.0)


def read_samseg(path):
    """Each map on GRID by its code, and the lesion prior under "lesion"."""
    stored = np.load(path)
    maps, frame = stored["maps"], Frame(stored["lesion"].shape, stored["affine"])
    holes = maps.sum(axis=0, dtype=np.uint32) < 60_000  # voxels that no tetrahedron claimed
    nearest = tuple(
        ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
    )
    before = np.rint(np.linalg.solve(GRID.affine, frame.affine[:, 3])[:3]).astype(int)
    margins = np.column_stack([before, GRID.shape - before - frame.view(holes).shape])
    named = zip([*stored["codes"].tolist(), "lesion"], [*maps, stored["lesion"]], strict=True)
    return {
        code: np.pad(frame.view(layer[nearest]) / np.float32(65535), margins, "edge")
        for code, layer in named
    }


def into_mni(maps, template_path):
    """The maps, and the warp that took them there."""
    warp = _register(head_classes(maps), depth_in_skull(maps), level(read_field(template_path)))
    voxels = transform(np.linalg.inv(GRID.affine), warp.places(GRID, 2).reshape(3, -1))
    nearest = np.ravel_multi_index(tuple(voxels.astype(int)), GRID.shape, mode="clip")
    moved = {}
    for code, layer in maps.items():
        near = np.flatnonzero(dilated(dilated(dilated(layer > 0))).take(nearest))
        moved[code] = np.zeros(GRID.shape, np.float32)
        moved[code].ravel()[near] = interpolate(layer, voxels[:, near])
    return moved, warp


def _register(classes, depth, image):
    """The template is stripped, so all around the brain is taken for CSF, in it and in the atlas.

    The skull then keeps its distance from the brain, and is not drawn in to the template's mask.
    """

    def atlas_of(head, spacing):
        head, depths = head.shrunk(spacing), depth.shrunk(spacing)
        return replace(SHIPPED, head=lambda: head, depth=lambda: depths)

    placed, _ = place_atlas(View.of(image.scan, image.foreground), atlas_of(classes, 4))
    merged = classes.like(classes.data.copy())
    merged.data[HeadClass.CSF] += merged.data[: HeadClass.CSF].sum(axis=0)
    merged.data[: HeadClass.CSF] = 0
    fluid = np.percentile(image.scan.data[image.foreground], 2)
    view = View.of(image.scan, image.foreground)
    view = replace(
        view, roots=view.roots.like(np.maximum(view.roots.data, (fluid / view.unit) ** 0.5))
    )
    state = flat_start(atlas_of(merged, 4), placed.warp.affine)
    for spacing, blur, steps, stiffness in STAGES:
        template = template_at(atlas_of(merged, spacing), Level(blur, 1, 4))
        state = HeadModel(view, template, False, stiffness).run(state, steps).params
    return state.warp
