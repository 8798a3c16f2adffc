"""Warnings with a code, so that programs need not read their prose.

People filter on the codes: never rename or reuse one. docs/checking.md explains each.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

Code = Literal[
    # Of a file
    "no_orientation",
    "no_geometry",
    "negative_voxel_size",
    "mirrored_forms",
    "conflicting_forms",
    "invalid_form",
    "conflicting_voxel_size",
    "assumed_voxel_size",
    "implausible_voxel_size",
    "sheared_voxels",
    "spare_bytes",
    "missing_slices",
    "saturated",
    "looks_like_labels",
    # Of masks, channels and priors
    "matched_by_shape",
    "mask_is_head",
    "mask_has_shades",
    "mask_outside_scan",
    "mask_without_values",
    "mask_over_background",
    "nothing_excluded",
    "channel_not_aligned",
    "channel_incomplete",
    "priors_incomplete",
    # Of skull stripping
    "skull_left_on",
    "stripped_by_shape",
    "no_brain_found",
    "unusual_brain_shape",
    # Of the fit
    "atlas_misfit",
    "atlas_stretched",
    "atlas_fits_loosely",
    "contrast_unsure",
    "contrast_contradicted",
    "tissues_out_of_order",
    "csf_assumed",
    "means_from_shares",
    "linear_bias_field",
    "plain_model_unsuited",
    "collapsed_class",
    "not_converged",
    "lesion_load",
    "unexplained_region",
    "lesions_from_t1",
    "no_structures",
    "structure_sides_unknown",
    # Of the result
    "empty_class",
    "poor_contrast",
    "brain_too_large",
    "brain_too_small",
    "brain_cut_off",
    "implausible_shares",
    "wm_at_surface",
    "lopsided_csf",
    # Of MNI space and regions
    "no_mni_space",
    "mni_sides_unknown",
    "beyond_template",
    "regions_unnamed",
    "other",
]

_SIDES_UNCERTAIN: frozenset[Code] = frozenset(
    ["no_orientation", "no_geometry", "negative_voxel_size", "mirrored_forms"]
)


class Doubt(str):
    """A warning's text, which also carries its code.

    >>> doubt = Doubt("not_converged", "The fit did not converge.")
    >>> doubt.code, doubt
    ('not_converged', 'The fit did not converge.')
    """

    code: str  # a `Code`, unless a later release wrote it

    def __new__(cls, code: Code, text: str) -> Doubt:
        doubt = super().__new__(cls, text)
        doubt.code = code
        return doubt

    def __reduce__(self) -> tuple[type[Doubt], tuple[str, str]]:
        return Doubt, (self.code, str(self))


def codes_of(warnings: Iterable[str]) -> tuple[str, ...]:
    return tuple(each.code if isinstance(each, Doubt) else "other" for each in warnings)


def sides_are_known(codes: Iterable[str]) -> bool:
    """False once the reader has doubted them: the images that mrseg writes no longer show it."""
    return _SIDES_UNCERTAIN.isdisjoint(codes)
