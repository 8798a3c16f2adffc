"""Turn files, folders, glob patterns and manifests into a list of scans."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mrseg.cohort.manifest import MANIFEST_EXTENSIONS, read_manifest
from mrseg.cohort.scan import SUMMARY_NAMES, Scan
from mrseg.errors import InputError
from mrseg.io.encode import maker_of
from mrseg.io.files import walk
from mrseg.io.images.dicom import address
from mrseg.io.results.names import has_image_extension, without_extensions
from mrseg.io.results.outputs import may_be_output
from mrseg.settings import Inputs

_NOT_A_SCAN = re.compile(r"(_mask|_dseg|_probseg|\.seg)$")


def find_scans(
    given: Iterable[str | os.PathLike[str]], output: Path, shared: Inputs
) -> tuple[list[Scan], list[str]]:
    """The scans, each once, and notices for the user. `shared` has what goes with every image."""
    scans: dict[tuple[str, str], Scan] = {}
    notices: list[str] = []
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
            found = [_settled(scan, notices) for scan in read_manifest(path, shared, notices)]
        else:
            images = _images(path, os.fspath(entry), output, notices)
            found = [
                Scan(inputs=replace(shared, image=image), origin=address.split(image).container)
                for image in images
                if image == path or image not in companions
            ]
        for scan in found:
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


def identity(image: str) -> str:
    """The same for all ways to reach one file, and for both halves of a .hdr/.img pair.

    A link to a file keeps its own name: DataLad links scans of equal content to one object.
    """
    folder, name = os.path.split(image)
    name = re.sub(r"\.img(\.gz)?$", r".hdr\1", name).replace(".IMG", ".HDR")
    return os.path.join(os.path.realpath(folder), name)


def _is_pattern(path: str) -> bool:
    return not _exists(os.path.expanduser(path)) and re.search(r"[*?[]", path) is not None


def _exists(path: str) -> bool:
    return os.path.lexists(address.split(path).container)


def _settled(scan: Scan, notices: list[str]) -> Scan:
    given = (scan.image, *scan.inputs.channels, scan.inputs.mask, scan.inputs.exclude)
    if not any(path and address.may_be_dicom(str(path)) for path in given):
        return scan
    from mrseg.cohort.exports import with_single_series

    inputs = replace(scan.inputs, image=_series_or_file(scan.image))
    return with_single_series(replace(scan, inputs=inputs), notices)


def _images(path: str, as_typed: str, output: Path, notices: list[str]) -> list[str]:
    if os.path.basename(path).upper() == "DICOMDIR" and os.path.isfile(path):
        path = os.path.dirname(path)
    if _is_pattern(as_typed):
        # As typed, since the working folder's own name may hold brackets.
        matches = sorted(glob.glob(os.path.expanduser(as_typed), recursive=True))
        paths = [os.path.abspath(match) for match in matches]
        paths = [each for each in paths if has_image_extension(each) or address.may_be_dicom(each)]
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
            images.append(_series_or_file(match))
    if any(map(_is_dicom, others)):
        from mrseg.cohort.exports import structural_series

        images += structural_series(others, images, notices)
    if not images and os.path.isdir(path):
        notices.append(f"{as_typed} holds no scans.")
    return images


def _is_dicom(path: str) -> bool:
    return path.lower().endswith(".zip") or address.is_dicom_file(path)


def _series_or_file(path: str) -> str:
    """All files of a DICOM series are one scan."""
    if address.is_dicom_file(path):
        from mrseg.io.images.dicom.series import find_series

        with suppress(InputError):  # it fails in its turn
            return str(find_series(path)[0])
    return path


def _is_output(path: str, output: Path) -> bool:
    """On a second run, a pattern also matches what the first one wrote."""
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
