"""Turn files, folders, glob patterns and manifests into a list of scans."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from mrseg.cohort.finding.exports import DicomFinder
from mrseg.cohort.finding.ids import identity
from mrseg.cohort.finding.manifest import MANIFEST_EXTENSIONS, read_manifest
from mrseg.cohort.options import RunOptions
from mrseg.cohort.scan import SUMMARY_NAMES, ListedScan
from mrseg.errors import InputError
from mrseg.io.encode import maker_of
from mrseg.io.files import opened, walk
from mrseg.io.images.dicom import address
from mrseg.io.remarks import Remarks
from mrseg.io.results.names import has_image_extension, without_extensions
from mrseg.io.results.outputs import may_be_output
from mrseg.settings import Inputs

_NOT_A_SCAN = re.compile(r"(_mask|_dseg|_probseg|\.seg)$")


def find_scans(
    given: Iterable[str | os.PathLike[str]],
    output: Path,
    shared: Inputs,
    options: RunOptions,
) -> tuple[list[ListedScan], list[str]]:
    """Return the scans, each once, and any notices. `shared` has what goes with every image."""
    scans: dict[tuple[str, str], ListedScan] = {}
    notices: list[str] = []
    dicom = DicomFinder(notices, options.announce)
    companions = {
        *shared.channels,
        shared.mask,
        shared.exclude,
        shared.regions,
        *shared.priors.values(),
    }
    for entry in given:
        path = os.path.abspath(os.path.expanduser(entry))
        is_table = path.lower().endswith(MANIFEST_EXTENSIONS) and not os.path.isdir(path)
        if is_table and not _is_output(path, output):
            found = read_manifest(path, shared, notices, options)
        else:
            found = [
                ListedScan(
                    inputs=replace(shared, image=image), origin=address.split(image).container
                )
                for image in _images(path, os.fspath(entry), output, dicom, notices)
                if image == path or image not in companions
            ]
        for listed in found:
            if not (scan := dicom.by_its_series(listed)):
                continue
            scan = dicom.with_single_series(scan) if is_table else scan
            key = (scan.id, "" if scan.id else identity(scan.image))
            if scans.setdefault(key, scan).inputs != scan.inputs and scan.id:
                raise InputError(
                    f"The id {scan.id!r} is in both {scans[key].origin} and {scan.origin}. "
                    "Give each scan its own."
                )
    if not scans:
        advice = " ".join(notices[:3]) or "Name image files, folders, patterns or a manifest."
        raise InputError(f"No scans were found. {advice}")
    return list(scans.values()), notices


def why_missing(paths: Iterable[object], *, suggest: bool) -> str:
    """Return why the first missing file is missing, or "". `suggest` looks for a like name."""
    for path in map(str, paths):
        if os.path.exists(address.split(path).container):
            continue
        try:
            if suggest or os.path.islink(path):
                with opened(path, Remarks.on_file(path)):
                    pass
        except InputError as error:
            return str(error)
        return f"{path} does not exist. Check the path."
    return ""


def _is_pattern(path: str) -> bool:
    return not _exists(os.path.expanduser(path)) and re.search(r"[*?[]", path) is not None


def _exists(path: str) -> bool:
    return os.path.lexists(address.split(path).container)


def _images(
    path: str, as_typed: str, output: Path, dicom: DicomFinder, notices: list[str]
) -> list[str]:
    if os.path.basename(path).upper() == "DICOMDIR" and os.path.isfile(path):
        path = os.path.dirname(path)
    if _is_pattern(as_typed):
        paths = [
            each
            for each in _matches(as_typed)
            if has_image_extension(each) or address.may_be_dicom(each)
        ]
        if not paths:
            raise InputError(f"{as_typed} matches no scans. Check the pattern.")
    elif _exists(path) or has_image_extension(path):
        paths = [path]  # a missing or unreadable scan fails in its turn, and stops no other
    else:
        raise InputError(f"{as_typed} does not exist. Check the path.")

    images: list[str] = []
    others: list[str] = []
    for match in paths:
        if os.path.isdir(match):
            files = list(walk(match, notices))
            images += _scans_among(files, match, notices)
            others += [file for file in files if not has_image_extension(file) or _is_dicom(file)]
        elif match.lower().endswith(".zip") or (match != path and _is_dicom(match)):
            others.append(match)
        elif not _is_output(match, output):
            images.append(match)
    if any(map(_is_dicom, others)):
        images += dicom.structural_series(others, images)
    if not images and os.path.isdir(path):
        notices.append(f"{as_typed} holds no scans.")
    return images


def _matches(pattern: str) -> list[str]:
    """Return the paths that match a pattern as typed, as the working folder may hold brackets."""
    try:
        matches = glob.glob(os.path.expanduser(pattern), recursive=True)
    except RecursionError:
        raise InputError(
            f"The folders under {pattern} are nested too deeply for a pattern. Name the folder."
        ) from None
    return [os.path.abspath(match) for match in sorted(matches)]


def _is_dicom(path: str) -> bool:
    return path.lower().endswith(".zip") or address.is_dicom_file(path)


def _is_output(path: str, output: Path) -> bool:
    """Return whether a file is one that mrseg wrote, which a second run's pattern also matches."""
    folder, name = os.path.split(path)
    if name in SUMMARY_NAMES:
        return Path(folder).resolve() == output.resolve()
    return _is_result(path) and Path(folder).resolve().is_relative_to(output.resolve())


def _scans_among(files: list[str], folder: str, notices: list[str]) -> list[str]:
    images = [path for path in files if has_image_extension(path) and not _is_dicom(path)]
    images = [path for path in images if not _is_result(path)]
    others = {path for path in images if _NOT_A_SCAN.search(without_extensions(path))}
    if others:
        notices.append(
            f"Passed over {len(others)} file(s) in {folder} named as masks or segmentations, "
            f"such as {os.path.basename(min(others))}."
        )
    return [path for path in images if path not in others]


def _is_result(path: str) -> bool:
    return may_be_output(path) and maker_of(Path(path)) == "mrseg"
