"""This module finds the parcels and their thickness for --cortex, and warns of doubtful ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mrseg.atlas.model import Atlas
from mrseg.cortex.desikan import GYRI
from mrseg.cortex.measure import LEAST_PARCEL_MM2, Cortex, Hemisphere, measure_cortex
from mrseg.cortex.parcels import ParcelAtlas
from mrseg.image.region import Region
from mrseg.measures.rows import mean_thickness
from mrseg.record import Parcel
from mrseg.registration.warp import Warp
from mrseg.structures.labelling import Structures
from mrseg.tissue.contrast import SUFFIXES
from mrseg.warning_codes import CodedWarning

COARSEST_MM = 1.6  # beyond it, the thinnest cortex has no voxel of its own
PLAUSIBLE_MM = 1.8, 3.6  # of the mean; wide enough for children and for advanced atrophy
CORTEX_AND_WHITE = (3, 2), (42, 41)  # the structures' codes, left and right


def fit_cortex(
    region: Region, structures: Structures, warp: Warp, atlas: Atlas, contrast: str
) -> tuple[Cortex, tuple[CodedWarning, ...]]:
    """Return the cortex's parcels, with a thickness if the scan suits, and warnings about them.

    `contrast` is the first image's.
    """
    unsuited = tuple(_unsuited(SUFFIXES[contrast], float(region.zooms.max())))
    left, right = hemispheres(structures)
    parcels = ParcelAtlas(atlas.map("cortex-white"), atlas.map("cortex-parcels"))
    cortex = measure_cortex(region, left, right, warp, parcels, thickness=not unsuited)
    return cortex, (*unsuited, *_warnings(cortex.parcels))


def hemispheres(structures: Structures) -> list[Hemisphere]:
    """Return the left and then the right hemisphere's maps of cortex and white matter."""
    return [
        Hemisphere(structures.fraction(own), structures.fraction(white), structures.labels == own)
        for own, white in CORTEX_AND_WHITE
    ]


def _unsuited(contrast: str, voxel_mm: float) -> Iterator[CodedWarning]:
    """Yield a warning if the scan is no T1, or its voxels are too long, to measure thickness."""
    if contrast != "T1w" or voxel_mm > COARSEST_MM:
        yield CodedWarning(
            "no_thickness",
            "Cortical thickness needs a T1 with voxels of about 1.5 mm or finer as the first "
            f"image, and this is a {contrast} with voxels up to {voxel_mm:.2g} mm long. The "
            "parcels have volumes and areas, but no thickness.",
        )


def _warnings(parcels: Sequence[Parcel]) -> Iterator[CodedWarning]:
    """Yield warnings if parcels have next to no cortex, or the mean thickness is implausible."""
    missing = 2 * len(GYRI) - sum(parcel.area_mm2 > LEAST_PARCEL_MM2 for parcel in parcels)
    if missing:
        yield CodedWarning(
            "parcels_missing",
            f"Next to no cortex was found for {missing} of the {2 * len(GYRI)} parcels. Their "
            "neighbours, the lobes and the mean thickness may be wrong too. Check that the scan "
            "and its mask hold the whole brain.",
        )
    mean = mean_thickness(parcels)
    if mean is not None and not PLAUSIBLE_MM[0] < mean < PLAUSIBLE_MM[1]:
        yield CodedWarning(
            "implausible_thickness",
            f"The cortex is {mean:.1f} mm thick on average, where 2.5 to 3 is usual. Check the "
            "border between GM and WM, and the voxel size in the header.",
        )
