"""Signs, in a result alone, that it is wrong. Each limit lies well outside what good scans give."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from mrseg.qa.text import amount
from mrseg.record import TISSUES

if TYPE_CHECKING:
    from mrseg.record import Record

__all__ = ["doubts"]

_BRAIN_ML = (800, 2200)
_SHARES = {"CSF": (0.01, 0.40), "GM": (0.30, 0.72), "WM": (0.18, 0.55)}


def doubts(record: Record) -> list[str]:
    """A warning for each thing about the result that looks wrong."""
    return [*_of_the_fit(record), *_of_the_volumes(record)]


def _of_the_fit(record: Record) -> Iterator[str]:
    if not record.converged:
        yield "The fit did not converge, so the labels and volumes may be off. Check the figure."


def _of_the_volumes(record: Record) -> Iterator[str]:
    has_priors = any(source.role.startswith("prior:") for source in record.sources)
    if record.names != TISSUES or has_priors or min((*record.labels.shape, 1)[:3]) == 1:
        return
    total = sum(record.volumes.values())
    if not _BRAIN_ML[0] <= total <= _BRAIN_ML[1]:
        yield f"The mask holds {amount(total)} mL, which is implausible for a human brain."
    for name, (least, most) in _SHARES.items():
        share = record.volumes[name] / total
        if not least <= share <= most:
            yield f"{name} is {share:.0%} of the brain, where {least:.0%} to {most:.0%} is usual."
