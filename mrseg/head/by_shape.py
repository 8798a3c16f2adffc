"""Skull stripping by shape alone, for heads that no atlas fits: slices, slabs, infants, animals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from mrseg.image import morphology
from mrseg.image.lattice import Array, Field
from mrseg.image.morphology import share_near

CELLS = 160  # along the longest side; sizes below are relative to the head, whatever its species
SHELLS, OUTER_SHELLS = 40, 14  # of equal depth, and those among them where a skull may lie
BONE_DIP, BONE = 0.8, 0.75  # bone is below these shares of the scalp and of the head's middle
AIR = 0.4  # of Otsu's threshold
NO_BACKGROUND = 0.97  # a head that fills this much of the image has no outline
TISSUE = 0.55  # the least brightness of brain, relative to the head's middle
STEPS_A_RADIUS = 45
CORE = 0.9  # share of tissue around a voxel that survives an erosion
SCALP, LOOSE = 0.08, 0.002  # a core has come loose when at most LOOSE of it is this shallow
EDGE = 0.35  # below 0.5, to take in the fluid around the brain


@dataclass(frozen=True, eq=False)
class Outline:
    scan: Field  # with the middle of the head at 1
    depth: Array  # below the skin, as a share of the greatest
    radius: float  # mm

    @property
    def has_skull(self) -> bool:
        """Going inwards, a head turns dark at the bone and then bright again. A brain does not."""
        shells = np.ceil(self.depth.ravel() * SHELLS).astype(int)
        outer = slice(1, OUTER_SHELLS + 1)
        counts = np.bincount(shells, minlength=SHELLS + 1)[outer]
        sums = np.bincount(shells, np.minimum(self.scan.data, 1).ravel(), SHELLS + 1)[outer]
        profile = sums[counts > 0] / counts[counts > 0]
        dips = profile < BONE_DIP * np.maximum.accumulate(profile)
        return bool((dips & (profile < BONE)).any())


def outline_of(scan: Field) -> Outline | None:
    """None if nothing stands out from the background."""
    small = scan.retiled(max((scan.zooms * scan.shape).max() / CELLS, scan.zooms.min()))
    values = np.clip(small.data, 0, np.percentile(small.data, 98))
    if values.min() == values.max():
        return None
    head = small.like(values > AIR * threshold_otsu(values.ravel()))
    body = morphology.filled(morphology.closed(head, 1.5 * small.zooms.min()))
    if body.mean() > NO_BACKGROUND:
        return None
    depth = ndimage.distance_transform_edt(body, small.zooms)
    radius = float(depth.max())
    middle = np.median(values[depth > radius / 2])
    return Outline(small.like(small.data / middle), depth / radius, radius) if middle > 0 else None


def strip_by_shape(outline: Outline, shape: tuple[int, ...]) -> Array:
    """The brain's mask on the scan's own grid."""
    scan, deep = outline.scan, outline.depth > 0.5
    step = max(outline.radius / STEPS_A_RADIUS, float(scan.zooms.min()))
    tissue = scan.data > TISSUE
    # Erode ever more, until the brain has come loose from the scalp.
    for sigma in step * np.array([1, 1.5, 2, 3]):
        core = morphology.attached(share_near(scan.like(tissue), sigma) > CORE, deep)
        if np.count_nonzero(core & (outline.depth < SCALP)) <= LOOSE * np.count_nonzero(core):
            break
    brain = morphology.regrown(core, tissue, round(1.5 * sigma / scan.zooms.min()))
    hull = morphology.filled(morphology.closed(scan.like(brain), 3 * step))
    return scan.like(hull).blurred(step).stretched(shape) > EDGE
