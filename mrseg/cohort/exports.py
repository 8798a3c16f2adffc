"""The structural scans in a scanner's or a PACS's export, and what was passed over."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import nibabel
import numpy as np

from mrseg.cohort.scan import Scan
from mrseg.errors import InputError
from mrseg.io.images.dicom.address import Address, is_zip
from mrseg.io.images.dicom.kinds import reasons_to_pass_over
from mrseg.io.images.dicom.members import members_among
from mrseg.io.images.dicom.series import Series, group, listing, series_in
from mrseg.io.images.read import read_volume


def structural_series(files: Sequence[str], images: Sequence[str], notices: list[str]) -> list[str]:
    """The addresses of those in `files`, less any that one of the `images` was converted from."""
    conversions = _Conversions(images)
    addresses = []
    for export in _exports(files, notices):
        reasons = reasons_to_pass_over(list(export.values()))
        for (address, series), reason in zip(export.items(), reasons, strict=True):
            if not reason and (copy := conversions.of(address, series)):
                reason = f"already converted, as {copy}"
            if reason:
                about = ", ".join(filter(None, [series.header.description, series.size]))
                notices.append(f"Passed over {address} ({about}): it is {reason}.")
            else:
                addresses.append(address)
    return addresses


def with_single_series(scan: Scan, notices: list[str]) -> Scan:
    """For a manifest's row, whose folder or zip must leave no doubt which series is meant.

    A fault is stored, so the series' descriptions go only into the notices.
    """
    image, inputs = scan.image, scan.inputs
    if numbered := _several_series(image):
        reasons = reasons_to_pass_over(list(numbered.values()))
        kept = [number for number, reason in zip(numbered, reasons, strict=True) if not reason]
        if len(kept) == 1:
            notices.append(f"Took series {kept[0]} of {image}: no other is a structural scan.")
            inputs = replace(inputs, image=str(Address(image, kept[0])))
    for path in inputs.image, *inputs.channels, inputs.mask, inputs.exclude:
        if path and (numbered := _several_series(str(path))):
            fault = (
                f"{path} holds {len(numbered)} DICOM series. Add #N to its path in the manifest, "
                f"where N is one of {', '.join(numbered)}."
            )
            notices.append(f"{path} holds these series:\n{listing(numbered)}")
            return replace(scan, fault=scan.fault or fault)
    return replace(scan, inputs=inputs)


def _several_series(path: str) -> dict[str, Series]:
    with suppress(InputError):  # it fails in its turn
        if (os.path.isdir(path) or is_zip(path)) and len(numbered := series_in(path)) > 1:
            return numbered
    return {}


def _exports(files: Sequence[str], notices: list[str]) -> Iterator[dict[str, Series]]:
    """Series by their address: those of the loose files, and then those of each zip."""
    numbered_in = cache(series_in)

    def address(home: str, series: Series) -> str:
        numbered = numbered_in(home)
        number = next(key for key, each in numbered.items() if series.members[0] in each.members)
        return str(Address(home, number if len(numbered) > 1 else ""))

    members = members_among(files)
    loose = group(members)
    homes = [os.path.commonpath([member.folder for member in each.members]) for each in loose]
    yield dict(sorted(zip(map(address, homes, loose), loose, strict=True), key=lambda at: at[0]))
    damaged = {member.folder for member in members if member.header.is_damaged}
    notices += [f"{folder} holds damaged DICOM files." for folder in sorted(damaged)]
    for path in files:
        if path.lower().endswith(".zip"):
            try:
                yield {address(path, each): each for each in numbered_in(path).values()}
            except InputError as error:
                notices.append(f"Passed over a zip: {error}")


class _Conversions:
    """Labs keep both the DICOM and its NIfTI, and one scan must not become two rows."""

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
