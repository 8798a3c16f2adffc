"""This module warns of cortical surfaces that are missing, unsound, cut or implausible."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mrseg.atlas.model import Atlas, AverageSurface
from mrseg.cortex.fit import FittedHemisphere
from mrseg.cortex.hemisphere import SIDES, Side
from mrseg.image.lattice import Field
from mrseg.measures.parcels import LEAST_PARCEL_MM2, parcel_rows
from mrseg.measures.rows import mean_thickness
from mrseg.mesh.crossings import crossing_faces
from mrseg.mesh.spheres import folded_faces
from mrseg.mesh.triangles import Mesh
from mrseg.record import Parcel, Surfaces
from mrseg.warning_codes import CodedWarning

# In brackets is the most that 40 scans without the fault had.
PLAUSIBLE_MM = 1.8, 3.6  # of the mean; wide enough for children and for advanced atrophy
MOST_FLAWED = 5e-4  # of the faces, that cross or are folded [0.00004]
FURTHEST_MM = 20.0  # of a parcel from its usual place [11; 17 with 50 mL of lesions]
EXPOSED_MM = 1.5  # white matter so near to the edge of the mask has lost its cortex
MOST_CUT_MM2, MOST_CUT_SHARE = 300.0, 0.15  # of such white matter in all [230], and in one [0.03]
NAMED_MM2 = 50.0  # in a parcel that the warning names


class _Cut(NamedTuple):
    """This says how much of a parcel's white surface lies at the edge of the mask."""

    mm2: float
    share: float
    name: str


def doubts_of_surfaces(
    fitted: Mapping[str, FittedHemisphere], mask: Field, atlas: Atlas, *, is_fine: bool
) -> Iterator[CodedWarning]:
    """Yield warnings of surfaces that are missing, unsound, cut or implausible.

    A scan that is not fine enough for thickness is judged by its parcels alone.
    """
    missing: list[str] = []
    cut: list[_Cut] = []
    parcels: list[Parcel] = []
    for side in SIDES:
        if side.name not in fitted:
            yield CodedWarning(
                "no_surfaces",
                f"The {side.name} hemisphere has too little white matter for a surface, so it has "
                "no parcels or thickness. Check that the scan and its mask hold the whole brain.",
            )
            continue
        own = fitted[side.name]
        missing += _misplaced(own, side, atlas.surface(side.name))
        if is_fine:
            yield from _unsound(own.surfaces, side)
            cut += _exposed(own.surfaces, side, mask)
            parcels += parcel_rows(own.surfaces, side)
    if missing:
        yield CodedWarning(
            "parcels_missing",
            f"Next to no cortex was found where {', '.join(missing)} should be. Their neighbours, "
            "the lobes and the mean thickness may be wrong too. Check that the scan and its mask "
            "hold the whole brain.",
        )
    yield from _cut_off(cut)
    yield from _implausible(mean_thickness(parcels))


def _names(side: Side) -> dict[int, str]:
    """Return the names of one side's parcels by their codes."""
    return {code: f"{side.name} {gyrus.name}" for code, _, gyrus in side.parcels()}


def _misplaced(own: FittedHemisphere, side: Side, average: AverageSurface) -> Iterator[str]:
    """Yield the parcels that are tiny or far from their place.

    The sphere has room for every parcel, so one that is gone is laid on the cortex beside it.
    """
    for number, (code, name) in enumerate(_names(side).items(), 1):
        vertices, usual = own.surfaces.parcels == code, average.white[average.parcels == number]
        if own.surfaces.area[vertices].sum() < LEAST_PARCEL_MM2 or (
            own.places is not None
            and np.linalg.norm(own.places[vertices].mean(axis=0) - usual.mean(axis=0)) > FURTHEST_MM
        ):
            yield name


def _unsound(surfaces: Surfaces, side: Side) -> Iterator[CodedWarning]:
    """Yield a warning if the pial surface still crosses itself, or the sphere is still folded."""
    mesh = Mesh(surfaces.faces, len(surfaces.white))
    flawed = crossing_faces(mesh, surfaces.pial) | folded_faces(mesh, surfaces.registered)
    if flawed.mean() > MOST_FLAWED:
        yield CodedWarning(
            "unsound_surfaces",
            f"{flawed.mean():.2%} of the {side.name} hemisphere's faces cross others or lie upside "
            "down on the sphere. Check the figure for a tumour, a cavity or a wrong mask, and "
            "leave the parcels there out.",
        )


def _exposed(surfaces: Surfaces, side: Side, mask: Field) -> Iterator[_Cut]:
    """Yield for each parcel how much of its white surface lies at the edge of the mask."""
    normals = Mesh(surfaces.faces, len(surfaces.white)).normals(surfaces.white)
    is_outside = ~mask.nearest_or_zero((surfaces.white + EXPOSED_MM * normals).T)
    for code, name in _names(side).items():
        areas = surfaces.area * (surfaces.parcels == code)
        mm2 = float(areas @ is_outside)
        yield _Cut(mm2, mm2 / max(float(areas.sum()), LEAST_PARCEL_MM2), name)


def _cut_off(cuts: Sequence[_Cut]) -> Iterator[CodedWarning]:
    """Yield a warning if much cortex was cut away, or much of one parcel."""
    total, worst = sum(cut.mm2 for cut in cuts), sorted(cuts, reverse=True)
    if total > MOST_CUT_MM2 or any(cut.share > MOST_CUT_SHARE for cut in cuts):
        named = [cut for cut in worst if cut.mm2 > NAMED_MM2 or cut.share > MOST_CUT_SHARE]
        yield CodedWarning(
            "cortex_cut",
            f"The cortex is cut away over {total / 100:.1f} cm², as by defacing, a tight mask or "
            f"the field of view: most in {', '.join(cut.name for cut in named or worst[:3])}. Such "
            "parcels read too thin and too small. Use the scan as it was before defacing or "
            "stripping, or leave them out.",
        )


def _implausible(mean: float | None) -> Iterator[CodedWarning]:
    """Yield a warning if the mean thickness is not that of a human cortex."""
    if mean is not None and not PLAUSIBLE_MM[0] < mean < PLAUSIBLE_MM[1]:
        yield CodedWarning(
            "implausible_thickness",
            f"The cortex is {mean:.1f} mm thick on average, where 2.5 to 3 is usual. Check the "
            "border between GM and WM, and the voxel size in the header.",
        )
