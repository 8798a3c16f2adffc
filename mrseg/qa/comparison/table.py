"""The table of a comparison: a row of numbers for each label."""

from __future__ import annotations

from dataclasses import dataclass

from mrseg.qa.text import amount


@dataclass(frozen=True, kw_only=True)
class LabelComparison:
    """This says how A and B agree on one label.

    Distances are None if only one of them has it. Volumes count labelled voxels, so they differ
    from a result's own, which sum tissue fractions.
    """

    label: int
    name: str | None
    dice: float
    mean_distance_mm: float | None
    hausdorff95_mm: float | None
    hausdorff_mm: float | None
    volume_a_ml: float
    volume_b_ml: float
    difference_ml: float  # B minus A
    difference_percent: float | None  # of A


HEADINGS = ("label", "Dice", "mean mm", "95% mm", "max mm", "A mL", "B mL", "B-A mL", "B-A %")


def cells_of(entry: LabelComparison) -> tuple[str, ...]:
    """Return one label's line of the table under HEADINGS."""
    distances = entry.mean_distance_mm, entry.hausdorff95_mm, entry.hausdorff_mm
    return (
        f"{entry.label} {entry.name or ''}".strip(),
        f"{entry.dice:.3f}",
        *("n/a" if distance is None else f"{distance:.2f}" for distance in distances),
        amount(entry.volume_a_ml),
        amount(entry.volume_b_ml),
        ("+" if entry.difference_ml > 0 else "") + amount(entry.difference_ml),
        "n/a" if entry.difference_percent is None else f"{entry.difference_percent:+.1f}",
    )
