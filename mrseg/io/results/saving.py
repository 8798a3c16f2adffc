"""Save a result as a set of files."""

from __future__ import annotations

import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mrseg.io import atomic
from mrseg.io.encode import Chunks, gzip_chunks, marked_png, nifti_chunks
from mrseg.io.results import destination
from mrseg.io.results.names import stem_of
from mrseg.io.results.outputs import OUTPUTS, expected_names, family_of, parts_of
from mrseg.io.results.sidecar import sidecar_bytes
from mrseg.record import LESION, TISSUES, Record, Source
from mrseg.settings import ImageSource, Inputs, Settings
from mrseg.threads import each, using_threads

__all__ = ["check_destination", "save"]


def check_destination(
    folder: str | os.PathLike[str],
    stem: str,
    inputs: Inputs,
    settings: Settings,
    *,
    overwrite: bool,
) -> list[str]:
    """Raise now, before the fit, the OutputError that `save` would raise. Leaves nothing behind.

    Returns what the user should be told: that another scan's result is about to be replaced.
    """
    folder = Path(folder)
    classes = list(inputs.priors) or list(TISSUES if settings.k == len(TISSUES) else ())
    classes += [LESION] * settings.lesions
    names = expected_names(stem, settings, classes)
    destination.check_names(stem, names.values())
    atomic.check_writable(folder)

    with atomic.explained(folder):
        earlier = image = None
        if os.path.lexists(folder / names["sidecar"]):
            image = _describe(inputs.image)
            earlier = destination.earlier_result(folder, stem, image, overwrite=overwrite)
        given = (inputs.image, *inputs.channels, inputs.mask, inputs.exclude, inputs.regions)
        paths = [path for source in (*given, *inputs.priors.values()) if (path := _path(source))]
        destination.files_to_replace(
            folder, stem, names.values(), earlier=earlier, inputs=paths, overwrite=overwrite
        )
    if earlier and image and not destination.is_same_scan(first := earlier.sources[0], image):
        return [f"This replaces the result of another scan, {first.path or first.name}."]
    return []


def save(
    record: Record,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    figure_png: bytes | None = None,
    metadata: Mapping[str, object] | None = None,
    threads: int = 1,
) -> dict[str, Path]:
    """Write a result, and return its files by role. `metadata` are further keys of the sidecar.

    All files are complete in a hidden folder before any earlier one is touched. Then they are
    swapped by renaming: the old sidecar leaves first and the new one arrives last.
    """
    folder, stem = Path(folder), record.stem
    names, contents = _files(record, figure_png, metadata or {})
    destination.check_names(stem, names.values())
    inputs = [Path(source.path) for source in record.sources if source.path]

    with atomic.explained(folder), atomic.made_folder(folder), _staging(folder, stem) as staging:
        earlier = destination.earlier_result(folder, stem, record.sources[0], overwrite=overwrite)
        going = destination.files_to_replace(
            folder, stem, names.values(), earlier=earlier, inputs=inputs, overwrite=overwrite
        )
        staged = {role: staging / f"new-{number}" for number, role in enumerate(names)}
        with using_threads(threads):
            each(lambda role: atomic.write_new(contents[role], staged[role]), list(staged))
        atomic.move_all(
            [(path, staging / f"old-{number}") for number, path in enumerate(going)]
            + [(staged[role], folder / name) for role, name in names.items()]
        )
    return {role: folder / name for role, name in names.items()}


def remove_staging(folder: Path, stem: str) -> None:
    """Remove the hidden files of a writer that was killed after its result was complete."""
    if any(folder.glob(f"{_staging_prefix(stem)}*")):
        with suppress(OSError), _staging(folder, stem):
            pass


def _files(
    record: Record, png: bytes | None, metadata: Mapping[str, object]
) -> tuple[dict[str, str], dict[str, Chunks]]:
    """The names and the bytes of what the record holds, by role."""
    names: dict[str, str] = {}
    contents: dict[str, Chunks] = {} if png is None else {"figure": [marked_png(png)]}
    for output in OUTPUTS:
        if output.field:
            for role, name, value in parts_of(record, output):
                names[role] = name
                contents[role] = (
                    [output.tabulate(value)]
                    if output.tabulate
                    else gzip_chunks(nifti_chunks(value), marked=True)
                )
        elif output.role in (*contents, "sidecar"):
            names |= output.names(record.stem)
    return names, contents | {"sidecar": [sidecar_bytes(record, names, metadata)]}


@contextmanager
def _staging(folder: Path, stem: str) -> Iterator[Path]:
    """Sole right to write this result, and an empty hidden folder to prepare it in."""
    prefix = _staging_prefix(stem)
    with atomic.locked(folder / f"{prefix}.lock"):
        for abandoned in folder.glob(f"{prefix}-*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        staging = folder / f"{prefix}-{os.urandom(4).hex()}"
        try:
            staging.mkdir()
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _staging_prefix(stem: str) -> str:
    key = hashlib.sha256(os.fsencode(family_of(stem).casefold())).hexdigest()[:12]
    return atomic.TEMPORARY_PREFIX + key


def _path(source: ImageSource | None) -> Path | None:
    if isinstance(source, (str, os.PathLike)):
        return Path(source).expanduser()
    name = getattr(source, "get_filename", lambda: None)()
    return Path(name) if name else None


def _describe(image: ImageSource) -> Source:
    from mrseg.io.images.read import checksum

    path = _path(image)
    return Source(
        role="image",
        name=path.name if path else stem_of(image),
        path=os.path.abspath(path) if path else None,
        sha256=checksum(image),
    )
