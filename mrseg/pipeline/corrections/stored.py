"""This module brings a stored result up to date with its edited images.

Edits of label images are always measured against the fit, so that undoing one restores the fit's
figures. One that was set aside and copied back is measured against the fit that it was painted on,
and painted onto the present one. An edit of the mask or of the lesions' map gives a new fit. One
of the tissues gives new surfaces, and one of a visit's changed lesions gives it other lesions.
Further edits are painted onto the labels that those draw.
"""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from mrseg.errors import InputError
from mrseg.image.lattice import Array
from mrseg.io.images.geometry import grid_of
from mrseg.io.images.grid import voxels_of
from mrseg.io.images.read import checksum
from mrseg.io.ownership import is_ours
from mrseg.io.results import edits, loading, saving
from mrseg.io.results.edits import (
    CHANGE_LABELS,
    FRACTION_TOLERANCE,
    LABEL_IMAGES,
    LESION_MAP,
    MEASURED,
)
from mrseg.io.results.outputs import PAGE_HEADING, surface_names
from mrseg.io.results.sidecar import Sidecar, read_sidecar
from mrseg.measures.rows import measures_of
from mrseg.pipeline.corrections.measure import (
    TABLES,
    has_own_surfaces,
    with_change_labels,
    with_labels,
    with_labels_and_surfaces,
    with_lesion_map,
)
from mrseg.pipeline.run import run
from mrseg.record import CHANGE_CODES, LESION, Record, Source
from mrseg.reporting.files import figures_of
from mrseg.reporting.lines import counted, shown
from mrseg.settings import Inputs
from mrseg.threads import using_threads
from mrseg.warning_codes import CodedWarning

_TITLES = {"labels": "tissue labels", LESION_MAP: "lesions' map", CHANGE_LABELS: "changed lesions"}
UNMEASURED_CHANGES = CodedWarning(
    "edit_not_followed",
    "Another program has saved the image of the changed lesions, but the release that made this "
    "result kept no copy to measure an edit against. Redo it with --overwrite, and edit it again.",
)
_MOST_NAMED = 6  # measures in the account of an edit


class _Edit(NamedTuple):
    """This holds the values of an image that a user saved, and the voxels that were painted."""

    values: Array
    where: Array  # they differ from those of the fit that they were painted on


def measure_again(path: Path, *, image: str = "", threads: int = 1) -> bool:
    """Measure a stored result's edits, and return whether it changed.

    `image` is where its scan may have moved to.
    Raises InputError, and changes nothing, if an edit cannot be used.
    """
    sidecar = read_sidecar(path)
    archive = edits.read_archive(sidecar)
    saved = {role: edits.content_of(sidecar.files[role]) for role in sidecar.seals}
    with _fit_of(sidecar, archive) as fit, using_threads(threads):
        archive[LESION_MAP] = archive.get(MEASURED) or archive.get(LESION_MAP, b"")
        found = {
            role: _checked(fit, role, data, archive, sidecar.files[role].name)
            for role, data in saved.items()
        }
        _check_maps(sidecar, fit, archive)
        changed = {role: edit for role, edit in found.items() if edit.where.any()}
        if CHANGE_LABELS in edits.saved_since(sidecar) and CHANGE_LABELS not in sidecar.seals:
            fit = replace(fit, warnings=(*fit.warnings, UNMEASURED_CHANGES))
        elif not changed and fit.edits == sidecar.content["edits"]:
            return False

        if "mask" in changed:
            fit = _described(_refitted(fit, changed["mask"], image, threads), fit, changed, "mask")
        if lesion := changed.get(LESION_MAP):
            values = lesion.values[lesion.where].clip(0, 1)
            fit = _described(with_lesion_map(fit, lesion.where, values), fit, changed, LESION_MAP)
        renewed, redrawn = _renewed(fit, changed)
        roles = [role for role in LABEL_IMAGES if role in changed]
        record = base = renewed or fit
        to_paint = [role for role in roles if role in redrawn or not renewed]
        painted = {}
        for role in to_paint:
            painted[role] = _painted(base, role, changed)
            step = replace(with_labels(base, painted), edits=record.edits)
            record = _described(step, record, changed, role)
        for role in roles:
            if folder := _set_aside_without_fit(sidecar, archive, role, changed[role]):
                record = _with_doubt(record, role, folder)

        record = _with_warning(record)
        same = {role for role, edit in found.items() if _is_equal(record, role, edit.values)}
        unaltered = [role for role in same if saved[role].startswith(edits.GZIP)]
        page = path.with_name(f"{record.stem}_page.html")  # release 3 kept no norms to draw it by
        saving.save(
            record,
            path.parent,
            overwrite=True,
            pictures=figures_of(record, with_page=is_ours(page, PAGE_HEADING.encode())),
            metadata=sidecar.metadata,
            threads=threads,
            revision=saving.Revision(
                fit, renewed, redrawn, saved, unaltered, changed.keys() - same
            ),
        )
    return True


def _renewed(fit: Record, changed: Mapping[str, _Edit]) -> tuple[Record | None, tuple[str, ...]]:
    """Return the fit with an edit that redraws other label images, and the roles of those.

    Without such an edit, it returns None and no roles.
    """
    if CHANGE_LABELS in changed:
        if UNMEASURED_CHANGES in fit.warnings:
            raise InputError(UNMEASURED_CHANGES)
        renewed = with_change_labels(fit, _painted(fit, CHANGE_LABELS, changed))
        return _described(renewed, fit, changed, CHANGE_LABELS), LABEL_IMAGES
    if "labels" in changed and has_own_surfaces(fit):
        renewed = with_labels_and_surfaces(fit, _painted(fit, "labels", changed))
        return _described(renewed, fit, changed, "labels"), tuple(TABLES)
    return None, ()


@contextmanager
def _fit_of(sidecar: Sidecar, archive: Mapping[str, bytes]) -> Iterator[Record]:
    """Yield the result as it was before its label images were edited."""
    with TemporaryDirectory() as folder:
        names = surface_names("fit") | {role: path.name for role, path in sidecar.files.items()}
        files = {role: Path(folder, name) for role, name in names.items() if role in archive}
        for role, path in files.items():
            path.write_bytes(archive.get(edits.FIRST + role, archive[role]))
        content = read_sidecar(files["sidecar"]).content if "sidecar" in files else sidecar.content
        yield loading.record_of(replace(sidecar, content=content, files={**sidecar.files, **files}))


def _checked(fit: Record, role: str, data: bytes, archive: Mapping[str, bytes], name: str) -> _Edit:
    """Return an image's edit, against the nearest fit, or refuse one that cannot be measured."""
    values, where = edits.edited_voxels(data, archive[role], role, name)
    if first := archive.get(edits.FIRST + role):  # a copy from before the surfaces were renewed
        where = min(where, edits.edited_voxels(data, first, role, name)[1], key=np.sum)
    for earlier in edits.earlier_fits(archive, role):
        with suppress(InputError):  # that fit may be of another scan
            painted = edits.edited_voxels(data, earlier, role, name)[1]
            where = painted if 0 < painted.sum() < where.sum() else where
    new = np.unique(values[where])
    if role == LESION_MAP:
        unknown, known = new[np.abs(new - 0.5) > 0.5 + FRACTION_TOLERANCE], "fractions from 0 to 1"
    else:
        table = fit.classes if role == "labels" else getattr(fit, TABLES.get(role, ""), ())
        codes = CHANGE_CODES.values() if role == CHANGE_LABELS else [each.index for each in table]
        unknown = np.setdiff1d(new, [0, *(codes or [1])])
        known = "0 and 1" if role == "mask" else f"0 and those in {name.replace('.nii.gz', '.tsv')}"
    if len(unknown):
        listed = ", ".join(f"{code:g}" for code in unknown[:8].tolist())
        raise InputError(f"{name} has the unknown code(s) {listed}. Paint with {known}.")
    if role in ("mask", "labels") and not values.any():
        raise InputError(
            f"{name} is empty. Unpack it from the result's _unedited.tar to start again."
        )
    return _Edit(values, where)


def _set_aside_without_fit(
    sidecar: Sidecar, archive: Mapping[str, bytes], role: str, edit: _Edit
) -> Path | None:
    """Return the folder that an edit seems to have come back from, if its fit was not kept.

    Release 3 kept none. The edit is then nearer to the folder's file than to any known fit, or
    that file has been moved out.
    """
    path, warnings = sidecar.files[role], sidecar.content["warnings"]
    for folder in sorted(path.parent.glob(f"{glob.escape(sidecar.content['stem'])}_edits-*")):
        if not (copy := folder / path.name).exists():
            was_there = any(f"{folder.name}:" in text and path.name in text for text in warnings)
            if was_there and not edits.earlier_fits(archive, role):
                return folder
        elif edits.earlier_fit_name(role, copy) not in archive:
            with suppress(InputError):
                apart = edits.edited_voxels(path.read_bytes(), edits.content_of(copy), role, "")[1]
                if apart.sum() < edit.where.sum():
                    return folder
    return None


def _with_doubt(record: Record, role: str, folder: Path) -> Record:
    """Return the result with a warning that an edit came back from `folder` without its fit."""
    text = (
        f"The edit of the {_TITLES.get(role, role)} seems to come from {folder.name}, whose fit "
        "was not kept, so every difference from the new fit counts as painted. To be sure, unpack "
        "the image from _unedited.tar and paint it again."
    )
    return replace(
        record,
        edits={**record.edits, role: f"{record.edits[role]} {text}"},
        warnings=(*record.warnings, CodedWarning("edit_set_aside", text)),
    )


def _check_maps(sidecar: Sidecar, fit: Record, archive: Mapping[str, bytes]) -> None:
    """Refuse an edit of a tissue's map, which shows as voxels whose maps do not sum to 1."""
    roles = [
        role for role in edits.saved_since(sidecar) if role not in (*sidecar.seals, CHANGE_LABELS)
    ]
    if not roles:
        return
    total: Any = 0
    for role in (f"map:{name}" for name in fit.names):
        path = sidecar.files[role]
        data = archive[role] if role == LESION_MAP else edits.content_of(path)
        total = total + edits.edited_voxels(data, archive["labels"], role, path.name)[0]
    whole = np.abs(total - 1) < FRACTION_TOLERANCE
    voxels = sum(entry.voxels for entry in sidecar.content["classes"])
    if whole.sum() != voxels or (np.abs(total[~whole]) > FRACTION_TOLERANCE).any():
        raise InputError(
            f"{', '.join(sidecar.files[role].name for role in roles)} was edited, but a tissue's "
            "map follows from the labels. Move it away, segment the scan again with --overwrite, "
            f"and edit {sidecar.files['labels'].name}."
        )


def _refitted(fit: Record, mask: _Edit, image: str, threads: int) -> Record:
    """Return the result of fitting the scan again within the edited mask."""
    if fit.visit:
        raise InputError(
            "The mask was edited, but this visit is fitted together with others. Give a copy of "
            "the mask in the manifest's mask column, and add --overwrite."
        )

    def paths(role: str) -> list[str]:
        return [_found(source, image) for source in fit.sources if source.role == role]

    priors = (each for each in fit.sources if each.role.startswith("prior:"))
    inputs = Inputs(
        paths("image")[0],
        tuple(paths("channel")),
        grid_of(fit.mask).image(mask.values.astype(np.uint8)),
        next(iter(paths("exclude")), None),
        {each.role.removeprefix("prior:"): _found(each, image) for each in priors},
        next(iter(paths("regions")), None),
    )
    # Its inputs stay those that the user gave, or the result would be stale.
    result = run(inputs, fit.settings, threads=threads)
    return replace(
        result, stem=fit.stem, sources=fit.sources, edits=fit.edits, norms_used=fit.norms_used
    )


def _found(source: Source, image: str) -> str:
    """Return the path at which an input still lies unchanged: its own, or one beside `image`."""
    for path in source.path, image, os.path.join(os.path.dirname(image), source.name):
        with suppress(InputError, OSError):
            if path and checksum(path) == source.sha256:
                return path
    raise InputError(
        f"The mask was edited, so the scan must be fitted again, but {source.path or source.name} "
        "is gone or has changed. Put it back."
    )


def _painted(fit: Record, role: str, changed: Mapping[str, _Edit]) -> Array:
    """Return the fit's image with the painted voxels. An edit of the mask or map comes first."""
    values, where = changed[role]
    if (image := getattr(fit, role)) is None:
        raise InputError(f"With the edited mask, no {role} are found. Undo one of the two edits.")
    if "mask" in changed:
        where = where & (voxels_of(fit.mask) != 0)
    if LESION_MAP in changed and role == "labels":
        where = where & ~changed[LESION_MAP].where
    return np.where(where, values, voxels_of(image)).astype(image.get_data_dtype())


def _is_equal(record: Record, role: str, values: Array) -> bool:
    """Return whether the result's image with this role has exactly these values."""
    image = record.maps[LESION] if role == LESION_MAP else getattr(record, role)
    return image is not None and np.array_equal(voxels_of(image), values)


def _described(after: Record, before: Record, changed: Mapping[str, _Edit], role: str) -> Record:
    """Return `after` with an account of one edit: its size, and the measures it moved most."""
    earlier = {each.column: each for each in measures_of(before)}
    pairs = [(earlier.get(each.column, each), each) for each in measures_of(after)]
    pairs = [(a, b) for a, b in pairs if shown(a) != shown(b)]
    pairs.sort(key=lambda ab: -abs(ab[0].value - ab[1].value) / (ab[0].value + ab[1].value))
    moved = [f"{b.column} went from {shown(a)} to {shown(b)}" for a, b in pairs[:_MOST_NAMED]]
    if len(pairs) > _MOST_NAMED:
        moved.append(f"{len(pairs) - _MOST_NAMED} more measures moved")
    if role == CHANGE_LABELS:
        then, now = (counted(each.lesion_changes or ()) for each in (before, after))
        moved.insert(0, f"they went from {then} to {now}")
    count = np.count_nonzero(changed[role].where)
    text = f"{count:,} voxels of the {_TITLES.get(role, role)} were edited by hand"
    if role == "mask":
        text += ", and the scan was fitted again"
    text += f": {'; '.join(moved)}." if moved else "."
    return replace(
        after, edits={**after.edits, role: f"{after.edits.get(role, '')} {text}".strip()}
    )


def _with_warning(record: Record) -> Record:
    """Add a warning of the outputs that cannot follow an edit, as the warps are not stored."""
    of_tissues = not record.edits.keys().isdisjoint(("labels", LESION_MAP))
    of_cortex = (of_tissues and not has_own_surfaces(record)) or "parcels" in record.edits
    of_changes, visit = CHANGE_LABELS in record.edits, record.visit
    of_maps = of_tissues or of_changes
    parts = {
        "the maps in MNI space": of_maps and record.mni_maps,
        "the regions' volumes": of_maps and record.regions,
        "the posteriors": of_maps and record.posteriors,
        "the cortex's thickness": of_cortex and record.thickness is not None,
        "the surfaces": of_cortex and record.surfaces,
        "the parcels' areas": of_cortex and record.parcel_table,
        "the images and lesions of change between visits": of_tissues and visit,
        "the later visits' lesions": of_changes and visit and visit.number < len(visit.fitted_with),
    }
    if not (behind := [name for name, is_behind in parts.items() if is_behind]):
        return record
    text = f"These are still as they were before the edit by hand: {', '.join(behind)}."
    warning = CodedWarning("edit_not_followed", text)
    return replace(record, warnings=tuple(dict.fromkeys((*record.warnings, warning))))
