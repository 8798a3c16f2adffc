"""Tumours, cysts and cavities: large, even patches where the atlas has tissue and the scan has not.

At the brain's surface the warp would explain one by pulling the skull in over it. So they are
sought under the affine alone, which cannot do that.
"""

from __future__ import annotations

import numpy as np

from mrseg.atlas.model import HeadClass
from mrseg.head.model import Template
from mrseg.image.lattice import Array, Field
from mrseg.image.morphology import regrown, share_near

SOLID = 0.9  # the prior of GM and WM at the points that show what tissue looks like
ODD_SDS, SDS_PER_MAD = 3.0, 1.48
CORE_DEPTH_MM = 6  # nearer to the skull, bone and fluid stray under an affine
CORE_BLUR_MM, CORE_SHARE = 6, 0.7  # a patch must be about 25 mm wide
GROWTH_STEPS = 4  # of the atlas's voxels, from the core to the patch's edge


def find_masses(template: Template, roots: Array) -> Array:
    """Which of the template's points lie in one. `roots` are the scan's, without their bias."""
    seen, probes = roots >= 0, template.probes
    tissue = roots[seen & (template.priors[HeadClass.GM :].sum(axis=0) > SOLID)]
    if not tissue.size:
        return np.zeros_like(seen)
    usual = np.median(tissue)
    odd = seen & (abs(roots - usual) > ODD_SDS * SDS_PER_MAD * np.median(abs(tissue - usual)))

    def deeper_than(mm: float) -> Array:
        return _scattered(template, odd & (template.depth > mm))

    core = share_near(probes.grid.like(deeper_than(CORE_DEPTH_MM)), CORE_BLUR_MM) > CORE_SHARE
    if not core.any():
        return np.zeros_like(seen)
    return regrown(core, deeper_than(0), GROWTH_STEPS).take(probes.index)


def mask_of(template: Template, masses: Array, affine: Array) -> Field:
    """In the scan's space."""
    return Field(_scattered(template, masses), affine @ template.probes.grid.affine)


def _scattered(template: Template, chosen: Array) -> Array:
    grid = np.zeros(template.probes.grid.shape, bool)
    grid.ravel()[template.probes.index] = chosen
    return grid
