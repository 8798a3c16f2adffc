"""Warnings with a code, so that programs need not read their prose.

People filter on the codes: never rename or reuse one. docs/warnings.md explains each.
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
    "ghosts",
    "bright_air",
    "uneven_slices",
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
    "channel_mirrored",
    "channel_fits_badly",
    "mask_may_be_misplaced",
    "channel_incomplete",
    "priors_incomplete",
    "priors_disagree",
    # Of skull stripping
    "skull_left_on",
    "stripped_by_shape",
    "no_brain_found",
    "unusual_brain_shape",
    "implausible_pose",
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
    "hidden_class",
    "classes_held_apart",
    "not_converged",
    "lesion_load",
    "unexplained_region",
    "lesions_from_t1",
    "no_structures",
    "structure_sides_unknown",
    "structures_cut_off",
    "warp_lost_in_fluid",
    "shapes_disagree",
    "no_thickness",
    "no_surfaces",
    "unsound_surfaces",
    "cortex_cut",
    "contrast_agent",
    "motion_ringing",
    "parcels_missing",
    "implausible_thickness",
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
    "itk_misplaces_scan",
    "regions_unnamed",
    # Of a person's visits
    "different_people",
    "protocol_changed",
    "poor_visit",
    "large_drift",
    "unexplained_change",
    # Of corrections by hand
    "edit_set_aside",
    "edit_not_followed",
    "other",
]

_SIDES_UNCERTAIN: frozenset[Code] = frozenset(
    ["no_orientation", "no_geometry", "negative_voxel_size", "mirrored_forms", "implausible_pose"]
)


class CodedWarning(str):
    """A warning's text, which also carries its code.

    >>> warning = CodedWarning("not_converged", "The fit did not converge.")
    >>> warning.code, warning
    ('not_converged', 'The fit did not converge.')
    """

    code: str  # a `Code`, unless a later release wrote it

    def __new__(cls, code: Code, text: str) -> CodedWarning:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __reduce__(self) -> tuple[type[CodedWarning], tuple[str, str]]:
        return CodedWarning, (self.code, str(self))


def codes_of(warnings: Iterable[str]) -> tuple[str, ...]:
    return tuple(each.code if isinstance(each, CodedWarning) else "other" for each in warnings)


def sides_are_known(codes: Iterable[str]) -> bool:
    """Return whether none of these warnings doubts which side of the scan is the left."""
    return _SIDES_UNCERTAIN.isdisjoint(codes)
