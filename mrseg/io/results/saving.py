"""Save a result as a set of files."""

from __future__ import annotations

import io
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mrseg.errors import OutputError
from mrseg.io import atomic
from mrseg.io.encode import Chunks, gzip_chunks, marked_png, nifti_chunks
from mrseg.io.images.read import checksum
from mrseg.io.results import destination, edits
from mrseg.io.results.names import stem_of
from mrseg.io.results.outputs import OUTPUTS, expected_names, parts_of, surface_names
from mrseg.io.results.sidecar import Sidecar, read_sidecar, sidecar_bytes
from mrseg.io.results.staging import list_moves, remove_staging, staging_folder
from mrseg.io.results.surfaces import GiftiWriter, part_and_side
from mrseg.record import LESION, TISSUES, Record, Source
from mrseg.settings import ImageSource, Inputs, Settings
from mrseg.threads import each, using_threads
from mrseg.warning_codes import CodedWarning

__all__ = ["Revision", "check_destination", "remove_staging", "save"]


class Revision(NamedTuple):
    """A revision says how a result that was measured again came from the one that it replaces."""

    fit: Record  # the result without the edits of its label images
    renewed: Record | None  # that with an edit that redraws other label images, if there is one
    redrawn: Collection[str]  # the roles of those
    seen: Mapping[str, bytes]  # the editable files as they were read, by role
    unaltered: Collection[str]  # the roles of those that the result holds just as they are
    merged: Collection[str]  # and of those whose edits went into other voxels


def check_destination(
    folder: str | os.PathLike[str],
    stem: str,
    inputs: Inputs,
    settings: Settings,
    *,
    overwrite: bool,
) -> list[str]:
    """Raise now, before the fit, the OutputError that `save` would raise. Leaves nothing behind.

    Returns what the user should be told: that an edited result, or another scan's, is to go.
    """
    folder = Path(folder)
    classes = list(inputs.priors) or list(TISSUES if settings.k == len(TISSUES) else ())
    if settings.lesions:
        classes.append(LESION)
    names = expected_names(stem, settings, classes)
    destination.check_names(stem, names.values())
    atomic.check_writable(folder)
    remove_staging(folder, stem)

    with atomic.explained(folder):
        earlier = image = None
        if os.path.lexists(folder / names["sidecar"]):
            image = _describe(inputs.image)
            earlier = destination.earlier_result(folder, stem, image, overwrite=overwrite)
        given = (inputs.image, *inputs.channels, inputs.mask, inputs.exclude, inputs.regions)
        paths = [path for source in (*given, *inputs.priors.values()) if (path := _path(source))]
        going = destination.files_to_replace(
            folder, stem, names.values(), earlier=earlier, inputs=paths, overwrite=overwrite
        )
        kept = edits.files_with_edits(earlier, going, names)
    told: list[str] = [_set_aside(kept, edits.folder_for_edits(folder, stem))] if kept else []
    if earlier and image and not destination.is_same_scan(first := earlier.sources[0], image):
        told.append(f"This replaces the result of another scan, {first.path or first.name}.")
    return told


def save(
    record: Record,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    pictures: Mapping[str, bytes] | None = None,  # figures and pages, by role
    metadata: Mapping[str, object] | None = None,
    threads: int = 1,
    revision: Revision | None = None,
) -> dict[str, Path]:
    """Write a result, and return its files by role. `metadata` are further keys of the sidecar.

    All files are complete in a hidden folder before any earlier one is touched. Then they are
    swapped by renaming: the old sidecar leaves first and the new one arrives last. Files that were
    edited by hand stay where they are if the result holds them, and else move to a folder of their
    own.
    """
    folder, stem = Path(folder), record.stem
    names, contents = _files(record, pictures or {})
    staying = revision.unaltered if revision else ()
    with using_threads(threads):
        editable, archived = _editable_files(record, names, revision)
    seals = {role: edits.seal_of(io.BytesIO(data)) for role, data in editable.items()}
    contents |= {role: [data] for role, data in editable.items()}
    destination.check_names(stem, names.values())
    inputs = [Path(source.path) for source in record.sources if source.path]

    with (
        atomic.explained(folder),
        atomic.made_folder(folder),
        staging_folder(folder, stem) as staging,
    ):
        earlier = destination.earlier_result(folder, stem, record.sources[0], overwrite=overwrite)
        going = destination.files_to_replace(
            folder, stem, names.values(), earlier=earlier, inputs=inputs, overwrite=overwrite
        )
        aside = edits.folder_for_edits(folder, stem)
        if revision:
            if kept := _merged_files(earlier, revision):
                note = f"The edited files, just as they were saved, are kept in {aside.name}."
                record = replace(record, notes=(*record.notes, note))
        elif kept := edits.files_with_edits(earlier, going, names):
            record = replace(record, warnings=(*record.warnings, _set_aside(kept, aside)))
        archived |= edits.fits_painted_on(folder, stem, kept)
        contents["unedited"] = [edits.archive_bytes(names, archived)]
        contents["sidecar"] = [sidecar_bytes(record, names, {**(metadata or {}), "seals": seals})]
        staged = {role: staging / f"new-{n}" for n, role in enumerate(names) if role not in staying}
        with using_threads(threads):
            each(lambda role: atomic.write_new(contents[role], staged[role]), list(staged))
        going = [path for path in going if path.name not in {names[role] for role in staying}]
        moves = {path: staging / f"old-{number}" for number, path in enumerate(going)}
        moves |= {path: aside / path.name for path in kept}
        moves |= {path: folder / names[role] for role, path in staged.items()}
        if revision or kept:
            list_moves(staging, list(moves.items()))
        with atomic.made_folder(aside if kept else folder):
            atomic.move_all(list(moves.items()))
    return {role: folder / name for role, name in names.items()}


def rewrite(earlier: Sidecar, record: Record, pictures: Mapping[str, bytes]) -> None:
    """Replace a result's sidecar and these of its pictures, and leave its images as they are."""
    names = {role: path.name for role, path in earlier.files.items()}
    document = sidecar_bytes(record, names, {**earlier.metadata, "seals": earlier.seals})
    with atomic.explained(earlier.path), staging_folder(earlier.path.parent, record.stem):
        if read_sidecar(earlier.path).seals == earlier.seals:  # or another job has replaced it
            for role, data in pictures.items():
                atomic.write_bytes(marked_png(data), earlier.files[role])
            atomic.write_bytes(document, earlier.path)


def _files(record: Record, drawn: Mapping[str, bytes]) -> tuple[dict[str, str], dict[str, Chunks]]:
    """Return the names and the bytes of a record's files, by role. The bytes are made on use."""
    names: dict[str, str] = {}
    contents: dict[str, Chunks] = {role: [marked_png(data)] for role, data in drawn.items()}
    writers: dict[str, GiftiWriter] = {}
    for output in OUTPUTS:
        if output.field:
            for role, name, value in parts_of(record, output):
                names[role] = name
                if output.tabulate:
                    contents[role] = [output.tabulate(value)]
                elif output.per_hemisphere:
                    part, side = part_and_side(role)
                    contents[role] = writers.setdefault(side, GiftiWriter(value, side)).chunks(part)
                else:
                    contents[role] = gzip_chunks(nifti_chunks(value), marked=True)
        elif output.role in (*contents, "unedited", "sidecar"):
            names |= output.names(record.stem)
    return names, contents


def _editable_files(
    record: Record, names: Mapping[str, str], revision: Revision | None
) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """Return the images that people may edit, and what edits are measured against, by role."""

    def encoded(result: Record, roles: list[str]) -> dict[str, bytes]:
        contents = _files(result, {})[1]
        return dict(zip(roles, each(lambda role: b"".join(contents[role]), roles), strict=True))

    files = archived = encoded(record, [role for role in edits.EDITABLE if role in names])
    if revision and revision.fit is not record:
        archived = encoded(
            revision.fit, list(dict.fromkeys([*files, *(f"map:{name}" for name in record.names)]))
        )
        archived["sidecar"] = sidecar_bytes(revision.fit, names, {})
        if edits.LESION_MAP in files:
            archived[edits.MEASURED] = files[edits.LESION_MAP]
        if revision.renewed:
            held = _files(revision.fit, {})[0]
            cortex = [role for role in ("thickness", *surface_names("")) if role in held]
            redrawn = [role for role in revision.redrawn if role in held]
            archived |= {edits.FIRST + role: archived[role] for role in redrawn}
            archived |= encoded(revision.fit, cortex) | encoded(revision.renewed, redrawn)
    as_saved = {role: revision.seen[role] for role in revision.unaltered} if revision else {}
    return files | as_saved, archived


def _merged_files(earlier: Sidecar | None, revision: Revision) -> list[Path]:
    if not earlier or any(
        earlier.files[r].read_bytes() != data for r, data in revision.seen.items()
    ):
        raise OutputError("Its images changed while they were measured. Run the command again.")
    return [earlier.files[role] for role in revision.merged]


def _set_aside(kept: Collection[Path], folder: Path) -> CodedWarning:
    return CodedWarning(
        "edit_set_aside",
        "This replaces a result with images that another program had saved, and lacks any edits "
        f"made to them. They are kept beside it, in {folder.name}: "
        f"{', '.join(path.name for path in kept)}.",
    )


def _path(source: ImageSource | None) -> Path | None:
    if isinstance(source, (str, os.PathLike)):
        return Path(source).expanduser()
    name = getattr(source, "get_filename", lambda: None)()
    return Path(name) if name else None


def _describe(image: ImageSource) -> Source:
    path = _path(image)
    return Source(
        role="image",
        name=path.name if path else stem_of(image),
        path=os.path.abspath(path) if path else None,
        sha256=checksum(image),
    )
