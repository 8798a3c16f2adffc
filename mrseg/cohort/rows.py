"""One row for each scan of an output folder, from its sidecars and its ledger alone."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mrseg.cohort.ledger import Entry, Ledger, ledgers_in
from mrseg.doubts import codes_of
from mrseg.errors import InputError
from mrseg.io.results.names import SIDECAR_ENDING
from mrseg.io.results.sidecar import ForeignSidecarError, find_sidecars, read_sidecar
from mrseg.qa.report.rows import ReportRow
from mrseg.settings import Settings

_NO_EFFECT_ON_VOLUMES = ("max_voxels", "posteriors", "save_bias", "figure", "mni", "mni_resolution")


@dataclass(frozen=True, kw_only=True)
class Row(ReportRow):
    """What the report shows, and what only the table has. Only an "ok" row has numbers."""

    sidecar: Path | None = None
    warning_codes: tuple[str, ...] = ()
    model: str = ""
    converged: bool | None = None
    version: str = ""
    has_regions: bool = False
    method: frozenset[tuple[str, object]] = frozenset()  # the settings that move volumes


def gather_rows(output: Path) -> list[Row]:
    """The scans that runs were given, and any other results in the folder, by id."""
    rows = []
    others = set(find_sidecars(output))
    for ledger in ledgers_in(output):
        for entry in ledger.entries():
            others.discard(entry.sidecar(ledger.output))
            inner = "".join(f"{part}/" for part in ledger.output.relative_to(output).parts)
            rows.append(_row_of_entry(ledger, entry, inner + entry.id))

    stems = {path: path.name.removesuffix(SIDECAR_ENDING) for path in sorted(others)}
    taken = {row.id for row in rows}
    repeats = Counter([*stems.values(), *taken])
    for path, stem in stems.items():
        scan_id = (
            stem if repeats[stem] == 1 else path.relative_to(output).with_name(stem).as_posix()
        )
        if row := _row_of(path, f"./{scan_id}" if scan_id in taken else scan_id, ""):
            rows.append(row)
    return sorted(rows, key=lambda row: row.id)


def _row_of_entry(ledger: Ledger, entry: Entry, scan_id: str) -> Row:
    sidecar = entry.sidecar(ledger.output)
    if problem := ledger.problem(entry):
        return Row(id=scan_id, image=entry.image, status=problem.status, error=problem.reason)
    if os.path.lexists(sidecar) and (row := _row_of(sidecar, scan_id, entry.image)):
        return row
    unfinished = "It has no result yet. If no job is at work on it, run the command again."
    return Row(id=scan_id, image=entry.image, status="pending", error=unfinished)


def _row_of(path: Path, scan_id: str, image: str) -> Row | None:
    """None if the sidecar is another program's."""
    try:
        sidecar = read_sidecar(path)
    except ForeignSidecarError:
        return None
    except InputError as error:
        return Row(id=scan_id, image=image, status="failed", error=str(error))
    image = image or sidecar.sources[0].path or sidecar.sources[0].name
    content = sidecar.content
    return Row(
        id=scan_id,
        image=image,
        volumes={entry.name: entry.volume_ml for entry in content["classes"]},
        structures={entry.name: entry.volume_ml for entry in content["structure_table"]},
        structure_colors={entry.name: entry.color for entry in content["structure_table"]},
        lesion_count=None if content["lesions"] is None else len(content["lesions"]),
        quality=content["quality"],
        warnings=content["warnings"],
        warning_codes=codes_of(content["warnings"]),
        contrast="+".join(content["contrasts"]),
        sidecar=path,
        excluded_ml=content["excluded_ml"],
        icv_ml=content["icv_ml"],
        intracranial_csf_ml=content["intracranial_csf_ml"],
        model_version=content["model_version"],
        model=sidecar.settings.model,
        converged=content["converged"],
        has_regions=bool(content["regions"]),
        version=sidecar.mrseg_version,
        method=_method(sidecar.settings),
    )


@cache  # so that a cohort's rows share one
def _method(settings: Settings) -> frozenset[tuple[str, object]]:
    items = settings.as_dict().items()
    return frozenset((name, value) for name, value in items if name not in _NO_EFFECT_ON_VOLUMES)
