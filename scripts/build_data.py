"""Rebuild the files in mrseg/data from their public sources. See data/README.md.

usage: build_data.py NILEARN_DATA_DIR MRICRON_TEMPLATES_DIR
"""

import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from mrseg.atlas.icbm import DEPTH_STEPS_PER_MM, LAYERS

DATA = Path(__file__).resolve().parents[1] / "mrseg" / "data"
SOURCE = "mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"

# Ellipsoids read off the template, in MNI mm, for the right side: centre, semi-axes, and the
# turn about the vertical axis in degrees. The template is symmetric.
THALAMUS = (11, -19, 7), (11, 18, 11), 18
PUTAMEN = (25, 1, 1), (10, 22, 14), 18
PALLIDUM = (19, -4, -1), (5, 11, 6), 25
BRAINSTEM = (
    ((0, -21, -12), (17, 14, 9), 0),
    ((0, -27, -32), (20, 17, 19), 0),
    ((0, -41, -56), (12, 11, 22), 0),
)
# Spaces too thin to survive averaging: the third ventricle, its roof, and the temporal horn.
SLITS = (
    ((0, -12, -2), (1, 14, 9), 0),
    ((0, -24, 10), (3, 10, 2), 0),
    ((27, -9, -21), (6, 3, 2), -20),
    ((33, -17, -16), (2, 7, 3), 10),
    ((34, -28, -9), (2, 7, 3), 0),
)
VENTRICLE_SEEDS = (
    (8, 16, 8), (8, -4, 22), (18, -30, 22), (28, -46, 8), (0, -12, 0), (0, -44, -32)
)  # fmt: skip
CISTERN_SEEDS = (
    (0, -38, 4), (0, -34, -2), (0, -26, 12), (18, -34, 0), (0, -12, -18), (0, 4, -16),
    (0, -52, -52), (0, -44, -14), (16, -38, -44), (0, 32, 4), (0, -56, 12),
)  # fmt: skip


def ellipsoid(points, centre, axes, turn):
    x, y, z = (points[i] - centre[i] for i in range(3))
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    turned = (cos * x + sin * y, cos * y - sin * x, z)
    return sum((offset / axis) ** 2 for offset, axis in zip(turned, axes, strict=True)) <= 1


def grow(mask, mm):
    return ndimage.distance_transform_edt(~mask) <= mm


def shrink(mask, mm):
    return ndimage.distance_transform_edt(mask) > mm


def find_ventricles(csf, brain, affine):
    """The fluid that a flood from inside the ventricles reaches before one from the cisterns."""
    markers = np.where(brain, 0, 2)
    for label, seeds in (1, VENTRICLE_SEEDS), (2, CISTERN_SEEDS):
        for x, y, z in seeds:
            for side in x, -x:
                voxel = nib.affines.apply_affine(np.linalg.inv(affine), (side, y, z))
                markers[tuple(np.rint(voxel).astype(int))] = label
    return watershed(-csf, markers, mask=(csf > 0.25) | ~brain) == 1


def build_atlas(folder):
    images = {name: nib.load(folder / SOURCE.format(name)) for name in ("t1", "gm", "wm")}
    affine = images["t1"].affine.copy()
    margin = 16  # mm around the brain
    affine[:3, 3] -= margin
    t1, gm, wm = (np.pad(image.get_fdata(), margin) for image in images.values())
    gm, wm = gm / gm.max(), wm / wm.max()
    brain = ndimage.binary_fill_holes(t1 > 0)
    points = np.indices(brain.shape) + affine[:3, 3, None, None, None]
    points[0] = np.abs(points[0])

    # ICBM's maps were classified by intensity, so they call half of the thalamus WM, half of the
    # brainstem GM, and the ventricles' lining GM. The zones say where to correct them.
    nuclei = ellipsoid(points, *THALAMUS) | ellipsoid(points, *PUTAMEN)
    nuclei = (nuclei & (gm > 0.15) & (gm + wm > 0.7)) | ellipsoid(points, *PALLIDUM)
    brainstem = np.any([ellipsoid(points, *part) for part in BRAINSTEM], axis=0)
    brainstem &= grow(wm > 0.2, 2) & ~nuclei
    solid_gm = grow(shrink(gm > 0.7, 1.5), 1.5) | nuclei
    slits = np.any([ellipsoid(points, *part) for part in SLITS], axis=0)
    ventricles = grow(find_ventricles(1 - gm - wm, brain, affine) | slits, 4)

    # The template's mask leaves out the basal cisterns, which lie inside the skull.
    closed = shrink(grow(brain, 12), 12) | brain
    depth = ndimage.distance_transform_edt(closed) - ndimage.distance_transform_edt(~closed)
    depth -= 0.5 * np.sign(depth)
    layers = {
        "gm": 255 * gm,
        "wm": 255 * wm,
        "nuclei": 255.0 * nuclei,
        "brainstem": 255.0 * brainstem,
        "ventricles": 255.0 * ventricles,
        "lining": 255.0 * (ventricles & ~solid_gm),
        "depth": 128 + DEPTH_STEPS_PER_MM * depth,
    }
    halved = [ndimage.gaussian_filter(layers[name], 0.6)[::2, ::2, ::2] for name in LAYERS]
    stack = np.rint(np.stack(halved, -1)).clip(0, 255).astype(np.uint8)
    (box,) = ndimage.find_objects((depth[::2, ::2, ::2] > -margin).astype(int))
    atlas = nib.Nifti1Image(stack, affine @ np.diag([2, 2, 2, 1])).slicer[box]
    atlas.header.set_xyzt_units("mm")
    nib.save(atlas, DATA / "icbm152_2009a_atlas.nii.gz")


if __name__ == "__main__":
    nilearn_data, mricron_templates = map(Path, sys.argv[1:])
    build_atlas(nilearn_data)
    shutil.copyfile(mricron_templates / "ch2.nii.gz", DATA / "colin27_head.nii.gz")
    shutil.copyfile(mricron_templates / "ch2bet.nii.gz", DATA / "colin27_brain.nii.gz")
