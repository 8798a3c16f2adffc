"""Compares two label images, from any tools."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mrseg.errors import InputError
from mrseg.image.boxes import bounding_box
from mrseg.io.images.read import Volume, read_volume
from mrseg.io.images.resample import onto_grid
from mrseg.qa.comparison.alignment import alignment_warnings
from mrseg.qa.comparison.label_images import on_one_grid, read_labels
from mrseg.qa.comparison.lesions import (
    LesionComparison,
    compare_lesions,
    is_lesion_mask,
    lesion_label,
    lesion_labels,
)
from mrseg.qa.comparison.overlap import Overlap, surface_distances
from mrseg.qa.comparison.table import HEADINGS, LabelComparison, cells_of
from mrseg.qa.text import shorten
from mrseg.record import Record, Source
from mrseg.settings import MAX_VOXELS, ImageSource

if TYPE_CHECKING:
    from mrseg.reporting.figures.sheet_figure import SheetFigure

__all__ = ["Comparison", "LabelComparison", "LesionComparison", "compare"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """A comparison holds what `compare` found. In a notebook it shows as a figure and a table."""

    a: str
    b: str
    labels: tuple[LabelComparison, ...]
    agreement: float  # of the voxels labelled in either, the share with the same label in both
    mapping: Mapping[int, int]  # how B's labels were renumbered
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _volumes: tuple[Volume, Volume, Volume | None] = field(repr=False)  # A, B and the scan
    lesions: LesionComparison | None = None  # None unless a side has a class named "lesion"

    @property
    def dice(self) -> dict[int, float]:
        """Return each label's Dice coefficient, from 0 to 1, by its number."""
        return {entry.label: entry.dice for entry in self.labels}

    def as_dict(self) -> dict[str, Any]:
        """Return all the numbers, in a form that JSON can hold."""
        return {
            "a": self.a,
            "b": self.b,
            "labels": [asdict(entry) for entry in self.labels],
            "agreement": self.agreement,
            "lesions": self.lesions and asdict(self.lesions),
            "mapping": {str(old): new for old, new in self.mapping.items()},
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def plot(self) -> SheetFigure:
        """Return a matplotlib figure of the slices in which A and B differ most."""
        from mrseg.reporting.figures.difference import draw_difference
        from mrseg.reporting.figures.sheet_figure import SheetFigure

        sheet = draw_difference(
            *self._volumes,
            entries=self.labels,
            title=f"A: {shorten(self.a, 38)}    B: {shorten(self.b, 38)}",
            agreement=self.agreement,
            warnings=self.warnings,
        )
        return SheetFigure.of(sheet)

    def _repr_html_(self) -> str:
        from mrseg.reporting.figures.notebook import figure_html, remarks_html, table_html

        return (
            figure_html(self.plot().encoded(), f"Where {self.a} and {self.b} differ")
            + table_html(HEADINGS, map(cells_of, self.labels))
            + (f"<p>{self.lesions}</p>" if self.lesions else "")
            + remarks_html("Warning", self.warnings)
            + remarks_html("Note", self.notes)
        )


def compare(
    a: ImageSource | Record,
    b: ImageSource | Record,
    *,
    mapping: Mapping[int, int] | Literal["auto"] | None = None,
    scan: ImageSource | None = None,
    max_voxels: int = MAX_VOXELS,
) -> Comparison:
    """Measure how two label images agree: each label's Dice, surface distances and volumes.

    Where a side has a class named "lesion", lesions are also counted, with `a` as the reference.
    A binary mask is then compared with that class alone, unless `mapping` pairs the labels.

    Parameters
    ----------
    a, b
        Paths, nibabel images or mrseg's results, on any grids in one space.
    mapping
        New numbers for the labels of `b`: {3: 1, 1: 3} swaps two, {41: 2} merges, {4: 0} drops
        one, and "auto" matches them by overlap.
    scan
        An image to draw beneath the labels in the figure.
    max_voxels
        The number of voxels above which an image is refused.

    Returns
    -------
    Comparison
        Each label's Dice from 0 to 1, its distances in mm and its volumes in mL.
    """
    (own_a, names_a), (own_b, names_b) = read_labels(a, max_voxels), read_labels(b, max_voxels)
    first, second = on_one_grid(own_a, own_b)
    box = bounding_box((first.data != 0) | (second.data != 0), margin=1)
    misaligned = list(alignment_warnings(first.data[box], second.data[box], first.grid.affine))
    # Volumes are counted on each image's own grid, so that resampling cannot change them.
    in_a, in_b = _counts(own_a), _counts(own_b)

    automatic = isinstance(mapping, str) and mapping == "auto"
    of_a: dict[int, int] = {}
    of_b = {} if automatic else _checked(mapping)
    if (automatic or not mapping) and (paired := _mask_pairing(in_a, in_b, names_a, names_b)):
        of_a, of_b, notes = paired
    else:
        if automatic:
            of_b = Overlap(first.data[box], second.data[box]).renumbering()
        notes = [f"B's labels were renumbered: {_as_option(of_b)}."] if of_b else []
    first, in_a, names_a = _renumbered(first, in_a, names_a, of_a)
    second, in_b, names_b = _renumbered(second, in_b, names_b, of_b)

    overlap = Overlap(first.data[box], second.data[box])
    dice = overlap.dice()
    distances = surface_distances(first.data[box], second.data[box], first.grid.affine)
    labels = tuple(
        _entry(
            label,
            names_a.get(label) or names_b.get(label),
            dice.get(label, 0.0),
            distances.get(label),
            (in_a.get(label, 0) * own_a.grid.voxel_ml, in_b.get(label, 0) * own_b.grid.voxel_ml),
        )
        for label in sorted(in_a.keys() | in_b.keys())
    )
    lesions = None
    if pair := lesion_labels(names_a, names_b):
        lesions = compare_lesions(first.data[box] == pair[0], second.data[box] == pair[1])

    warnings = [
        *_numbering_warnings(overlap, of_b, names_a, names_b),
        *_one_sided(in_a, in_b),
        *misaligned,
    ]
    name_a, name_b = _telling_names(own_a.source, own_b.source)
    return Comparison(
        a=name_a,
        b=name_b,
        labels=labels,
        agreement=overlap.agreement(),
        lesions=lesions,
        mapping=of_b,
        warnings=tuple(dict.fromkeys(map(str, (*first.warnings, *second.warnings, *warnings)))),
        notes=tuple(dict.fromkeys((*first.notes, *second.notes, *notes))),
        _volumes=(first, second, _backdrop(scan, (a, b), first, max_voxels)),
    )


def _telling_names(a: Source, b: Source) -> tuple[str, str]:
    """Return the two files' names, with as much of their folders as tells them apart."""
    if a.name != b.name or a.path is None or b.path is None:
        return a.name, b.name
    first, second = Path(a.path).parts, Path(b.path).parts
    start = next((i for i, (x, y) in enumerate(zip(first, second, strict=False)) if x != y), -1)
    return str(Path(*first[start:])), str(Path(*second[start:]))


def _entry(
    label: int,
    name: str | None,
    dice: float,
    distances: tuple[float, float, float] | None,
    volumes: tuple[float, float],
) -> LabelComparison:
    mean, hausdorff95, hausdorff = distances or (None, None, None)
    in_a, in_b = volumes
    return LabelComparison(
        label=label,
        name=None if name == str(label) else name,
        dice=dice,
        mean_distance_mm=mean,
        hausdorff95_mm=hausdorff95,
        hausdorff_mm=hausdorff,
        volume_a_ml=in_a,
        volume_b_ml=in_b,
        difference_ml=in_b - in_a,
        difference_percent=100 * (in_b - in_a) / in_a if in_a else None,
    )


def _checked(mapping: object) -> dict[int, int]:
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping) or not all(
        isinstance(label, Integral) and abs(int(label)) < 2**24
        for pair in mapping.items()
        for label in pair
    ):
        raise InputError(
            f'The mapping must be "auto", or pair B\'s labels with their new numbers, as '
            f"{{3: 1, 1: 3}} does, not {mapping!r}."
        )
    if 0 in mapping:
        raise InputError("Label 0 is the background, and cannot be renumbered. Leave it out.")
    return {int(old): int(new) for old, new in mapping.items() if old != new}


def _mask_pairing(
    in_a: Collection[int], in_b: Collection[int], names_a: dict[int, str], names_b: dict[int, str]
) -> tuple[dict[int, int], dict[int, int], list[str]] | None:
    """Return new numbers for A and B that pair a lesion mask with the lesions, and a note."""
    sides = {"A": (in_a, names_a), "B": (in_b, names_b)}
    for mask, other in ("B", "A"), ("A", "B"):
        labels, names = sides[other]
        if (lesion := lesion_label(names)) and is_lesion_mask(*sides[mask]):
            (marked,) = sides[mask][0]
            new = {
                mask: _checked({marked: lesion}),
                other: {label: 0 for label in labels if label != lesion},
            }
            note = (
                f"{mask} was taken for a lesion mask, and compared with {other}'s lesions alone. "
                "If it marks something else, pair the labels with --map."
            )
            return new["A"], new["B"], [note]
    return None


def _renumbered(
    image: Volume, counts: dict[int, int], names: dict[int, str], mapping: Mapping[int, int]
) -> tuple[Volume, dict[int, int], dict[int, str]]:
    """Return an image with new numbers, its labels' voxel counts, and the names that still hold."""
    if not mapping:
        return image, counts, names
    present = np.unique(image.data)
    new = np.array([mapping.get(int(label), label) for label in present], dtype=image.data.dtype)
    merged: dict[int, int] = {}
    for label, count in counts.items():
        if number := mapping.get(label, label):
            merged[number] = merged.get(number, 0) + count
    kept = {label: name for label, name in names.items() if label not in mapping}
    if (lesion := lesion_label(names)) and mapping.get(lesion):
        kept[mapping[lesion]] = names[lesion]
    return replace(image, data=new[np.searchsorted(present, image.data)]), merged, kept


def _counts(image: Volume) -> dict[int, int]:
    present, counts = np.unique(image.data[image.data != 0], return_counts=True)
    return dict(zip(present.astype(int).tolist(), counts.tolist(), strict=True))


def _backdrop(
    scan: ImageSource | None, sources: tuple[Any, ...], base: Volume, max_voxels: int
) -> Volume | None:
    if scan is not None:
        return onto_grid(
            read_volume(scan, role="image", max_voxels=max_voxels), base.grid, kind="scan"
        )
    for source in sources:
        if isinstance(source, Record) and source.scan is not None:
            return _backdrop(source.scan, (), base, max_voxels)
    return None


def _numbering_warnings(
    overlap: Overlap, applied: Mapping[int, int], names_a: dict[int, str], names_b: dict[int, str]
) -> Iterator[str]:
    if better := overlap.renumbering():
        advice = (
            "Check the mapping that you gave."
            if applied
            else f'If so, give --map {_as_option(better)} or --map auto (mapping="auto" in Python).'
        )
        yield f"The two seem to number their labels differently. {advice}"
        return
    labels_in_b = {name.upper(): label for label, name in names_b.items()}
    for label, name in names_a.items():
        if labels_in_b.get(name.upper(), label) != label:
            yield f"{name} is label {label} in A but {labels_in_b[name.upper()]} in B. See --map."


def _one_sided(in_a: Mapping[int, float], in_b: Mapping[int, float]) -> Iterator[str]:
    for side, only in ("A", in_a.keys() - in_b.keys()), ("B", in_b.keys() - in_a.keys()):
        if only:
            listed = ", ".join(map(str, sorted(only)[:12])) + (", ..." if len(only) > 12 else "")
            noun = "labels" if len(only) > 1 else "label"
            yield f"Only {side} has {noun} {listed}, with a Dice of 0."


def _as_option(mapping: Mapping[int, int]) -> str:
    return ",".join(f"{old}={new}" for old, new in mapping.items())
