"""Registers the atlas to a scan of any contrast, with or without its skull, and judges the fit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import Atlas, HeadClass
from mrseg.em import Fit
from mrseg.head.agreement import agreement
from mrseg.head.appearance import BLANK_VALUE, Appearance
from mrseg.head.masses import find_masses, mask_of
from mrseg.head.model import HeadModel, Level, State, Template, flat_start, log_field, template_at
from mrseg.head.ventricles import follow_ventricles
from mrseg.head.view import View
from mrseg.image.lattice import Array, Field, transform
from mrseg.registration.affine import rotation
from mrseg.registration.elastic import Stiffness
from mrseg.registration.warp import Warp
from mrseg.threads import each

SEARCH, SEARCH_STEPS = Level(blur=5, stride=3, reach=26), 6
FIRST_STEPS, SHORTLIST = 5, 0.1  # that every start gets, and the share of them that go on
AFFINE, AFFINE_STEPS = Level(blur=2.5, stride=2, reach=18), 20
ROUGH, ROUGH_STEPS = Level(blur=3, stride=1, reach=16), 6
SHARP, SHARP_STEPS = ROUGH._replace(blur=0), 5  # the same points
ROUGH_STIFFNESS, SHARP_STIFFNESS = Stiffness(2, 60), Stiffness(1, 30)
SETTLED_MM = 0.5  # an affine step this short is the last

CRANIUM_MM, VAULT_MM = 140, 90  # the top of a head without the neck, and without the face too
LEAST_ROOT, OUTLINE_SPACING = 0.45, 6  # what stands out from the background, and in mm
NODS, TILT, STEEP_NOD = (0, 25, -25), 30, 50  # degrees
INSIDE_SCALP = 0.92  # the size of a skull, relative to its head
MUCH_BLANK = 0.15  # of the image
SCALE_RANGE = 0.6, 1.2  # lengths relative to the atlas: skulls of about 450 to 2900 mL
LEAST_HEAD_ML = 400
LEAST_COVERAGE = 0.5
# Heads reach 0.4 to 0.85 under the affine. Back to front they get 0.3, and 0.39 once warped.
SURE_AGREEMENT = 0.37  # ends the search
LEAST_AGREEMENT, GOOD_AGREEMENT = 0.28, 0.4  # after the warp
SQUASHES = 1 / 2, 1 / 3  # slices of 2 or 3 mm that are stored as 1
MOST_BONE, MOST_SCALP = 0.28, 0.5  # the shares that a stripped scan fills, relative to the brain
NEAR_MM = 8  # how far an affine may misplace the skull
TOO_SMALL = "the scan is a slice, a slab or a very small brain"


class Outline(NamedTuple):
    centre: tuple[float, ...]
    width: float  # mm


@dataclass(frozen=True, eq=False)
class Head:
    """The head's model, fitted to one scan."""

    view: View
    warp: Warp  # stiff, for the skull and the mask
    inner_warp: Warp  # the same, unless it went on to follow large ventricles
    log_field: Field  # in the atlas's space: the logarithm of the root of the bias field
    appearance: Appearance
    stripped: bool  # there is nothing outside the brain
    masses: Field | None  # a mask in the scan's space
    loose: bool  # the pattern of the brain matches the atlas only weakly


def prepare_atlas(atlas: Atlas) -> None:
    """Works out what every fit needs of the atlas alone, and is kept for later ones."""
    _outlines(atlas)
    for level in SEARCH, AFFINE, ROUGH, SHARP:
        template_at(atlas, level)


def fit_head(view: View, atlas: Atlas) -> Head | str:
    """The fitted model, or the reason why the atlas does not fit."""
    placed = place_atlas(view, atlas)
    if placed is None:
        return TOO_SMALL
    state, stripped = placed
    if reason := _misfit(view, template_at(atlas, AFFINE), state.warp):
        return reason
    model = HeadModel(view, template_at(atlas, ROUGH), stripped, ROUGH_STIFFNESS)
    masses = find_masses(model.template, model.roots(state))
    model = replace(model, ignored=masses if masses.any() else None)
    sharp = replace(model, template=template_at(atlas, SHARP), stiffness=SHARP_STIFFNESS)
    fit = sharp.run(model.run(state, ROUGH_STEPS).params, SHARP_STEPS)
    state = follow_ventricles(model, fit.params)
    matched = agreement(view, atlas, state.warp)
    if matched < LEAST_AGREEMENT:
        return "the anatomy does not match a human brain"
    return Head(
        view=view,
        warp=fit.params.warp,
        inner_warp=state.warp,
        log_field=log_field(atlas, fit.params.bias),
        appearance=fit.expectations.appearance,
        stripped=stripped,
        masses=mask_of(model.template, masses, state.warp.affine) if masses.any() else None,
        loose=matched < GOOD_AGREEMENT,
    )


def place_atlas(view: View, atlas: Atlas) -> tuple[State, bool] | None:
    """The affine fit, and whether the scan is stripped. None if it is far too small for a head."""
    small = view.roots.like(view.roots.data > LEAST_ROOT).shrunk(OUTLINE_SPACING)
    head = small.points(small.data > 0.5)
    if min(small.shape) < 3 or head.shape[1] * small.zooms.prod() < 1000 * LEAST_HEAD_ML:
        return None
    coarse, fine = template_at(atlas, SEARCH), template_at(atlas, AFFINE)

    def matched(state: State) -> float:
        return agreement(view, atlas, state.warp)

    def merit(fit: Fit[State]) -> float:
        return fit.objective + matched(fit.params) ** 2

    def searched(poses: list[Array], guess: tuple[Outline, bool | None]) -> State:
        outline, stripped = guess
        search = HeadModel(view, coarse, stripped)
        starts = (flat_start(atlas, _start(head, pose, outline)) for pose in poses)
        fits = sorted((search.run(start, FIRST_STEPS) for start in starts), key=merit)
        shortlist = fits[-math.ceil(SHORTLIST * len(fits)) :]
        return max((search.run(fit.params, SEARCH_STEPS) for fit in shortlist), key=merit).params

    # What stands out from the background is a head or, if the rest is blank, perhaps a brain. Any
    # outline is likeliest with the atlas's brain stretched over it, so only the pattern can tell.
    whole, brain = _outlines(atlas)
    guesses: list[tuple[Outline, bool | None]] = [(whole, False)]
    if np.mean(view.roots.data == BLANK_VALUE) > MUCH_BLANK:
        guesses.append((brain, None))
    best = None
    for poses in _poses():
        states = each(partial(searched, poses), guesses)
        found = max(states, key=matched)
        stripped = _is_stripped(view, fine, found.warp, states[-1].warp)
        refine = partial(HeadModel(view, fine, stripped).run, steps=AFFINE_STEPS, callback=_settled)
        found = refine(found).params
        # Thick slices blur the skull away, and the scalp's outline can then pass for it.
        smaller = replace(found, warp=Warp.linear(found.warp.affine @ _shrinking(atlas)))
        if matched(smaller) > matched(found):
            found = max(found, refine(smaller).params, key=matched)
        if best is None or matched(found) > matched(best[0]):
            best = found, stripped
        if matched(best[0]) > SURE_AGREEMENT:
            break
    return best


def _settled(fit: Fit[State]) -> bool:
    proposal = fit.params.proposal
    return proposal is None or bool(abs(proposal.step).max() < SETTLED_MM)


def _poses() -> Iterator[list[Array]]:
    """Starts, in rounds: a nodding head, any tilt, then a header with wrong sizes or axes."""
    yield [rotation(np.radians((angle, 0, 0))) for angle in NODS]
    either = -TILT, TILT
    tilts = [*product((0, *either), either, either), (STEEP_NOD, 0, 0), (-STEEP_NOD, 0, 0)]
    squashes = [np.diag(np.where(axis, share, 1)) for axis in np.eye(3) for share in SQUASHES]
    swaps = [np.eye(3)[list(order)] for order in permutations(range(3))]
    quarters = [swap * signs for swap in swaps for signs in product((1, -1), repeat=3)]
    yield [
        *(rotation(np.radians(angles)) for angles in tilts),
        *squashes,
        *(turn for turn in quarters if np.linalg.det(turn) > 0),
    ]


def _outline_of(points: Array) -> Outline:
    below_top = np.percentile(points[2], 99.8) - points[2]
    low, high = np.percentile(points[:2, below_top < VAULT_MM], [1, 99], axis=1)
    centre = points[:, below_top < CRANIUM_MM].mean(axis=1)
    return Outline(tuple(centre), float(np.sqrt(np.prod(high - low))))


@cache
def _outlines(atlas: Atlas) -> tuple[Outline, Outline]:
    """The atlas's head and brain."""
    head, depth = atlas.head(), atlas.depth()
    whole, brain = head.data[HeadClass.AIR] < 0.5, depth.data > depth.zooms[0] / 2
    return _outline_of(head.points(whole)), _outline_of(head.points(brain))


def _shrinking(atlas: Atlas) -> Array:
    affine = np.diag([INSIDE_SCALP] * 3 + [1])
    affine[:3, 3] = np.multiply(_outlines(atlas)[1].centre, 1 - INSIDE_SCALP)
    return affine


def _start(head: Array, pose: Array, outline: Outline) -> Array:
    own = _outline_of(np.linalg.inv(pose) @ head)
    affine = np.eye(4)
    affine[:3, :3] = np.clip(own.width / outline.width, *SCALE_RANGE) * pose
    affine[:3, 3] = pose @ own.centre - affine[:3, :3] @ outline.centre
    return affine


def _is_stripped(view: View, template: Template, best: Warp, outlined: Warp) -> bool:
    """Bone is sought with the atlas that was laid on the outline, which is never too small."""
    depth = template.depth
    bone = (depth < -NEAR_MM / 2) & (depth > -NEAR_MM)  # a sloppy mask leaves this much
    scalp = (depth < -NEAR_MM) & (template.priors[HeadClass.AIR] < 0.5)

    def filled(zone: Array, warp: Warp) -> float:
        roots = view.read(warp.affine, template.probes.points[:, zone])
        return np.sum(roots >= 0) / (np.sum(roots >= BLANK_VALUE) + 1)

    brain = filled(depth > NEAR_MM, best)
    no_bone = filled(bone, outlined) < MOST_BONE * brain
    return bool(no_bone and filled(scalp, best) < MOST_SCALP * brain)


def _misfit(view: View, template: Template, warp: Warp) -> str | None:
    inner = template.probes.points[:, template.depth > NEAR_MM]
    if view.scanned(transform(warp.affine, inner)).mean() < LEAST_COVERAGE:
        return "the scan covers less than half of a brain"
    if not SCALE_RANGE[0] < np.cbrt(warp.stretches.prod()) < SCALE_RANGE[1]:
        return "the brain is not the size of a human's"
    return None
