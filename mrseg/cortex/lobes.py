"""This module tells the side and the lobe of places in the brain, such as lesions' centres."""

from __future__ import annotations

from collections import Counter

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.cortex.desikan import GYRI
from mrseg.image.lattice import Array

# Readers of lesions name these four alone. The cingulate gyrus and the insula would otherwise
# claim most of the white matter beside the ventricles, which is nearest to them.
_LOBES = "frontal", "parietal", "temporal", "occipital"
_VOTERS = 0.02  # the nearest share of a hemisphere; one vertex would follow every deep sulcus


def sides_and_lobes(places: Array, atlas: Atlas) -> list[tuple[str, str]]:
    """Return the side of (m, 3) places in the atlas's mm, and the lobe of the cortex nearby."""
    lobe_of, cortex = np.array(["", *(gyrus.lobe for gyrus in GYRI)]), {}
    for side in "left", "right":
        surface = atlas.surface(side)
        named = np.isin(lobes := lobe_of[surface.parcels], _LOBES)
        cortex[side] = surface.white[named], lobes[named]
    found = []
    for place in places:
        vertices, lobes = cortex[side := "left" if place[0] < 0 else "right"]
        nearest = np.square(vertices - place).sum(axis=1).argsort()[: round(_VOTERS * len(lobes))]
        found.append((side, Counter(lobes[nearest].tolist()).most_common(1)[0][0]))
    return found
