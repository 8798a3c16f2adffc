"""A tiny result with known content, made without fitting anything."""

import nibabel as nib
import numpy as np

from mrseg.record import Histogram, Record, Source, TissueClass
from mrseg.settings import Settings

SHAPE = (4, 5, 6)
AFFINE = np.array([[-2, 0, 0, 3], [0, 2, 0, -4], [0, 0, 2.5, 5], [0, 0, 0, 1]])


def image(array):
    made = nib.Nifti1Image(np.asfortranarray(array), AFFINE)
    made.set_qform(AFFINE, 1)
    made.set_sform(AFFINE, 4)
    return made


def source(name="T1w.nii.gz", *, role="image", path=None, sha256=None):
    return Source(role=role, name=name, path=str(path or f"/scans/{name}"), sha256=sha256 or name)


def made_up_record(stem="T1w", names=("CSF", "GM", "WM"), *, full=False, shift=0, **changes):
    """Voxel i has label (i + shift) % K + 1. `full` adds every optional part."""
    k = len(names)
    ramp = np.arange(np.prod(SHAPE), dtype="f4").reshape(SHAPE)
    labels = ((ramp + shift) % k + 1).astype("u1")
    maps = {name: image((labels == i).astype("f4")) for i, name in enumerate(names, 1)}
    channels = 2 if full else 1
    fields = {
        "stem": stem,
        "labels": image(labels),
        "maps": maps,
        "mask": image(np.ones(SHAPE, "u1")),
        "scan": image(ramp),
        "classes": tuple(
            TissueClass(
                index=i,
                name=name,
                color=f"#0000{i:02x}",
                volume_ml=1.2 / k,
                voxels=120 // k,
                mean=(10.0 * i,) * channels,
                sd=(1.5,) * channels,
            )
            for i, name in enumerate(names, 1)
        ),
        "contrasts": ("T1w",) * channels,
        "masking": "foreground",
        "parameters": {"weights": [1 / k] * k},
        "trace": np.array([-5.0, -4.5]),
        "converged": True,
        "histogram": Histogram(
            edges=np.array([0.0, 60, 120]), counts=np.array([60, 60]), curves=np.ones((k, 2))
        ),
        "quality": {"cjv": 0.5, "snr": None},
        "settings": Settings(k=k, posteriors=full, save_bias=full),
        "sources": (source(f"{stem}.nii.gz"),),
    }
    if full:
        fields |= {
            "posteriors": maps,
            "corrected": (image(ramp), image(2 * ramp)),
            "bias": (image(np.ones(SHAPE, "f4")), image(np.full(SHAPE, 2, "f4"))),
            "excluded_ml": 0.25,
            "atlas_used": True,
            "warnings": ("A made-up warning.",),
            "notes": ("A made-up note.",),
        }
    return Record(**fields | changes)
