"""This module sums the maps on the cortical surfaces into the table of parcels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrseg.cortex.desikan import GYRI
from mrseg.cortex.hemisphere import SIDES, Side
from mrseg.record import Parcel, Structure, Surfaces

LEAST_PARCEL_MM2 = 20.0  # to have a thickness; the smallest whole parcel has about 200


class Cortex(NamedTuple):
    """This holds the surfaces of a scan's hemispheres, by "left" and "right"."""

    surfaces: Mapping[str, Surfaces]
    is_fine: bool  # a T1 with small voxels; in other scans the surfaces only name the voxels
    defects: int  # the handles that were mended


def cortex_tables(
    cortex: Cortex, structures: Sequence[Structure]
) -> tuple[tuple[Structure, ...], tuple[Parcel, ...]]:
    """Return the tables of structures and of parcels, in which each side's cortex is the same.

    In a fine scan that is the volume between the surfaces. Otherwise it stays the structure's.
    """
    table, parcels = {entry.index: entry for entry in structures}, []
    for side in (side for side in SIDES if side.name in cortex.surfaces):
        own = list(parcel_rows(cortex.surfaces[side.name], side))
        between_ml, whole = sum(parcel.volume_ml for parcel in own), table[side.cortex]
        if cortex.is_fine:
            table[side.cortex] = replace(whole, volume_ml=between_ml)
        else:
            factor = whole.volume_ml / (between_ml or 1)
            own = [replace(p, volume_ml=factor * p.volume_ml, thickness_mm=None) for p in own]
        parcels += own
    return tuple(table.values()), tuple(parcels)


def parcel_rows(surfaces: Surfaces, side: Side) -> Iterator[Parcel]:
    """Yield each parcel's row: its volume and area, and its mean thickness over that area."""
    volumes, areas, sums = (
        np.bincount(surfaces.parcels, values, side.first_parcel + GYRI[-1].number + 1).tolist()
        for values in (surfaces.volume, surfaces.area, surfaces.area * surfaces.thickness)
    )
    for code, name, gyrus in side.parcels():
        yield Parcel(
            index=code,
            name=name,
            color=gyrus.color,
            volume_ml=max(volumes[code], 0) / 1000,
            thickness_mm=sums[code] / areas[code] if areas[code] > LEAST_PARCEL_MM2 else None,
            area_mm2=areas[code],
            lobe=gyrus.lobe,
        )
