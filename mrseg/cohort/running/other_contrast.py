"""Refuse a run whose scans are of another contrast than the results that its folder holds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from mrseg.cohort.running.ledger import Ledger
from mrseg.cohort.running.staleness import checksum_if_readable
from mrseg.cohort.scan import ListedScan
from mrseg.errors import InputError, OutputError
from mrseg.io.results.destination import differ_by_suffix
from mrseg.io.results.names import sidecar_name, without_extensions
from mrseg.io.results.sidecar import find_sidecars, read_sidecar
from mrseg.record import Source


def check_no_result_is_displaced(output: Path, scans: Sequence[ListedScan]) -> None:
    """Raise OutputError if a scan such as sub-01_T2w would replace the result of sub-01_T1w."""
    places = {entry.id: entry.sidecar(output) for entry in Ledger(output).entries()}
    places |= {s.id: output / s.place[0] / sidecar_name(s.place[1]) for s in scans if s.place}
    for scan in scans:
        for earlier in _scans_behind([places[scan.id]] if scan.id in places else []):
            if differ_by_suffix(earlier.name, Path(scan.image).name) and _differs(scan, earlier):
                raise _refusal(output, earlier, Path(scan.image).name)


def check_suffix_belongs(output: Path, suffix: str) -> None:
    """Raise OutputError if a derivatives folder has results, but none of this suffix."""
    other = None
    for source in _scans_behind(path for at in output.glob("sub-*") for path in find_sidecars(at)):
        if without_extensions(source.name).endswith(f"_{suffix}"):
            return
        other = source
    if other:
        raise _refusal(output, other, f"{suffix} scans")


def _scans_behind(sidecars: Iterable[Path]) -> Iterator[Source]:
    for path in sidecars:
        with suppress(InputError):
            yield read_sidecar(path).sources[0]


def _differs(scan: ListedScan, earlier: Source) -> bool:
    """Return whether a scan's content differs from the earlier one's, and not just its name."""
    return checksum_if_readable(scan.image) != earlier.sha256


def _refusal(output: Path, earlier: Source, coming: str) -> OutputError:
    return OutputError(
        f"{output} holds the result of {earlier.name}, so it cannot take {coming}. Nothing was "
        "changed. Give each contrast its own output folder."
    )
