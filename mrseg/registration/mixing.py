"""Makes a registration's steps converge, by Anderson mixing with a memory of one step.

Squared forces understate the curvature at a sharp edge such as the skull's, and overstate it in
flat tissue. So steps of any fixed length either swing about the optimum or creep towards it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrseg.image.lattice import Array

SHARE_RANGE = -0.5, 0.9  # of the earlier proposal; a negative share goes beyond the later one


class Proposal(NamedTuple):
    step: Array  # in mm
    target: Array  # the parameters that it leads to


def mixed(now: Proposal, before: Proposal | None) -> Array:
    """The point on the line through both targets at which the next step should be shortest."""
    if before is None:
        return now.target
    change = now.step - before.step
    share = np.clip(np.vdot(now.step, change) / (np.vdot(change, change) + 1e-12), *SHARE_RANGE)
    return now.target + float(share) * (before.target - now.target)
