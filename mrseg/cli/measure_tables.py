"""One scan's measures as tables in the terminal."""

from collections import Counter
from collections.abc import Mapping, Sequence

from mrseg.measures.rows import measures_of, with_asymmetries
from mrseg.record import Findings
from mrseg.reporting.lines import (
    WHOLES,
    Line,
    lines_of,
    shown,
    shown_centile,
    shown_share,
    weak_footnotes,
)

Centiles = Mapping[tuple[str, str, str], float]


def print_measures(findings: Findings, centiles: Centiles) -> None:
    measures = with_asymmetries(measures_of(findings))
    classes = measures[: len(findings.classes)]
    names = {each.key: entry.name for each, entry in zip(classes, findings.classes, strict=True)}
    rows = [["Class", "mL", "Share", *(["Centile"] if centiles else [])]]
    for each in measures:
        if each.key in names or each.region in WHOLES:
            share = shown_share(each.value, findings) if each.key in names else ""
            name = names.get(each.key) or WHOLES[each.region]
            rows.append([name, shown(each), share, shown_centile(centiles.get(each.key))])
    _print(rows)

    others = (each for each in measures if each.key not in names and each.region not in WHOLES)
    lines = lines_of(others, findings)
    for kind, title in ("volume", "Structure"), ("thickness", "Thickness"), ("area", "Area"):
        if of_kind := [line for line in lines if line.measure == kind]:
            _print_regions(title, of_kind, centiles)
    if footnotes := weak_footnotes(measures):
        print(*footnotes, sep="\n", end="\n\n")
    if findings.lesions is not None:
        places = Counter(lesion.location for lesion in findings.lesions).most_common()
        print(f"Lesions found: {', '.join(f'{n} {place}' for place, n in places) or 'none'}\n")


def _print_regions(title: str, lines: Sequence[Line], centiles: Centiles) -> None:
    both = "Mean" if lines[0].measure == "thickness" else "Total"
    rows = [[f"{title} ({lines[0].unit})", "Left", "Right", both]]
    if centiles:
        rows[0] += ["Centile: left", "right", both.lower(), "asymmetry"]
    for line in lines:
        cells = [line.cells.get(side) for side in ("left", "right", "", "asymmetry")]
        values = [shown(each) if each else "" for each in cells[:2]]
        ranks = [shown_centile(centiles.get(each.key)) if each else "" for each in cells]
        rows.append([line.title, *values, line.both, *ranks])
    _print(rows)


def _print(rows: Sequence[Sequence[str]]) -> None:
    """Print rows as an aligned table, with only as many columns as the first row has."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=False))
    for name, *cells in rows:
        padded = (cell.rjust(max(width, 7)) for cell, width in zip(cells, widths, strict=False))
        print("  ".join([name.ljust(first), *padded]).rstrip())
    print()
