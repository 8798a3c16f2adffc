"""Measures as people read them: a line for each region, with its two sides together."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from mrseg.measures.rows import WEAK_MARK, WEAK_NOTE, WEAK_PARCELS, WEAK_REGIONS, Measure
from mrseg.qa.text import amount
from mrseg.record import Findings

WEAK_FOOTNOTE = f"{WEAK_MARK} {WEAK_NOTE}"
WEAK_PARCEL_FOOTNOTE = f"{WEAK_MARK} Too weak to publish: the volumes of the parcels {', '.join(sorted(WEAK_PARCELS))}."
WHOLES = {
    "total": "Total",
    "excluded": "Excluded",
    "icv": "Intracranial (ICV)",
    "intracranial_csf": "Intracranial CSF",
}


@dataclass(frozen=True)
class Line:
    """One kind of measure of one region."""

    region: str
    measure: str
    cells: dict[str, Measure] = field(default_factory=dict)  # "left", "right", "", "asymmetry"

    @property
    def title(self) -> str:
        return WHOLES.get(self.region) or marked(self.region)

    @property
    def sided(self) -> bool:
        return set(self.cells) != {""}

    @property
    def unit(self) -> str:
        return next(iter(self.cells.values())).unit

    @property
    def both(self) -> str:
        """Return the whole region's value as text. Volumes and areas add up, thicknesses do not."""
        if "" in self.cells:
            return shown(self.cells[""])
        sides = [each.value for each in self.cells.values() if each.side]
        return amount(sum(sides)) if self.measure != "thickness" and len(sides) == 2 else ""


def lines_of(measures: Iterable[Measure], findings: Findings) -> list[Line]:
    """Without the cortical parcels, which are too many to read: their lobes stand for them."""
    parcels = {parcel.name.split("-", 2)[-1] for parcel in findings.parcel_table}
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
    return f"{region} {WEAK_MARK}" if region in WEAK_REGIONS else region


def shown(measure: Measure) -> str:
    if measure.unit == "%":
        return f"{round(measure.value, 1) + 0:+.1f}%"
    return amount(measure.value) if measure.unit else f"{measure.value:.0f}"


def shown_share(volume: float, findings: Findings) -> str:
    """Of the classes' total, which excluded voxels are no part of."""
    return f"{volume / (sum(entry.volume_ml for entry in findings.classes) or 1):.1%}"


def shown_centile(centile: float | None) -> str:
    """No few controls tell the far tails apart. Rounding never carries one over the 5th or 95th.

    >>> [shown_centile(each) for each in (0.7, 4.8, 49.6, 95.2, 99.4, None)]
    ['<1', '4', '50', '96', '>99', '']
    """
    if centile is None:
        return ""
    if not 1 <= centile <= 99:
        return "<1" if centile < 1 else ">99"
    whole = round(centile)
    return str(min(whole, 4) if centile < 5 else max(whole, 96) if centile > 95 else whole)
