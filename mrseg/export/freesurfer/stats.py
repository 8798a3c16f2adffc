"""This module writes a result's measures as aseg.stats and as each hemisphere's aparc.stats.

Readers find columns by their place, so all ten are there. Those that mrseg does not measure hold
nan. A header measure that it does not know is left out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrseg.cortex.hemisphere import Side
from mrseg.export.freesurfer.conform import MADE_BY
from mrseg.export.numbers import MM3_PER_ML, as_text
from mrseg.image.lattice import Array
from mrseg.measures.parcels import parcels_of
from mrseg.measures.rows import mean_thickness
from mrseg.qa.twins import gyrus_of
from mrseg.record import HYPOINTENSITIES, Record, Surfaces


class Column(NamedTuple):
    """This holds the three names by which a .stats file describes one of its columns."""

    header: str
    field: str
    units: str


_ASEG_COLUMNS = (
    Column("Index", "Index", "NA"),
    Column("SegId", "Segmentation Id", "NA"),
    Column("NVoxels", "Number of Voxels", "unitless"),
    Column("Volume_mm3", "Volume", "mm^3"),
    Column("StructName", "Structure Name", "NA"),
    *(
        Column(f"norm{name}", f"Intensity norm{name}", "MR")
        for name in ("Mean", "StdDev", "Min", "Max", "Range")
    ),
)
_APARC_COLUMNS = (
    Column("StructName", "Structure Name", "NA"),
    Column("NumVert", "Number of Vertices", "unitless"),
    Column("SurfArea", "Surface Area", "mm^2"),
    Column("GrayVol", "Gray Matter Volume", "mm^3"),
    Column("ThickAvg", "Average Thickness", "mm"),
    Column("ThickStd", "Thickness StdDev", "mm"),
    Column("MeanCurv", "Integrated Rectified Mean Curvature", "mm^-1"),
    Column("GausCurv", "Integrated Rectified Gaussian Curvature", "mm^-2"),
    Column("FoldInd", "Folding Index", "unitless"),
    Column("CurvInd", "Intrinsic Curvature Index", "unitless"),
)

_CORTEX, _WHITE = (3, 42), (2, 41)
_NUCLEI = 10, 11, 12, 13, 17, 18, 26, 28, 49, 50, 51, 52, 53, 54, 58, 60
_CEREBELLAR_CORTEX, _CEREBELLAR_WHITE = (8, 47), (7, 46)
_LATERAL_VENTRICLES, _MIDLINE_VENTRICLES = (4, 5, 43, 44), (14, 15)
_CEREBRUM = *_CORTEX, *_WHITE, *_NUCLEI, HYPOINTENSITIES
_TISSUE = *_CEREBRUM, *_CEREBELLAR_CORTEX, *_CEREBELLAR_WHITE  # FreeSurfer leaves out the brainstem

# FreeSurfer's names for each header measure, and the codes of the structures that it sums.
_SUMS = {
    "BrainSeg, BrainSegVol, Brain Segmentation Volume": (
        *_TISSUE,
        *_LATERAL_VENTRICLES,
        *_MIDLINE_VENTRICLES,
    ),
    "BrainSegNotVent, BrainSegVolNotVent, Brain Segmentation Volume Without Ventricles": _TISSUE,
    "lhCortex, lhCortexVol, Left hemisphere cortical gray matter volume": _CORTEX[:1],
    "rhCortex, rhCortexVol, Right hemisphere cortical gray matter volume": _CORTEX[1:],
    "Cortex, CortexVol, Total cortical gray matter volume": _CORTEX,
    "lhCerebralWhiteMatter, lhCerebralWhiteMatterVol, Left hemisphere cerebral white matter "
    "volume": _WHITE[:1],
    "rhCerebralWhiteMatter, rhCerebralWhiteMatterVol, Right hemisphere cerebral white matter "
    "volume": _WHITE[1:],
    "CerebralWhiteMatter, CerebralWhiteMatterVol, Total cerebral white matter volume": _WHITE,
    "SubCortGray, SubCortGrayVol, Subcortical gray matter volume": _NUCLEI,
    "TotalGray, TotalGrayVol, Total gray matter volume": (*_CORTEX, *_NUCLEI, *_CEREBELLAR_CORTEX),
    "SupraTentorial, SupraTentorialVol, Supratentorial volume": (*_CEREBRUM, *_LATERAL_VENTRICLES),
    "SupraTentorialNotVent, SupraTentorialVolNotVent, Supratentorial volume": _CEREBRUM,
}
_ALSO_IN_APARC = "BrainSeg,", "BrainSegNotVent,", "Cortex,", "SupraTentorial", "Estimated"


def aseg_stats(record: Record, subject: str, aseg: Array) -> str:
    """Return aseg.stats, whose voxels are counted in the conformed `aseg`.

    As in FreeSurfer's, the cerebral cortex and white matter are in the header and have no rows.
    """
    voxels = np.bincount(aseg[aseg > 0], minlength=256)
    listed = [each for each in record.structure_table if each.index not in (*_CORTEX, *_WHITE)]
    rows = [
        [row, each.index, int(voxels[each.index]), MM3_PER_ML * each.volume_ml, each.name]
        for row, each in enumerate(listed, 1)
    ]
    header = [
        "Title Segmentation Statistics",
        *_provenance(record, subject),
        "anatomy_type volume",
        *_whole_volumes(record),
        "SegVolFile mri/aseg.mgz",
        "VoxelVolume_mm3 1",
        f"NRows {len(rows)}",
    ]
    return _table(header, _ASEG_COLUMNS, rows)


def aparc_stats(record: Record, subject: str, side: Side) -> str | None:
    """Return one hemisphere's aparc.stats, or None if it has no parcels."""
    if not (parcels := parcels_of(record.parcel_table, side)):
        return None
    surfaces, rows = record.surfaces.get(side.name), list[list[Any]]()
    for parcel in parcels:
        count, spread = _count_and_spread(surfaces, parcel.index) if surfaces else (None, None)
        name, volume = gyrus_of(parcel.name), MM3_PER_ML * parcel.volume_ml
        known = parcel.thickness_mm is not None
        rows.append(
            [name, count, parcel.area_mm2, volume, parcel.thickness_mm, spread if known else None]
        )
    wholes = {
        ("NumVert, Number of Vertices", "unitless"): sum(row[1] or 0 for row in rows),
        ("WhiteSurfArea, White Surface Total Area", "mm^2"): sum(p.area_mm2 for p in parcels),
        ("MeanThickness, Mean Thickness", "mm"): mean_thickness(parcels),
    }
    header = [
        # Readers know the format by this line. The next ones say who made the file.
        "Table of FreeSurfer cortical parcellation anatomical statistics",
        *_provenance(record, subject),
        "anatomy_type surface",
        f"hemi {side.hemi}",
        *(
            f"Measure Cortex, {names}, {as_text(value)}, {unit}"
            for (names, unit), value in wholes.items()
            if value
        ),
        *(
            m
            for m in _whole_volumes(record)
            if m.removeprefix("Measure ").startswith(_ALSO_IN_APARC)
        ),
    ]
    return _table(header, _APARC_COLUMNS, rows)


def _provenance(record: Record, subject: str) -> Iterator[str]:
    """Yield the header's lines on who made the file, and with which doubts.

    Warnings go by their codes, since their texts name the regions that scripts search for.
    """
    yield ""
    yield f"generating_program {MADE_BY}"
    yield f"model_version {record.model_version}"
    yield "note Measured by mrseg and not by FreeSurfer. nan means not measured."
    if record.excluded_ml:
        yield f"excluded_mm3 {as_text(MM3_PER_ML * record.excluded_ml)}"
    if record.warnings:
        yield f"warnings {' '.join(record.warning_codes)}"
    yield f"subjectname {subject}"


def _whole_volumes(record: Record) -> Iterator[str]:
    """Yield the header's measures of the whole brain."""
    volumes = {each.index: each.volume_ml for each in record.structure_table}
    if record.lesions is None:  # then the structures around it already count it
        volumes[HYPOINTENSITIES] = 0
    sums = {names: sum(volumes.get(code, 0) for code in codes) for names, codes in _SUMS.items()}
    sums["Mask, MaskVol, Mask Volume"] = sum(record.volumes.values()) + (record.excluded_ml or 0)
    if record.icv_ml is not None:
        sums["EstimatedTotalIntraCranialVol, eTIV, Estimated Total Intracranial Volume"] = (
            record.icv_ml
        )
    return (f"Measure {names}, {as_text(MM3_PER_ML * ml)}, mm^3" for names, ml in sums.items())


def _count_and_spread(surfaces: Surfaces, code: int) -> tuple[int, float | None]:
    """Return a parcel's number of vertices, and the SD of its thickness over its area."""
    own = surfaces.parcels == code
    if not own.any():
        return 0, None
    thickness, area = surfaces.thickness[own].astype(float), surfaces.area[own]
    deviations = thickness - np.average(thickness, weights=area)
    return len(area), math.sqrt(np.average(deviations**2, weights=area))


def _table(header: Sequence[str], columns: Sequence[Column], rows: Sequence[list[Any]]) -> str:
    """Return a .stats file. The cells that a row lacks at its end are not measured."""
    comments = [*header, f"NTableCols {len(columns)}"]
    for number, column in enumerate(columns, 1):
        for key, value in zip(("ColHeader", "FieldName", "Units"), column, strict=True):
            comments.append(f"TableCol {number:2d} {key:9} {value}")
    comments.append("ColHeaders " + " ".join(column.header for column in columns))
    cells = [
        [cell if isinstance(cell, str) else as_text(cell, "nan") for cell in row]
        + ["nan"] * (len(columns) - len(row))
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "".join(f"{line}\n" for line in (*(f"# {each}" for each in comments), *lines))
