"""The lesion masks that lie beside a BIDS data set's scans, as fMRIPrep takes them."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mrseg.cohort.scan import ListedScan
from mrseg.io.results.names import entities_of

_LESION_MASK = re.compile(r"sub-.*_(label|desc)-(L|(?i:lesions?))(_.*)?_(roi|mask)\.nii(\.gz)?")
_SUFFIX = re.compile(r"[_-](T1w|T2w|PDw|FLAIR|dwi|ADC)_")  # or space-FLAIR


def with_lesion_masks(scans: Sequence[ListedScan], notices: list[str]) -> list[ListedScan]:
    """Return the scans, each excluding its lesion mask unless names leave its owner open."""
    of_subject: dict[str, list[str]] = {}
    for scan in scans:
        of_subject.setdefault(scan.origin, []).append(scan.image)
    used: dict[str, Path] = {}
    unused: list[Path] = []
    for subject, images in of_subject.items():
        patterns = (f"{glob.escape(subject)}/{at}anat/*" for at in ("", "ses-*/"))
        files = [Path(name) for pattern in patterns for name in glob.glob(pattern)]
        masks = sorted(path for path in files if _LESION_MASK.fullmatch(path.name))
        owners = {mask: [each for each in images if _may_be_on(mask, Path(each))] for mask in masks}
        for mask, fitting in owners.items():
            if len(fitting) == 1 and list(owners.values()).count(fitting) == 1:
                used[fitting[0]] = mask
            else:
                unused.append(mask)
    if used:
        notices.append(
            f"{len(used)} scan(s) have a lesion mask, such as {min(used.values()).name}. Its "
            "voxels are excluded, as with --exclude, and counted in excluded_ml. --no-lesion-masks "
            "ignores them."
        )
    if unused:
        notices.append(
            f"{len(unused)} lesion mask(s) are not used, such as {unused[0].name}. Give a scan one "
            "mask, named after it: sub-01_run-1_T1w_label-lesion_roi.nii.gz."
        )
    return [
        replace(scan, inputs=replace(scan.inputs, exclude=str(used[scan.image])))
        if scan.image in used
        else scan
        for scan in scans
    ]


def _may_be_on(mask: Path, image: Path) -> bool:
    """Return whether a mask's name fits this scan. One without a suffix belongs to the T1w."""
    suffix = named[1] if (named := _SUFFIX.search(mask.name)) else "T1w"
    entities = set(entities_of(mask.name).items()) - {("space", "orig"), ("space", suffix)}
    needed = {(key, value) for key, value in entities if key not in ("label", "desc")}
    is_beside = mask.parent == image.parent and f"_{suffix}.nii" in image.name
    return is_beside and needed <= entities_of(image.name).items()
