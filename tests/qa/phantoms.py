"""Made-up heads and results with a known shape, built without the pipeline."""

from dataclasses import replace

import nibabel as nib
import numpy as np

from mrseg.record import TISSUES, Histogram, Record, Structure, TissueClass
from mrseg.reporting.colors import class_colors
from mrseg.reporting.report.build import ReportRow
from mrseg.settings import Settings

SEMIAXES_MM = (66, 84, 62)  # 1,440 mL


def brain(shape=(56, 68, 52), zooms=(3, 3, 3), semiaxes=SEMIAXES_MM):
    """Labels of nested ellipsoids in RAS order: 12% CSF outside, 50% GM, 38% WM inside."""
    axes = [
        (np.arange(n) - (n - 1) / 2) * zoom / semi
        for n, zoom, semi in zip(shape, zooms, semiaxes, strict=True)
    ]
    volume_within = sum(axis**2 for axis in np.ix_(*axes)) ** 1.5
    return (3 - np.digitize(volume_within, (0.38, 0.88, 1))).astype(np.uint8)


def scan_of(labels, noise=4.0):
    clean = np.array([0, 30, 70, 100, *range(110, 362)], dtype=np.float32)[labels]
    return clean + (labels > 0) * np.random.default_rng(0).normal(0, noise, labels.shape).astype(
        "f4"
    )


def record_of(labels, affine=None, *, names=TISSUES, scan=None, mask=None, **fields):
    affine = np.diag([3.0, 3, 3, 1]) if affine is None else affine
    scan = scan_of(labels) if scan is None else scan
    mask = labels > 0 if mask is None else mask
    voxel_ml = abs(np.linalg.det(affine)) / 1000
    members = [labels == index for index in range(1, len(names) + 1)]
    values = np.nan_to_num(scan)
    counts, edges = np.histogram(values[labels > 0], 64)
    content = {
        "stem": "phantom",
        "labels": nib.Nifti1Image(labels, affine),
        "maps": {
            name: nib.Nifti1Image(member.astype(np.float32), affine)
            for name, member in zip(names, members, strict=True)
        },
        "mask": nib.Nifti1Image(mask.astype(np.uint8), affine),
        "scan": nib.Nifti1Image(scan, affine),
        "classes": tuple(
            TissueClass(
                index=index,
                name=name,
                color=color,
                volume_ml=float(member.sum() * voxel_ml),
                voxels=int(member.sum()),
                mean=(float(values[member].mean()) if member.any() else 0.0,),
                sd=(float(values[member].std()) if member.any() else 0.0,),
            )
            for index, (name, color, member) in enumerate(
                zip(names, class_colors(names), members, strict=True), 1
            )
        ),
        "contrasts": ("T1w",),
        "masking": "foreground",
        "parameters": {},
        "trace": np.array([-2.0, -1.0]),
        "converged": True,
        "histogram": Histogram(
            edges=edges,
            counts=counts,
            curves=np.array([np.histogram(values[member], edges)[0] for member in members]),
        ),
        "settings": Settings(),
        "sources": (),
    }
    return Record(**{**content, **fields})


def with_structures(record, *boxes):
    """Each box is a code, a name, a colour and the voxels' index."""
    labels = np.zeros(record.labels.shape, np.uint8)
    for code, _, _, voxels in boxes:
        labels[voxels] = code
    table = tuple(
        Structure(index=code, name=name, color=color, volume_ml=0.027 * labels[voxels].size)
        for code, name, color, voxels in boxes
    )
    image = nib.Nifti1Image(labels, record.labels.affine)
    return replace(record, structures=image, structure_table=table)


def row_of(scan_id, *, size=1.0, csf=0.14, cjv=0.45, **fields):
    shares = {"CSF": csf, "GM": 0.58 * (1 - csf), "WM": 0.42 * (1 - csf)}
    return ReportRow(
        id=scan_id,
        volumes={name: 1400 * size * share for name, share in shares.items()},
        quality={"cjv": cjv, "cnr": None},
        **{"contrast": "T1w", **fields},
    )


def healthy_rows(count, seed=0):
    """Heads differ by 10% in size, 2.5 points in their share of CSF and 8% in CJV."""
    draws = np.random.default_rng(seed).normal(size=(count, 3))
    return [
        row_of(
            f"sub-{number}", size=np.exp(0.1 * a), csf=0.14 + 0.025 * b, cjv=0.45 * np.exp(0.08 * c)
        )
        for number, (a, b, c) in enumerate(draws, 1)
    ]
