"""What shows, in a result alone, that it is wrong. Each limit lies well outside good scans."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from mrseg.io.images.geometry import grid_of
from mrseg.io.images.grid import voxels_of
from mrseg.qa import shape
from mrseg.qa.measures import key_of
from mrseg.qa.text import amount, number
from mrseg.record import LESION, TISSUES
from mrseg.warning_codes import CodedWarning

if TYPE_CHECKING:
    from mrseg.record import Record

__all__ = ["implausibilities"]

# In brackets: the range over our reference scans, which include old, ill and thick-sliced ones.
_BRAIN_ML = (800, 2200)  # [1,050 to 2,020]
_SHARES = {"CSF": (0.02, 0.40), "GM": (0.30, 0.72), "WM": (0.18, 0.55)}
_NEARLY_EMPTY = 0.01  # of the voxels that a class would have if all were equal
_WORST_CJV = 1.6  # [0.3 to 1.05 on T1]
_WORST_LEAST_CJV = 3.0  # [up to 1.7, on a FLAIR with thick slices]
_MOST_GHOSTING = 0.05  # [up to 0.02]; at 0.1, ghosts pass for lesions
_MOST_UNCERTAINTY = 0.25
_FLATTEST_FACE = 0.55  # [up to 0.27]
_MOST_WM_AT_RIM = 0.2  # [up to 0.02 on T1, 0.12 on T2]
_MOST_LOPSIDED = 0.45  # [up to 0.29 where it is weighed]
_LEAST_CSF_TO_WEIGH = 0.15  # less is mostly ventricles, which need not lie at the centre
_MOST_LISTED = 8


def implausibilities(record: Record) -> list[CodedWarning]:
    """Return a warning for each thing about the result that looks wrong."""
    empty = _nearly_empty(record)
    found = [*_of_the_fit(record, empty), *_of_ghosts(record)]
    has_priors = any(source.role.startswith("prior:") for source in record.sources)
    if set(TISSUES) <= set(record.names) and not has_priors:
        found += _of_the_anatomy(record, empty)
    return found


def _nearly_empty(record: Record) -> dict[str, int]:
    expected = [entry for entry in record.classes if entry.name != LESION]
    even_share = sum(entry.voxels for entry in expected) / max(1, len(expected))
    return {c.name: c.voxels for c in expected if c.voxels < _NEARLY_EMPTY * even_share}


def _of_the_fit(record: Record, empty: dict[str, int]) -> Iterator[CodedWarning]:
    if not record.converged:
        yield CodedWarning(
            "not_converged",
            "The fit did not converge, so the labels and volumes may be off. Check the figure.",
        )
    if empty:
        listed = ", ".join(
            f"{name} ({voxels:,})" for name, voxels in list(empty.items())[:_MOST_LISTED]
        )
        listed += ", ..." if len(empty) > _MOST_LISTED else ""
        yield CodedWarning(
            "empty_class",
            f"Almost no voxels are labelled {listed}. The image may hold fewer classes than were "
            "asked for, or the mask may be wrong.",
        )
    poor, uncertainty = [*_of_poor_contrast(record)], record.quality.get("uncertainty")
    yield from poor
    if not poor and uncertainty is not None and uncertainty > _MOST_UNCERTAINTY:
        yield CodedWarning(
            "poor_contrast",
            f"The contrast between the classes is poor: the model expects {uncertainty:.0%} of its "
            "own labels to be wrong. Look for noise, or ask for fewer classes.",
        )


def _of_poor_contrast(record: Record) -> Iterator[CodedWarning]:
    """Yield a warning for each channel that does not tell the tissues apart well enough.

    Every T1, or else the best channel, must part GM from WM. The others must part some pair.
    """
    contrasts = record.contrasts
    cjvs = [record.quality.get(key_of("cjv", channel)) or 0 for channel in range(len(contrasts))]
    for channel, (contrast, cjv) in enumerate(zip(contrasts, cjvs, strict=True)):
        least = record.quality.get(key_of("least_cjv", channel)) or 0
        best = "T1w" not in contrasts and cjv == min(cjvs)
        if (contrast == "T1w" or best) and cjv > _WORST_CJV:
            where = f" in the {_name_of(record, channel)}" if len(contrasts) > 1 else ""
            advice = "look for noise or motion" if contrast == "T1w" else "add a T1 scan"
            yield CodedWarning(
                "poor_contrast",
                f"The contrast between GM and WM is poor{where} (CJV {number(cjv)}, where a good "
                f"T1 scan has less than 1), so their volumes are unreliable: {advice}.",
            )
        elif least > _WORST_LEAST_CJV:
            yield CodedWarning(
                "poor_contrast",
                f"The {_name_of(record, channel)} parts no two tissues well (CJV {number(least)} "
                "at best). Look for noise or motion in it, and leave it out if it has them.",
            )


def _name_of(record: Record, channel: int) -> str:
    """Return what a warning calls one of a result's channels."""
    name = f"{record.contrasts[channel]} scan"
    return f"{name} (channel {channel + 1})" if len(record.contrasts) > 1 else name


def _of_ghosts(record: Record) -> Iterator[CodedWarning]:
    for channel in range(len(record.contrasts)):
        if (ratio := record.quality.get(key_of("ghosting", channel)) or 0) > _MOST_GHOSTING:
            yield CodedWarning(
                "ghosts",
                f"The {_name_of(record, channel)} has ghosts, as when the head moves: in the air "
                f"they have {ratio:.0%} of the brain's brightness. In the brain they blur the "
                "tissues, and may pass for lesions. "
                "Look at the scan, and repeat it or leave it out.",
            )


def _of_the_anatomy(record: Record, empty: dict[str, int]) -> Iterator[CodedWarning]:
    """Yield a warning for each way in which the result is unlike a whole human brain."""
    labels, mask = voxels_of(record.labels), voxels_of(record.mask)
    tissue = sum(record.volumes.values())
    total = tissue + (record.excluded_ml or 0)
    if shape.is_single_slice(mask) or not tissue > 0:
        return
    least, most = _BRAIN_ML
    if total > most:
        yield CodedWarning(
            "brain_too_large",
            f"The brain's volume, {amount(total)} mL, is implausibly large. The mask may take in "
            "skull, neck or air, or the header's voxel size may be wrong.",
        )
    elif shape.flat_face(mask) > _FLATTEST_FACE:
        yield CodedWarning(
            "brain_cut_off",
            "The brain ends in a flat cut, so part of it seems to be missing from the scan or the "
            f"mask. Its {amount(total)} mL are not the volume of a whole brain.",
        )
        return
    elif total < least:
        yield CodedWarning(
            "brain_too_small",
            f"The brain's volume, {amount(total)} mL, is implausibly small, unless it is an "
            "infant's or an animal's. Check the mask, and the header's voxel size.",
        )

    shares = {name: volume / tissue for name, volume in record.volumes.items()}
    shares["WM"] += shares.get(LESION, 0)
    odd = [
        f"{name} is {shares[name]:.1%} (expected {low:.0%} to {high:.0%})"
        for name, (low, high) in _SHARES.items()
        if not low <= shares[name] <= high and name not in empty
    ]
    if odd:
        plain = record.settings.model == "plain"
        advice = "For a brain, use the default model." if plain else "Check the mask and labels."
        yield CodedWarning(
            "implausible_shares", f"The tissues' shares are implausible: {', '.join(odd)}. {advice}"
        )

    index = {entry.name: entry.index for entry in record.classes}
    csf, wm = index["CSF"], index["WM"]
    zooms = grid_of(record.labels).zooms
    if (rim := shape.share_of_rim(labels, mask, zooms, wm)) > _MOST_WM_AT_RIM:
        yield CodedWarning(
            "wm_at_surface",
            f"{rim:.0%} of the brain's surface is labelled WM, where cortex and CSF belong. The "
            "mask may cut into the brain or take in scalp, or the tissues may be swapped.",
        )
    elif shares["CSF"] > _LEAST_CSF_TO_WEIGH and shape.lopsidedness(labels, csf) > _MOST_LOPSIDED:
        yield CodedWarning(
            "lopsided_csf",
            "The CSF lies much more to one side than the brain does. The mask may be shifted or "
            "take in skull there, or the brain may have a large cavity.",
        )
