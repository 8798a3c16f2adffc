"""The structural scans in a scanner's or a PACS's export, and what was passed over."""

from __future__ import annotations

import os
import re
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import nibabel
import numpy as np

from mrseg.cohort.scan import Announce, ListedScan
from mrseg.errors import InputError
from mrseg.io.files import walk
from mrseg.io.images.dicom.address import Address, is_dicom_file, is_zip
from mrseg.io.images.dicom.headers import SeriesId
from mrseg.io.images.dicom.kinds import reasons_to_pass_over
from mrseg.io.images.dicom.members import Member, members_among
from mrseg.io.images.dicom.series import Series, by_number, group, listing, series_in
from mrseg.io.images.read import read_volume
from mrseg.io.remarks import COPY_AGAIN
from mrseg.io.results.names import has_image_extension

_DICOM_ENDINGS = (".dcm", ".dicom", ".ima")
_FILES_A_STEP = 100
_SECONDS_A_LINE = 2


class DicomFinder:
    """Looks into each folder once, however many of its files and series are asked for."""

    def __init__(self, notices: list[str], announce: Announce | None) -> None:
        self._notices = notices
        self._announce = announce or (lambda _: None)
        self._announced = time.monotonic()
        self._read = 0
        self._damaged: set[str] = set()
        self._addresses_in = cache(self._find_addresses_in)
        self._beside = cache(self._find_beside)

    def structural_series(self, files: Sequence[str], images: Sequence[str]) -> list[str]:
        """Return the addresses of the structural series in `files`, but for those in `images`."""
        conversions = _Conversions(images)
        addresses = []
        for export in self._exports(files):
            reasons = reasons_to_pass_over(list(export.values()))
            for (address, series), reason in zip(export.items(), reasons, strict=True):
                if not reason and (copy := conversions.of(address, series)):
                    reason = f"already converted, as {copy}"
                if reason:
                    about = ", ".join(filter(None, [series.header.description, series.size]))
                    self._notices.append(f"Passed over {address} ({about}): it is {reason}.")
                else:
                    addresses.append(address)
        return addresses

    def by_its_series(self, scan: ListedScan) -> ListedScan | None:
        """Return the scan with a DICOM file's series as its image. The file may name the patient.

        None for a file that is of no series, where the files beside it make one.
        """
        path, folder = scan.image, os.path.dirname(scan.image)
        if not self._is_in_export(path):
            return scan
        addresses, members = self._beside(folder), members_among([path])
        header = members[0].header if members else None
        address, fault = folder, ""
        if header and header.frames and header.series in addresses:
            address = addresses[header.series]
        elif addresses and not scan.id:
            if not header or header.is_damaged:
                self._note_damage(folder)
            return None
        elif header and not header.is_damaged:
            fault = f"The DICOM file in {folder} is not an image. Name the scan's folder instead."
        else:
            fault = f"The file in {folder} is a damaged DICOM file. {COPY_AGAIN}"
        return replace(
            scan,
            inputs=replace(scan.inputs, image=address),
            origin=folder if scan.origin == path else scan.origin,
            fault=scan.fault or fault,
        )

    def with_single_series(self, scan: ListedScan) -> ListedScan:
        """Return a manifest's scan with its one structural series, or a fault if that is unclear.

        A fault is stored, so the series' descriptions go only into the notices.
        """
        image, inputs = scan.image, scan.inputs
        if not scan.fault and (numbered := self._several_series(image)):
            reasons = reasons_to_pass_over(list(numbered.values()))
            kept = [number for number, reason in zip(numbered, reasons, strict=True) if not reason]
            if len(kept) == 1:
                took = f"Took series {kept[0]} of {image}: no other is a structural scan."
                self._notices.append(took)
                inputs = replace(inputs, image=str(Address(image, kept[0])))
        for path in inputs.image, *inputs.channels, inputs.mask, inputs.exclude:
            if path and not scan.fault and (numbered := self._several_series(str(path))):
                fault = (
                    f"{path} holds {len(numbered)} DICOM series. Add #N to its path in the "
                    f"manifest, where N is one of {', '.join(numbered)}."
                )
                self._notices.append(f"{path} holds these series:\n{listing(numbered)}")
                return replace(scan, fault=fault)
        return scan if inputs is scan.inputs else replace(scan, inputs=inputs)

    def _is_in_export(self, path: str) -> bool:
        """Return whether a file is DICOM, or lies among DICOM files and may be a damaged one."""
        if not os.path.isfile(path) or is_zip(path) or os.path.basename(path).upper() == "DICOMDIR":
            return False
        if is_dicom_file(path) or path.lower().endswith(_DICOM_ENDINGS):
            return True
        has_ending = has_image_extension(path) or re.search(r"\.[A-Za-z]{2,5}$", path)
        return not has_ending and bool(self._beside(os.path.dirname(path)))

    def _several_series(self, path: str) -> dict[str, Series]:
        with suppress(InputError):  # it fails in its turn
            if os.path.isdir(path):
                self._members(list(walk(path, [])))
            if (os.path.isdir(path) or is_zip(path)) and len(numbered := series_in(path)) > 1:
                return numbered
        return {}

    def _exports(self, files: Sequence[str]) -> Iterator[dict[str, Series]]:
        """Yield the series by address: those of the loose files, and then those of each zip."""
        members = self._members(files)
        loose = {}
        for series in group(members):
            home = os.path.commonpath([member.folder for member in series.members])
            loose[self._addresses_in(home).get(series.members[0].path, home)] = series
        yield dict(sorted(loose.items(), key=lambda item: item[0]))
        for folder in sorted({member.folder for member in members if member.header.is_damaged}):
            self._note_damage(folder)
        for path in files:
            if path.lower().endswith(".zip"):
                try:
                    yield dict(_addressed(path, series_in(path)))
                except InputError as error:
                    self._notices.append(f"Passed over a zip: {error}")

    def _find_addresses_in(self, folder: str) -> dict[str, str]:
        """Return, by each DICOM file's path in a folder, the address of its series."""
        found = _addressed(folder, series_in(folder))
        return {member.path: address for address, series in found for member in series.members}

    def _find_beside(self, folder: str) -> dict[SeriesId, str]:
        """Return the addresses of the series whose files lie directly in a folder."""
        names = []
        with suppress(OSError):
            names = sorted(os.listdir(folder))
        members = self._members([os.path.join(folder, name) for name in names])
        found = _addressed(folder, by_number(group(members)))
        return {series.header.series: address for address, series in reversed(found)}

    def _members(self, files: Sequence[str]) -> list[Member]:
        members = []
        for start in range(0, len(files), _FILES_A_STEP):
            members += (step := members_among(files[start : start + _FILES_A_STEP]))
            self._read += len(step)
            if time.monotonic() - self._announced > _SECONDS_A_LINE:
                self._announce(f"Finding scans: {self._read:,} DICOM files read")
                self._announced = time.monotonic()
        return members

    def _note_damage(self, folder: str) -> None:
        if folder not in self._damaged:
            self._damaged.add(folder)
            self._notices.append(f"{folder} holds damaged DICOM files.")


def _addressed(container: str, numbered: dict[str, Series]) -> list[tuple[str, Series]]:
    return [
        (str(Address(container, number if len(numbered) > 1 else "")), series)
        for number, series in numbered.items()
    ]


class _Conversions:
    """This finds a series' NIfTI copy, so that a scan that a lab keeps twice gets one row."""

    def __init__(self, images: Sequence[str]) -> None:
        self._images = images
        self._by_shape: dict[tuple[int, ...], list[tuple[str, Any]]] | None = None

    def of(self, address: str, series: Series) -> str | None:
        if self._by_shape is None:
            self._by_shape = defaultdict(list)
            for path in self._images:
                with suppress(Exception):  # it fails in its turn
                    image: Any = nibabel.load(path)
                    self._by_shape[tuple(sorted(image.shape[:3]))].append((path, image.affine))
        if not (alike := self._by_shape.get(tuple(sorted(series.shape)))):
            return None
        with suppress(InputError):
            scan = read_volume(address, role="image")
            for path, affine in alike:
                if np.allclose(affine, scan.grid.affine, atol=0.01) and np.array_equal(
                    read_volume(path, role="image").data, scan.data, equal_nan=True
                ):
                    return path
        return None
