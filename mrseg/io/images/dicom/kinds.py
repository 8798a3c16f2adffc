"""Tell structural scans of the head from everything else that a scanner exports."""

from __future__ import annotations

import re
from collections.abc import Sequence

from mrseg.io.images.dicom.series import Series

_FEWEST_SLICES = 10
_MOST_OFF_STACK = 0.1  # reference pictures that may come with a stack, as a share of it
_MAY_BE_MRI = ("MR", "OT", "")  # converters write "other", or nothing
_OTHER_BODY_PARTS = re.compile(
    "SPINE|CHEST|THORAX|HEART|BREAST|ABDOMEN|LIVER|KIDNEY|PELVIS|PROSTATE|HIP|KNEE|ANKLE|FOOT|"
    "SHOULDER|ELBOW|WRIST|HAND|^LEG|^ARM|EXTREMITY"
)
# What it is, the words of its image type or sequence, and those of its description.
_NOT_STRUCTURAL = (
    ("a localiser", "LOCALIZER", r"locali[sz]er|(aahead)?scout|survey|smartbrain|loc|calibration"),
    ("a screen capture or a projection", "SCREEN SAVE|PROJECTION IMAGE|MIP|MNIP", "m(in|n)?ip"),
    ("a diffusion scan", "DIFFUSION|ADC|TRACEW|FA", "dwi|dti|adc|diff(usion)?|trace"),
    ("a functional, perfusion or other echo-planar scan", "EP|MOSAIC|FMRI|ASL|PERFUSION", "bold"),
    ("an angiogram", "TOF|FLOW_ENCODED", "tof|tof[23]d|mra|mrv|angio[a-z]*"),
    ("a susceptibility-weighted scan", "SWI", "swi|swan|swip|venobold"),
    ("a field map", "FIELD_MAP|B0|B1", "field ?map(ping)?|fmap|b[01] ?map"),
    ("one of MP2RAGE's two inversions", "", "inv ?[12]"),
)


def why_unreadable(series: Series) -> str:
    """Return what a series is, if nobody can mean it to be segmented, and else ""."""
    header = series.header
    if header.modality not in _MAY_BE_MRI:
        return f"not MRI, but {header.modality}"
    if header.is_colour:
        return "a screen capture, or another picture in colour"
    if not series.depths:
        return (
            "a screen capture, or else it has lost its place in the head (ImagePositionPatient "
            "or ImageOrientationPatient)"
        )
    if series.frames_off_stack > max(1, _MOST_OFF_STACK * len(series.frames)):
        return "a localiser, or another set of slices that are not parallel"
    return ""


def reasons_to_pass_over(exported: Sequence[Series]) -> list[str]:
    """Return for each series what it is, or "" if it is a structural scan."""
    reasons = [why_unreadable(series) or _why_not_structural(series) for series in exported]
    with_original = {
        series.header.series.study_uid
        for series, reason in zip(exported, reasons, strict=True)
        if not reason and not _is_derived(series)
    }
    # Defacing and lossy storage make a scan "derived" too, so it serves where there is no other.
    for index, series in enumerate(exported):
        if _is_derived(series) and series.header.series.study_uid in with_original:
            reasons[index] = reasons[index] or "derived from another series, as a reformat is"
    return reasons


def _is_derived(series: Series) -> bool:
    return "DERIVED" in series.header.kinds and "UNI" not in series.header.kinds  # MP2RAGE's T1


def _why_not_structural(series: Series) -> str:
    header = series.header
    words = re.sub(r"[\W_]+", " ", header.description.lower())
    for what, kinds, described in _NOT_STRUCTURAL:
        if header.kinds.intersection(kinds.split("|")) or re.search(rf"\b({described})\b", words):
            return what
    if not series.frames[0].is_magnitude:
        return "a phase, real or imaginary image"
    if _OTHER_BODY_PARTS.search(header.body_part) or re.search(r"\b[ctl]?spine\b", words):
        return "not of the head"
    if series.volumes > 1:
        return "a time series, or another with several volumes"
    if series.shape[2] < _FEWEST_SLICES:
        return f"under {_FEWEST_SLICES} slices"
    return ""
