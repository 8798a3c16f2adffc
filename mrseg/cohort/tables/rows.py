"""One row for each scan of an output folder, from its sidecars and its ledger alone."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from mrseg.cohort.running.ledger import Entry, Ledger, ledgers_in
from mrseg.cohort.running.staleness import Place, as_reason
from mrseg.cohort.scan import Metadata
from mrseg.cohort.tables.participants import participant_finder
from mrseg.errors import InputError
from mrseg.io.results.names import SIDECAR_ENDING
from mrseg.io.results.sidecar import ForeignSidecarError, find_sidecars, read_sidecar
from mrseg.measures.rows import measures_of
from mrseg.qa.review.rows import ReportRow
from mrseg.record import Acquisition, Visit
from mrseg.settings import Settings
from mrseg.warning_codes import codes_of

_NO_EFFECT_ON_VOLUMES = ("max_voxels", "posteriors", "save_bias", "figure", "mni", "mni_resolution")


@dataclass(frozen=True, kw_only=True)
class Row(ReportRow):
    """What the report shows, and what only the table has. Only an "ok" row has numbers."""

    subject: str = ""  # empty if nothing says whose scan it is
    session: str = ""
    years: float | None = None  # since the subject's first visit
    covariates: Mapping[str, str] = field(default_factory=dict)  # by heading; "" where missing
    change_page: Path | None = None  # flips between this visit and the one before
    visit: Visit | None = None  # if it was fitted together with others
    sidecar: Path | None = None
    model: str = ""
    converged: bool | None = None
    version: str = ""
    has_regions: bool = False
    acquisition: Acquisition = field(default_factory=Acquisition)
    settings: Settings = field(default_factory=cache(Settings))  # one for all rows without any
    masking: str = ""
    atlas_used: bool = False
    atlas: str = ""  # its name, where the result has it
    method: frozenset[tuple[str, object]] = frozenset()  # the settings that move volumes


def gather_rows(output: Path) -> list[Row]:
    """The scans that runs were given, and any other results in the folder, by id."""
    rows = []
    others = set(map(str, find_sidecars(output)))
    for ledger in ledgers_in(output):
        entries = ledger.entries()
        others -= {str(entry.sidecar(ledger.output)) for entry in entries}
        inner = "".join(f"{part}/" for part in ledger.output.relative_to(output).parts)
        listed = _rows_of_entries(ledger, entries)
        rows += [replace(row, id=inner + row.id) for row in listed] if inner else listed

    stems = {path: path.name.removesuffix(SIDECAR_ENDING) for path in sorted(map(Path, others))}
    taken = {row.id for row in rows}
    repeats = Counter([*stems.values(), *taken])
    for path, stem in stems.items():
        scan_id = (
            stem if repeats[stem] == 1 else path.relative_to(output).with_name(stem).as_posix()
        )
        if row := _row_of(path, f"./{scan_id}" if scan_id in taken else scan_id, None):
            rows.append(replace(row, **vars(Metadata().or_from_name(stem))))
    find = participant_finder(output)
    rows = [_joined(row, find(row.id, row.subject, row.image)) for row in rows]
    rows = [_with_change_page(row, output) for row in rows]
    return sorted(rows, key=lambda row: row.id)


def row_of_result(sidecar: Path, scan_id: str, covariates: Mapping[str, str]) -> Row:
    """Of a result that has just been saved, outside any cohort."""
    row = _row_of(sidecar, scan_id, None)
    assert row
    return replace(row, covariates=covariates)


def _rows_of_entries(ledger: Ledger, entries: Sequence[Entry]) -> list[Row]:
    by_id = {entry.id: _row_of_entry(ledger, entry) for entry in entries}
    rows = []
    for entry in entries:
        row = by_id[entry.id]
        # A killed run may have given a person another visit, or redone only some of their visits.
        images = tuple(by_id[each].checksum if each in by_id else "" for each in entry.visits)
        place = Place(entry.visits.index(entry.id) + 1, images) if images else Place()
        if row.status == "ok" and (changes := place.changes_since(row.visit)):
            row = Row(id=row.id, image=row.image, status="stale", error=as_reason(changes))
        metadata = entry.metadata.or_from_name(entry.id)
        if entry.visits and not metadata.subject:
            metadata = replace(metadata, subject=entry.visits[0])
        rows.append(replace(row, **vars(metadata)))
    return rows


def _with_change_page(row: Row, output: Path) -> Row:
    if not (row.change_page and row.change_page.exists()):
        return row
    return replace(row, pages={"Change": row.change_page.relative_to(output).as_posix()})


def _joined(row: Row, participant: Metadata | None) -> Row:
    if not participant:
        return row
    return replace(
        row,
        subject=participant.subject if row.subject in ("", row.id) else row.subject,
        session=row.session or participant.session,
        covariates={**row.covariates, **participant.covariates},
    )


def _row_of_entry(ledger: Ledger, entry: Entry) -> Row:
    sidecar = entry.sidecar(ledger.output)
    if problem := ledger.problem(entry):
        return Row(id=entry.id, image=entry.image, status=problem.status, error=problem.reason)
    if os.path.lexists(sidecar) and (row := _row_of(sidecar, entry.id, entry)):
        return row
    if entry.fault:
        return Row(id=entry.id, image=entry.image, status="failed", error=entry.fault)
    unfinished = "It has no result yet. If no job is at work on it, run the command again."
    return Row(id=entry.id, image=entry.image, status="pending", error=unfinished)


def _row_of(path: Path, scan_id: str, entry: Entry | None) -> Row | None:
    """None if the sidecar is another program's."""
    image = entry.image if entry else ""
    try:
        sidecar = read_sidecar(path)
    except ForeignSidecarError:
        return None
    except InputError as error:
        return Row(id=scan_id, image=image, status="failed", error=str(error))
    if entry and (changes := entry.request.changes_since(sidecar)):
        return Row(id=scan_id, image=image, status="stale", error=as_reason(changes))
    image = image or sidecar.sources[0].path or sidecar.sources[0].name
    content = sidecar.content
    priors = tuple(source.role for source in sidecar.sources if source.role.startswith("prior:"))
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
        measures=measures_of(sidecar.findings),
        checksum=sidecar.sources[0].sha256,
        edits=tuple(content["edits"].values()),
        sidecar=path,
        excluded_ml=content["excluded_ml"],
        icv_ml=content["icv_ml"],
        intracranial_csf_ml=content["intracranial_csf_ml"],
        model_version=content["model_version"],
        model=sidecar.settings.model,
        converged=content["converged"],
        has_regions=bool(content["regions"]),
        acquisition=content["acquisition"],
        settings=sidecar.settings,
        masking=content["masking"],
        atlas_used=content["atlas_used"],
        atlas=content["atlas"].get("name", ""),
        version=sidecar.mrseg_version,
        method=_method(sidecar.settings, content["contrasts"][1:], priors),
        visit=content["visit"],
        change_page=sidecar.files.get("change_page"),
    )


@cache  # so that a cohort's rows share one
def _method(
    settings: Settings, channels: tuple[str, ...], priors: tuple[str, ...]
) -> frozenset[tuple[str, object]]:
    items = (settings.as_dict() | {"channels": tuple(sorted(channels)), "priors": priors}).items()
    return frozenset((name, value) for name, value in items if name not in _NO_EFFECT_ON_VOLUMES)
