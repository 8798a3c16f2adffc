"""Which kind of scan an image is, told from the brightness of CSF, GM and WM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array
from mrseg.warning_codes import CodedWarning

SUFFIXES = {"t1": "T1w", "t2": "T2w", "pd": "PDw", "flair": "FLAIR"}
# The rank of CSF, GM and WM from dark to bright.
RANKS = {"t1": (0, 1, 2), "t2": (2, 1, 0), "pd": (2, 1, 0), "flair": (0, 2, 1)}
DARK_FLUID, BRIGHT_FLUID = 0.8, 1.55  # CSF relative to WM; PD lies between
GREY_AS_WHITE = 0.95  # GM relative to WM that parts T1 from FLAIR; fluid darkens the cortex
MARGIN = 0.02


class Reading(NamedTuple):
    """This says which contrast one channel seems to have."""

    contrast: str
    sure: bool
    empty_ventricles: bool = False  # they hold so little fluid that they would tell another


def recognise(levels: Sequence[float]) -> Reading:
    """Return the contrast in which CSF, GM and WM have these brightnesses, and if that is sure."""
    csf, gm = np.divide(levels[:2], max(levels[2], 1e-9))
    if csf < DARK_FLUID or (csf < gm < 1):
        contrast = "t1" if gm < GREY_AS_WHITE else "flair"
        return Reading(contrast, bool(csf < DARK_FLUID and abs(gm - GREY_AS_WHITE) > MARGIN))
    return Reading("t2" if csf > BRIGHT_FLUID else "pd", bool(gm > 1 + MARGIN))


def clearest(contrasts: tuple[str, ...]) -> int:
    """The channel that orders the three tissues most plainly."""
    return min(range(len(contrasts)), key=lambda i: list(SUFFIXES).index(contrasts[i]))


def keeps_order(contrast: str, means: Array) -> bool:
    """Whether fitted means of CSF, GM and WM are in the order that this contrast has."""
    if contrast == "pd":  # CSF may be brighter or darker than GM
        return bool(means[1] > means[2])
    return tuple(np.argsort(np.argsort(means))) == RANKS[contrast]


@dataclass(frozen=True)
class Contrasts:
    names: tuple[str, ...]  # one a channel
    warnings: tuple[CodedWarning, ...] = ()
    contradicted: bool = False  # the scan does not look like the contrast that the user gave


def name_contrasts(readings: Sequence[Reading], choice: str) -> Contrasts:
    """Return each channel's contrast, with a warning if it is unsure or contradicts the user's.

    The user's `choice` is for the first channel, and always stands. One sure channel is enough to
    name the tissues.
    """
    seen = tuple(reading.contrast for reading in readings)
    if choice == "auto":
        if readings[clearest(seen)].sure:
            return Contrasts(seen)
        text = (
            f"The contrast is hard to tell and was taken for {SUFFIXES[seen[0]]}, so the "
            "tissues' names may be swapped. Check the figure, and set --contrast."
        )
        return Contrasts(seen, (CodedWarning("contrast_unsure", text),))
    given = (choice, *seen[1:])
    if not readings[0].sure or RANKS[seen[0]] == RANKS[choice]:
        return Contrasts(given)
    text = (
        f"The contrast was given as {SUFFIXES[choice]}, but the scan looks like "
        f"{SUFFIXES[seen[0]]}. The tissues were named as you asked, so their names may be "
        "swapped. Check the figure."
    )
    return Contrasts(given, (CodedWarning("contrast_contradicted", text),), contradicted=True)
