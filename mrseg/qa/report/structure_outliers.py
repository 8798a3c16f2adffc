"""Finds the structures that are too large or small for their head, or far from their twin."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mrseg.qa.report.outliers import FEWEST, LIMIT, Departure, robust_spread
from mrseg.qa.report.rows import ReportRow
from mrseg.qa.text import amount
from mrseg.qa.twins import by_kind, kind_of

# The least spread of a log volume between people, and between sides. Cavities and the smallest
# nuclei vary far more than the rest.
_USUAL = (0.09, 0.07)
_LEAST_SPREADS = {
    "Amygdala": (0.12, 0.10),
    "Accumbens-area": (0.15, 0.13),
    "Lateral-Ventricle": (0.45, 0.25),
    "Inf-Lat-Vent": (0.45, 0.35),
    "3rd-Ventricle": (0.35, 0.0),
    "4th-Ventricle": (0.25, 0.0),
}
_SLACK_ML = 0.1  # added to each volume, since a ratio of a few voxels means nothing


def find_structure_outliers(rows: Sequence[ReportRow]) -> list[list[Departure]]:
    """Each row's departures. Only results of one contrast and model are compared."""
    groups: dict[tuple[object, ...], list[int]] = defaultdict(list)
    for position, row in enumerate(rows):
        if row.structures:
            groups[row.contrast, row.model_version, frozenset(row.structures)].append(position)
    found: list[list[Departure]] = [[] for _ in rows]
    for positions in groups.values():
        peers = [rows[position] for position in positions]
        for member, departure in (*_for_head_size(peers), *_from_twin(peers)):
            found[positions[member]].append(departure)
    return found


def _for_head_size(peers: Sequence[ReportRow]) -> Iterator[tuple[int, Departure]]:
    if len(peers) < FEWEST:
        return
    if all(row.icv_ml for row in peers):
        whole, sizes = "ICV", np.array([row.icv_ml for row in peers])
    else:
        whole = "brain's volume"
        sizes = np.array([sum(row.volumes.values()) + (row.excluded_ml or 0) for row in peers])
    for name in peers[0].structures:
        volumes = np.array([row.structures[name] for row in peers])
        shares = np.log((volumes + _SLACK_ML) / sizes)
        offsets = shares - np.median(shares)
        least, _ = _LEAST_SPREADS.get(kind_of(name), _USUAL)
        scores = np.abs(offsets) / robust_spread(shares, least)
        expected = sizes * np.median(volumes / sizes)
        for member in np.flatnonzero(scores > LIMIT).tolist():
            reason = (
                f"{'Large' if offsets[member] > 0 else 'Small'} {name} for the {whole}: "
                f"{amount(volumes[member])} mL (expected {amount(expected[member])})."
            )
            yield member, Departure(f"structure:{name}", float(scores[member]), reason)


def _from_twin(peers: Sequence[ReportRow]) -> Iterator[tuple[int, Departure]]:
    """Judged against equal sides, not the median, which a cohort of patients could move."""
    for kind, names in by_kind(peers[0].structures).items():
        if len(names) != 2:
            continue
        left, right = (np.array([row.structures[name] for row in peers]) for name in names)
        ratios = np.log((left + _SLACK_ML) / (right + _SLACK_ML))
        _, least = _LEAST_SPREADS.get(kind, _USUAL)
        scores = np.abs(ratios) / (robust_spread(ratios, least) if len(peers) >= FEWEST else least)
        for member in np.flatnonzero(scores > LIMIT).tolist():
            smaller = names[0] if ratios[member] < 0 else names[1]
            reason = (
                f"{smaller} is far smaller than its twin: {amount(left[member])} mL on the left, "
                f"{amount(right[member])} on the right."
            )
            yield member, Departure(f"structure:{smaller}", float(scores[member]), reason)
