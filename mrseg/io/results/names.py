"""The names of a result's files, after BIDS derivatives."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from mrseg.settings import ImageSource

__all__ = ["stem_of"]

SIDECAR_ENDING = "_dseg.json"
UNNAMED = "image"  # the stem of an image that was made in memory

# PAR/REC and AFNI pairs go by their data files, since other tools write .par files too.
_EXTENSIONS = re.compile(
    r"\.(nii|hdr|img|mgh|mgz|mnc|mnc2|rec|brik)(\.(gz|bz2|xz|zst))?$", re.IGNORECASE
)
_ENTITIES = r"sub-[A-Za-z0-9+]+(?:_[a-z]+-[A-Za-z0-9+]+)*"
# Only these count as a suffix, so that sub-01_before and sub-01_after keep their own names.
_MRI_SUFFIXES = (
    "T1w|T2w|PDw|PD|PDT2|T2starw|T2star|FLAIR|FLASH|UNIT1|inplaneT1|inplaneT2|angio|"
    "MP2RAGE|MPM|MTS|MTR|MESE|MEGRE|VFA|IRT1|T1rho|[A-Za-z0-9]+map|bold|boldref|sbref|dwi|asl|m0scan"
)
_BIDS_NAME = re.compile(rf"({_ENTITIES})_(?:{_MRI_SUFFIXES})")
_ANY_CONTRAST = "(?:T1w|T2w|PDw|FLAIR)"


def has_image_extension(name: str) -> bool:
    return _EXTENSIONS.search(name) is not None


def without_extensions(name: str) -> str:
    """A file's name up to its image extension.

    >>> without_extensions("scan v1.2.NII.GZ")
    'scan v1.2'
    """
    if has_image_extension(name):
        return _EXTENSIONS.sub("", name)
    return re.sub(r"(\.[A-Za-z]{1,4})?(\.(gz|GZ))?$", "", name, count=1)


def stem_of(source: ImageSource) -> str:
    """What the names of the results of this image begin with.

    >>> stem_of("T1w.nii.gz"), stem_of("anat/sub-01_run-2_T1w.nii.gz")
    ('T1w', 'sub-01_run-2')
    """
    path = source if isinstance(source, (str, os.PathLike)) else source.get_filename()
    name = without_extensions(Path(path).name) if path else ""
    bids = _BIDS_NAME.fullmatch(name)
    return bids[1] if bids else name or UNNAMED


def sidecar_name(stem: str) -> str:
    return stem + SIDECAR_ENDING


def file_names(
    stem: str,
    *,
    maps: Sequence[str] = (),
    posteriors: Sequence[str] = (),
    corrected: Sequence[str] = (),
    bias: Sequence[str] = (),
    figure: bool = False,
) -> dict[str, str]:
    """A result's files by role, the sidecar last.

    `maps` and `posteriors` list class names; `corrected` and `bias` list each channel's contrast.
    """
    names = {
        "labels": f"{stem}_dseg.nii.gz",
        "table": f"{stem}_dseg.tsv",
        "mask": _image_name(stem, "mask", desc="brain"),
    }
    for label in maps:
        names[f"map:{label}"] = _image_name(stem, "probseg", label=label)
    for label in posteriors:
        names[f"posterior:{label}"] = _image_name(stem, "probseg", label=label, desc="posterior")
    for kind, contrasts in ("corrected", corrected), ("bias", bias):
        for channel, contrast in enumerate(contrasts, 1):
            repeated = contrast in contrasts[: channel - 1]
            desc = f"{kind}{channel}" if repeated else kind
            names[f"{kind}:{channel}"] = _image_name(stem, contrast, desc=desc)
    if figure:
        names["figure"] = f"{stem}_overlay.png"
    return names | {"sidecar": sidecar_name(stem)}


def name_pattern(stem: str, *, labels: str = "[A-Za-z0-9]+") -> re.Pattern[str]:
    """Matches each name that a result with this stem can have, and no longer stem's."""
    # NUL cannot be part of a file's name, so it can stand in for the parts that vary.
    label, contrast, number = "\0L", "\0C", "\0N"
    names = [*file_names(stem, maps=[label], posteriors=[label], figure=True).values()]
    names += [_image_name(stem, contrast, desc=kind + number) for kind in ("corrected", "bias")]
    pattern = "|".join(map(re.escape, names))
    for stand_in, varying in (label, f"(?:{labels})"), (contrast, _ANY_CONTRAST), (number, r"\d*"):
        pattern = pattern.replace(stand_in, varying)
    return re.compile(pattern)


def family_of(stem: str) -> str:
    """The stem without the entities that mrseg adds to. Only within a family can names clash."""
    return re.sub(r"_(label|desc)-[^_]+", "", stem)


def _image_name(stem: str, suffix: str, *, label: str = "", desc: str = "") -> str:
    """BIDS allows an entity once, so one that the stem has is extended: desc-preprocBrain."""
    entities = {"label": label, "desc": desc}
    if re.fullmatch(_ENTITIES, stem):
        for key, earlier in re.findall(r"_(label|desc)-([^_]+)", stem):
            entities[key] = earlier + entities[key][:1].upper() + entities[key][1:]
        stem = family_of(stem)
    added = "".join(f"_{key}-{value}" for key, value in entities.items() if value)
    return f"{stem}{added}_{suffix}.nii.gz"
