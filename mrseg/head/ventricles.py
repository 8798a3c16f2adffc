"""Lets the warp follow ventricles that are far larger than the atlas's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrseg.atlas.model import HeadClass
from mrseg.em import Fit
from mrseg.head.model import HeadModel, State
from mrseg.registration.elastic import Stiffness

LARGE = 1.5  # times the atlas's, under the ordinary warp
LEAST_FILLED = 0.4  # of the atlas's ventricles; a cyst beside them takes less
YIELDING = Stiffness(0.02, 4)
GROWING, PATIENCE, MOST_STEPS = 0.02, 3, 40  # they must gain this share in so many steps
PINNED_MM, FREE_MM = 6, 16  # inside the skull, which so soft a warp would bend out of shape


def follow_ventricles(model: HeadModel, state: State) -> State:
    """Goes on from the ordinary warp with a softer one, for as long as they grow."""
    atlas, controls = model.template.atlas, model.template.probes.controls
    spacing = float(controls.zooms[0])
    prior = atlas.depth().like(atlas.head().data[HeadClass.VENTRICLES]).shrunk(spacing).data
    volumes = [float(np.vdot(state.warp.jacobian().data, prior))]
    if _ignores_fluid(model, state):
        model = replace(model, ignored=None)
    elif volumes[0] < LARGE * prior.sum() * state.warp.stretches.prod():
        return state

    def settled(fit: Fit[State]) -> bool:
        volumes.append(float(np.vdot(fit.params.warp.jacobian().data, prior)))
        return len(volumes) > PATIENCE and volumes[-1] < (1 + GROWING) * volumes[-1 - PATIENCE]

    depth = atlas.depth().shrunk(spacing).data
    mobility = np.clip((depth - PINNED_MM) / (FREE_MM - PINNED_MM), 0, 1)
    softer = replace(model, stiffness=YIELDING, mobility=mobility)
    return softer.run(state, MOST_STEPS, settled).params


def _ignores_fluid(model: HeadModel, state: State) -> bool:
    """Whether what was taken for a mass is more like fluid than like tissue, and fills them."""
    if model.ignored is None or state.appearance is None:
        return False
    if model.ignored[model.template.priors[HeadClass.VENTRICLES] > 0.5].mean() < LEAST_FILLED:
        return False
    level = np.median(replace(model, ignored=None).roots(state)[model.ignored])
    fluid, grey = state.appearance.means[[HeadClass.VENTRICLES, HeadClass.GM]]
    return bool((level - grey) * (fluid - grey) > (fluid - grey) ** 2 / 2)
