"""This module computes the numbers that a visit has because it was fitted with others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mrseg.image.lattice import Array
from mrseg.measures.change import changes_between
from mrseg.measures.growth import Growth
from mrseg.record import Change, Findings, LesionChange, Visit


@dataclass(frozen=True, kw_only=True, eq=False)
class VisitInSeries:
    """This holds what is needed to measure one visit in the person's template and against others.

    The sequences have an entry for each of the person's visits, in the order of time.
    """

    growth: Growth
    names: tuple[str, ...]  # of the classes in `growth`
    earlier: tuple[Findings, ...]  # of the visits before this one
    lesion_changes: tuple[LesionChange, ...] | None = None  # still in the scanner's scale
    protocol_changed: bool = False  # since the visit before
    checksums: tuple[str, ...]
    years: Sequence[float] | None
    scales: Sequence[float | None]  # the scanner's, of volume
    cavities_ml: Sequence[float | None]  # each skull's, as it was measured alone

    @property
    def icv_ml(self) -> float | None:
        """Return the person's intracranial volume: the mean over the visits that show a skull."""
        pairs = zip(self.cavities_ml, self.scales, strict=True)
        known = [ml / (scale or 1) for ml, scale in pairs if ml]
        return math.fsum(known) / len(known) if known else None

    def tissue_volumes(self) -> dict[str, float]:
        """Return the visit's mL of each class but CSF, whose outer edge the warp cannot follow."""
        sums = self.growth.amounts.sum(axis=1, dtype=float) * self.growth.region.voxel_ml
        return {name: float(ml) for name, ml in zip(self.names, sums, strict=True) if name != "CSF"}

    def voxel_ml(self, tissue: str, voxels: Array) -> Array:
        """Return the visit's mL that each of these template voxels stands for, as this tissue.

        A nucleus that is neither GM nor WM follows the borders of the two together.
        """
        made_of = [tissue] if tissue in self.names else ["GM", "WM"]
        factors = self.growth.factors([self.names.index(name) for name in made_of])
        return factors[voxels].astype(float) * self.growth.region.voxel_ml

    def with_changes(self, findings: Findings) -> Findings:
        """Return the findings with the visit's changes since earlier visits."""
        index, scale, first_scale = len(self.earlier), self.growth.scale, self.scales[0]
        before = self.earlier[-1].visit if index else None
        visit = Visit(
            number=index + 1,
            fitted_with=self.checksums,
            years=self._years_since(0),
            drift_percent=100 * (scale / first_scale - 1) if first_scale else None,
            protocol_since=before.protocol_since if before else 1,
        )
        if self.protocol_changed:
            visit = replace(visit, protocol_since=visit.number)
        findings = replace(findings, visit=visit)
        visit = replace(
            visit,
            since_previous=self._changes_since(index - 1, findings),
            since_first=self._changes_since(0, findings),
        )
        changed = self.lesion_changes and tuple(
            replace(row, volume_ml=row.volume_ml / scale) for row in self.lesion_changes
        )
        return replace(findings, visit=visit, lesion_changes=changed)

    def _years_since(self, index: int) -> float | None:
        """Return the years from the visit with this index to this one, if the times are known."""
        years = self.years
        return None if years is None else float(years[len(self.earlier)] - years[index])

    def _changes_since(self, index: int, findings: Findings) -> tuple[Change, ...]:
        """Return each measure's change since the visit with this index, or none for the first."""
        if not self.earlier:
            return ()
        return changes_between(self.earlier[index], findings, self._years_since(index))
