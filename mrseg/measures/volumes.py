"""This module computes all numbers of a single scan or a visit from the arrays of its model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrseg.head.cavity import Cavity
from mrseg.image.lattice import Array
from mrseg.measures.parcels import Cortex, cortex_tables
from mrseg.measures.regions import Regions, region_rows
from mrseg.measures.visit import VisitInSeries
from mrseg.record import HYPOINTENSITIES, LESION, TISSUES, Findings, Lesion, Structure, TissueClass
from mrseg.structures.labelling import Structures
from mrseg.tissue.voxels import Voxels

WHOLE_BRAIN = 0.6, 1.15  # the share of the cavity that a mask of the whole brain fills


class LabelledScan(NamedTuple):
    """This holds the class and the intensities of each of a scan's n labelled voxels."""

    voxels: Voxels  # with bias-corrected values
    units: Array  # (2, channels): the factor and the offset from those values to the scan's own
    voxel_ml: float
    colors: Mapping[str, str]  # by class, in the order of the labels
    labels: Array  # (n,), from 1
    fractions: Array  # (classes, n)


def measure(
    scan: LabelledScan,
    *,
    cavity: Cavity | None,
    structures: Structures | None,
    cortex: Cortex | None,
    lesions: tuple[Lesion, ...] | None,
    regions: Regions | None,
    visit: VisitInSeries | None,
) -> Findings:
    """Return every volume, thickness and area of a scan, and for a visit their changes.

    A single scan is measured in its own voxels. A `visit` is measured in those of the person's
    template, where `structures` then lie: each counts for as much of the visit as it
    stands for, and the scanner's scale is taken out.
    """
    region, scale = scan.voxels.region, visit.growth.scale if visit else 1.0
    voxel_ml = scan.voxel_ml / scale
    masked = {
        name: float(fractions.sum(dtype=float) * voxel_ml)
        for name, fractions in zip(scan.colors, scan.fractions, strict=True)
    }
    volumes = masked | visit.tissue_volumes() if visit else masked
    excluded_ml = None if region.excluded is None else float(region.excluded.sum() * voxel_ml)

    icv_ml = cavity.volume_ml if cavity else None
    icv_ml, fluid_ml = visit.icv_ml if visit else icv_ml, None
    if cavity and icv_ml and set(TISSUES) <= set(volumes):
        seen_ml, unseen_ml = cavity.volume_ml * (1 - cavity.unseen), cavity.unseen_tissue_ml
        filled = (sum(masked.values()) + (excluded_ml or 0)) * scale / seen_ml
        if WHOLE_BRAIN[0] < filled < WHOLE_BRAIN[1]:
            fluid_ml = fluid_left(icv_ml, volumes, excluded_ml or 0, unseen_ml / scale)

    table = tuple(_structures(structures, voxel_ml, volumes, visit))
    table, parcels = cortex_tables(cortex, table) if cortex else (table, ())
    findings = Findings(
        classes=tuple(_classes(scan, volumes)),
        structure_table=table,
        parcel_table=parcels,
        lesions=_adding_up(lesions, volumes[LESION]) if visit and lesions else lesions,
        regions=region_rows(regions, region, scan.fractions, [*volumes], scale) if regions else (),
        excluded_ml=excluded_ml,
        icv_ml=icv_ml,
        intracranial_csf_ml=fluid_ml,
    )
    return visit.with_changes(findings) if visit else findings


def fluid_left(
    space_ml: float, volumes: Mapping[str, float], excluded_ml: float = 0, unseen_ml: float = 0
) -> float:
    """Return the mL of fluid in a space inside the skull: all that is not solid, and at least 0.

    Solid are the `volumes` of all classes but CSF, what was excluded, and the tissue beyond the
    field of view. So the fluid does not depend on where the brain's mask ends.
    """
    solid_ml = sum(volumes.values()) - volumes.get("CSF", 0) + excluded_ml + unseen_ml
    return max(space_ml - solid_ml, 0.0)


def _classes(scan: LabelledScan, volumes: Mapping[str, float]) -> Iterator[TissueClass]:
    """Yield each class's row: its given volume, and the count, mean and SD of its voxels."""
    units, offsets = scan.units
    for index, (name, color) in enumerate(scan.colors.items(), 1):
        members = scan.labels == index
        own = scan.voxels.values.compress(members & scan.voxels.usable, axis=1)
        mean = sd = units * np.nan
        if own.size:
            mean = own.mean(axis=1, dtype=float)
            own -= mean[:, None].astype(np.float32)
            sd = np.sqrt(np.einsum("cn,cn->c", own, own, dtype=float) / own.shape[1])
        yield TissueClass(
            index=index,
            name=name,
            color=color,
            volume_ml=volumes[name],
            voxels=int(np.count_nonzero(members)),
            mean=tuple((mean * units + offsets).tolist()),
            sd=tuple((sd * units).tolist()),
        )


def _structures(
    structures: Structures | None,
    voxel_ml: float,
    volumes: Mapping[str, float],
    visit: VisitInSeries | None,
) -> Iterator[Structure]:
    """Yield each structure's row, whose volume sums its fractions times their voxels' mL.

    A visit's abnormal WM is its own lesions, if those are among the classes' `volumes`.
    """
    if structures is None:
        return
    for part, (voxels, fractions) in structures.fractions.items():
        if visit and part.code == HYPOINTENSITIES and LESION in volumes:
            volume_ml = volumes[LESION]
        elif visit:
            volume_ml = float(fractions.astype(float) @ visit.voxel_ml(part.looks_like, voxels))
        else:
            volume_ml = float(fractions.sum(dtype=float)) * voxel_ml
        yield Structure(
            index=part.code,
            name=part.name,
            color=part.color,
            volume_ml=volume_ml,
            outside_view=structures.outside.get(part),
        )


def _adding_up(lesions: tuple[Lesion, ...], total_ml: float) -> tuple[Lesion, ...]:
    """Return the lesions with their volumes scaled by one factor, so that they sum to the total."""
    factor = total_ml / sum(each.volume_ml for each in lesions)
    return tuple(replace(each, volume_ml=each.volume_ml * factor) for each in lesions)
