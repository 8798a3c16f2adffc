"""Measures as people read them: a line for each region, with its two sides together."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from mrseg.io.safe_names import digest
from mrseg.measures.change import rescan_error
from mrseg.measures.rows import WEAK_MARK, WEAK_NOTE, WEAK_PARCELS, WEAK_REGIONS, Measure
from mrseg.qa.text import amount
from mrseg.qa.twins import gyrus_of
from mrseg.record import CHANGE_COLORS, Change, Findings, LesionChange, Visit

WEAK_FOOTNOTE = f"{WEAK_MARK} {WEAK_NOTE}"
_WEAK_PARCELS = ", ".join(sorted(WEAK_PARCELS))
WEAK_PARCEL_FOOTNOTE = f"{WEAK_MARK} Too weak to publish: the volumes of {_WEAK_PARCELS}."
WHOLES = {
    "total": "Total",
    "excluded": "Excluded",
    "icv": "Intracranial (ICV)",
    "intracranial_csf": "Intracranial CSF",
}


@dataclass(frozen=True)
class Line:
    """A line holds one kind of measure of one region, for each side that it has."""

    region: str
    measure: str
    cells: dict[str, Measure] = field(default_factory=dict)  # "left", "right", "", "asymmetry"

    @property
    def title(self) -> str:
        """Return the region's name for readers, marked if its volume is too weak to publish."""
        return WHOLES.get(self.region) or marked(self.region)

    @property
    def sided(self) -> bool:
        """Return whether the line has a left or a right value."""
        return set(self.cells) != {""}

    @property
    def unit(self) -> str:
        """Return the unit of the line's values, such as "mL"."""
        return next(iter(self.cells.values())).unit

    @property
    def both(self) -> str:
        """Return the whole region's value as text. Volumes and areas add up, thicknesses do not."""
        if "" in self.cells:
            return shown(self.cells[""])
        sides = [each.value for each in self.cells.values() if each.side]
        return amount(sum(sides)) if self.measure != "thickness" and len(sides) == 2 else ""


def lines_of(measures: Iterable[Measure], findings: Findings) -> list[Line]:
    """Group measures into lines. The parcels are left out, as their lobes are easier to read."""
    parcels = {gyrus_of(parcel.name) for parcel in findings.parcel_table}
    lines: dict[tuple[str, str], Line] = {}
    for each in measures:
        kind = each.measure.removesuffix("_asymmetry")
        line = lines.setdefault((each.region, kind), Line(each.region, kind))
        line.cells[each.side if kind == each.measure else "asymmetry"] = each
    return [line for line in lines.values() if line.region not in parcels]


def weak_footnotes(measures: Iterable[Measure]) -> list[str]:
    """Return the footnotes that say which of these measures are too weak to publish."""
    weak = {each.region for each in measures if each.weak}
    notes = {WEAK_FOOTNOTE: WEAK_REGIONS, WEAK_PARCEL_FOOTNOTE: WEAK_PARCELS}
    return [note for note, regions in notes.items() if weak & regions]


def marked(region: str) -> str:
    """Return a region's name, with a mark if its volume is too weak to publish."""
    return f"{region} {WEAK_MARK}" if region in WEAK_REGIONS else region


def shown(measure: Measure) -> str:
    """Return a measure's value as text, with the digits that suit its unit."""
    if measure.unit == "%":
        return f"{round(measure.value, 1) + 0:+.1f}%"
    return amount(measure.value) if measure.unit else f"{measure.value:.0f}"


def shown_share(volume: float, findings: Findings) -> str:
    """Return a volume as a percentage of all classes' volumes, without excluded voxels."""
    return f"{volume / (sum(entry.volume_ml for entry in findings.classes) or 1):.1%}"


def new_first(changes: Iterable[LesionChange]) -> list[LesionChange]:
    """Return the lesions' changes sorted: new lesions first, and the largest first among each."""
    return sorted(changes, key=lambda each: (each.kind != "new", -each.volume_ml))


def counted(changes: Iterable[LesionChange]) -> str:
    """Return how many lesions changed in each way, as in "2 new, 1 shrunk", or "no change"."""
    kinds = [each.kind for each in changes]
    return ", ".join(f"{kinds.count(k)} {k}" for k in CHANGE_COLORS if k in kinds) or "no change"


def place_of(lesion: LesionChange) -> str:
    """Return a lesion's place in words, as in "left frontal, periventricular"."""
    site = "" if lesion.location == "unknown" else lesion.location
    return ", ".join(filter(None, (f"{lesion.side} {lesion.lobe}".strip(), site))) or "site unknown"


def lesion_key(visit: Visit | None, change: LesionChange | None) -> str:
    """Return a short name for one of a visit's changed lesions, or without one for the visit.

    It starts with a letter, so that no spreadsheet takes it for a number.
    """
    lesion = change and (change.kind, [f"{mm:.2f}" for mm in change.centre])
    content = repr((visit and (visit.fitted_with, visit.number), lesion))
    return "k" + digest(content)[:12]


def with_error(change: Change, digits: int = 1) -> str:
    """Return a change in % with the error that rescans show, where known, as in "-0.4% ± 1%"."""
    if change.percent is None:
        return ""
    error = rescan_error(change)
    return f"{change.percent:+.{digits}f}%" + (f" ± {error:g}%" if error else "")


def finding(change: Change, digits: int = 1) -> str:
    """Return what a change shows: that none was detected, or else its yearly rate if it has one."""
    if change.beyond_rescan is False:
        return "no change detected"
    return (
        "" if change.percent_per_year is None else f"{change.percent_per_year:+.{digits}f}% a year"
    )


def shown_centile(centile: float | None) -> str:
    """Return a centile as a whole number, which is never rounded across the 5th or the 95th.

    >>> [shown_centile(each) for each in (0.7, 4.8, 49.6, 95.2, 99.4, None)]
    ['<1', '4', '50', '96', '>99', '']
    """
    if centile is None:
        return ""
    if not 1 <= centile <= 99:
        return "<1" if centile < 1 else ">99"
    whole = round(centile)
    return str(min(whole, 4) if centile < 5 else max(whole, 96) if centile > 95 else whole)
