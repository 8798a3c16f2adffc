"""This module computes the change of every measure between two visits."""

from __future__ import annotations

from mrseg.measures.rows import Measure, measures_of
from mrseg.record import LESION, Change, Findings, Visit

# In %: about twice the most that rescans show. docs/change.md says on how few this rests.
_RESCANS = {
    **{"brain": 1.0, "GM": 1.0, "WM": 1.6, "total": 1.5, "CSF": 7.0, "intracranial_csf": 7.0},
    **{"cortex": 0.5, "Cerebral-Cortex": 1.0, "Accumbens-area": 4.0},
}
_VENTRICLE, _LOBE, _OTHER = 7.0, 1.2, 2.0  # the last for any other structure, and any parcel


def changes_between(
    before: Findings, after: Findings, years: float | None, *, alike: bool = True
) -> tuple[Change, ...]:
    """Return the change of the brain's volume, and then of each measure that both visits have.

    Rescans are of one protocol. So no change is held against them if the protocol changed between
    visits that were fitted together, or if the caller knows that the scans are not `alike`.
    """
    alike = alike and not spans_protocols(before.visit, after.visit)
    earlier = {row.column: row.value for row in _with_brain(before)}
    return tuple(
        _change(row, earlier[row.column], years, _rescan_percent(row, after) if alike else None)
        for row in _with_brain(after)
        if row.column in earlier
    )


def spans_protocols(before: Visit | None, after: Visit | None) -> bool:
    """Return whether the protocol changed between two visits that were fitted together."""
    if not (before and after and before.fitted_with == after.fitted_with):
        return False
    return after.protocol_since > before.number


def rescan_error(change: Change) -> float | None:
    """Return the limit in % that a change was held against, or None if there was none."""
    return None if change.beyond_rescan is None else _limit_of(change.region)


def _with_brain(findings: Findings) -> tuple[Measure, ...]:
    """Return a result's measures, led by the brain's volume: GM, WM and lesions together."""
    volumes = {entry.name: entry.volume_ml for entry in findings.classes}
    if not {"GM", "WM"} <= set(volumes):
        return measures_of(findings)
    brain = volumes["GM"] + volumes["WM"] + volumes.get(LESION, 0)
    return Measure("brain", "", "volume", brain, "mL", "brain_ml"), *measures_of(findings)


def _rescan_percent(row: Measure, findings: Findings) -> float | None:
    """Return the change in % that rescans of a measure may show, or None if that is not known."""
    structures = (each.name for each in findings.structure_table)
    is_known = row.region in _RESCANS or row.side or row.region in structures
    return _limit_of(row.region) if is_known and not row.is_appended else None


def _limit_of(region: str) -> float:
    """Return the change in % that rescans may show of a tissue, a structure or a part of cortex."""
    if region.endswith(("-Ventricle", "-Vent")):
        return _VENTRICLE
    return _RESCANS.get(region, _LOBE if region.endswith(" lobe") else _OTHER)


def _change(row: Measure, before: float, years: float | None, limit: float | None) -> Change:
    """Return the change from `before` to this measure, held against the rescans' `limit` in %."""
    percent = 100 * (row.value / before - 1) if before else None
    return Change(
        region=row.region,
        side=row.side,
        measure=row.measure,
        unit=row.unit,
        column=row.column,
        before=before,
        after=row.value,
        change=row.value - before,
        percent=percent,
        percent_per_year=percent / years if years and percent is not None else None,
        beyond_rescan=None if limit is None or percent is None else abs(percent) > limit,
    )
