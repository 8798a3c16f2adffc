"""This module writes a result's cortical surfaces and their maps as GIFTI, and reads them back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from functools import cached_property, partial
from typing import Any

from nibabel.gifti import GiftiCoordSystem, GiftiDataArray, GiftiImage, GiftiLabel, GiftiMetaData

from mrseg.cortex.hemisphere import SIDES
from mrseg.image.lattice import Array
from mrseg.record import Surfaces

HEMISPHERES = {"L": "left", "R": "right"}

# GIFTI's geometric type of each surface, and its name for those that lie in the scan.
_KINDS = {
    "white": ("Anatomical", "GrayWhite"),
    "pial": ("Anatomical", "Pial"),
    "midthickness": ("Anatomical", "MidThickness"),
    "inflated": ("Inflated", "GrayWhite"),
    "sphere": ("Spherical", "GrayWhite"),
    "registered": ("Spherical", "GrayWhite"),
}
_SCANNER = 1  # NIfTI's code of the scan's own mm


def part_and_side(role: str) -> tuple[str, str]:
    """Return the attribute of `Surfaces` and the side that a file's role stands for.

    >>> part_and_side("surface_sulcal_depth:left")
    ('sulcal_depth', 'left')
    """
    part, _, side = role.removeprefix("surface_").partition(":")
    return part, side


class GiftiWriter:
    """This makes the GIFTI files of one hemisphere, which is on the "left" or "right" `side`."""

    def __init__(self, surfaces: Surfaces, side: str) -> None:
        self._surfaces, self._side = surfaces, side
        self._faces = _Reused(surfaces.faces, "triangle", meta={"TopologicalType": "Closed"})

    def chunks(self, part: str) -> Iterator[bytes]:
        """Yield the file of the surface or map that is in the attribute `part`."""
        structure = {"AnatomicalStructurePrimary": f"Cortex{self._side.title()}"}
        image = GiftiImage(meta=GiftiMetaData(GeneratedBy="mrseg", **structure))
        values = getattr(self._surfaces, part)
        floats = partial(GiftiDataArray, values, encoding="B64BIN")  # they hardly compress
        if part in _KINDS:
            kind, layer = _KINDS[part]
            space = _SCANNER * (kind == "Anatomical")
            about = {**structure, "AnatomicalStructureSecondary": layer, "GeometricType": kind}
            points = floats("pointset", coordsys=GiftiCoordSystem(space, space), meta=about)
            image.darrays += [points, self._faces]
        elif part == "parcels":
            image.darrays.append(GiftiDataArray(values, "label", meta={"Name": "Desikan-Killiany"}))
            image.labeltable.labels += _labels(self._side)
        else:
            image.darrays.append(floats("shape", meta={"Name": part}))
        yield image.to_bytes()


class _Reused(GiftiDataArray):
    """This array is compressed once for all of its files, which saves two seconds a scan."""

    @cached_property
    def _element(self) -> Any:
        """Return the array as nibabel encodes it."""
        return super()._to_xml_element()

    def _to_xml_element(self) -> Any:
        return self._element


def _labels(side: str) -> Iterator[GiftiLabel]:
    """Yield the code, name and colour of the medial wall and of each of one side's parcels."""
    own = next(each for each in SIDES if each.name == side)
    rows = [(code, name, f"{gyrus.color}ff") for code, name, gyrus in own.parcels()]
    for code, name, color in (0, "medial_wall", "#00000000"), *rows:
        label = GiftiLabel(code, *(round(part / 255, 4) for part in bytes.fromhex(color[1:])))
        label.label = name  # type: ignore[attr-defined]
        yield label


class StoredSurfaces(Mapping[str, Surfaces]):
    """This gives a stored result's surfaces by side, and reads each side when it is first used."""

    def __init__(self, readers: Mapping[str, Mapping[str, Callable[[], list[Array]]]]) -> None:
        """Take for each side, and each attribute of `Surfaces`, a function that reads its file."""
        self._readers, self._read = readers, dict[str, Surfaces]()

    def __getitem__(self, side: str) -> Surfaces:
        if side not in self._read:
            names = [field.name for field in fields(Surfaces) if field.name != "faces"]
            arrays = {name: self._readers[side][name]() for name in names}
            firsts = {name: own[0] for name, own in arrays.items()}
            self._read[side] = Surfaces(faces=arrays["white"][1], **firsts)
        return self._read[side]

    def __contains__(self, side: object) -> bool:
        return side in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)
