"""Damage files at random, and insist on a result or mrseg's own error.

Run as `python damage.py read|segment FIRST_SEED COUNT FOLDER`. It is a program of its own so that
its memory can be capped, and so that a crash or a hang in a library cannot take the tests with it.
"""

import faulthandler
import gzip
import resource
import shutil
import sys
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from image_variants import VARIANTS
from image_writers import AFFINE, packed, reduced_sample, small_scan
from nibabel.freesurfer.mghformat import header_dtype as mgh_fields

import mrseg
from mrseg.errors import MrsegError
from mrseg.io.images.read import read_volume

MEMORY_CAP = 2 << 30
SECONDS_EACH = 60
FORMATS = (
    *("nii", "nii", "nii", "nifti2", "big-endian", "qform alone", "slope and intercept", "pair"),
    *("type f8", "mgz", "analyze", "analyze with SPM's mat", "minc1", "minc2", "bz2"),
    "minc2 from h5py",
)
ROLES = ("image", "image", "mask", "exclude", "prior:GM", "labels")
EXTREMES = (0, 1, -1, 2, 3, 7, 255, 32767, 2**31 - 1, 1e-30, 1e-3, 1e3, 1e30, np.nan, np.inf)
FIELDS = ("dim", "pixdim", "datatype", "vox_offset", "scl_", "xyzt", "form_code", "quat", "srow")


def set_a_field(content, rng):
    """Put an extreme value into one of the header's fields that matter."""
    if content.startswith(b"\0\0\0\1"):
        layout, names = mgh_fields, mgh_fields.names
    else:
        layout = (nib.Nifti2Header if content[4:7] == b"n+2" else nib.Nifti1Header).template_dtype
        layout = layout if content[0] else layout.newbyteorder(">")
        names = [name for name in layout.names if any(part in name for part in FIELDS)]
    if len(content) >= layout.itemsize:
        values = np.frombuffer(content, layout, 1)[rng.choice(names)].reshape(-1)
        with np.errstate(all="ignore"):
            values[rng.integers(min(values.size, 5))] = rng.choice(EXTREMES, 1).astype(
                values.dtype
            )[0]


def change_bytes(content, rng):
    reach = min(len(content), rng.choice([100, 560, 6000, len(content)]))
    for at in rng.integers(reach, size=rng.choice([1, 3, 20])):
        content[at] = rng.integers(256)


def splice(content, rng):
    """Cut the end off, or drop, insert or overwrite a stretch."""
    start = rng.integers(len(content))
    stop = rng.choice([start, start + 3, start + 64, len(content)])
    content[start:stop] = rng.bytes(rng.choice([0, stop - start, 5]))


def damage(path, rng):
    content = path.read_bytes()
    is_inside = content.startswith(b"\x1f\x8b") and rng.random() < 0.85
    content = bytearray(gzip.decompress(content) if is_inside else content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        if content:
            rng.choice([set_a_field, change_bytes, splice], p=[0.5, 0.35, 0.15])(content, rng)
    path.write_bytes(packed(bytes(content)) if is_inside else content)


def check_read(path, rng):
    volume = read_volume(path, role=rng.choice(ROLES), volume=rng.choice([None, 0]))
    assert volume.data.shape == volume.grid.shape
    assert not np.isinf(volume.data).any()
    assert 0 < volume.grid.voxel_ml < np.inf
    output = nib.Nifti1Image.from_bytes(volume.grid.image(volume.data).to_bytes())
    assert np.isfinite(output.affine).all()


def check_segment(path, rng):
    result = mrseg.segment(path, model=str(rng.choice(["tissue", "plain"])), threads=1)
    assert all(0 <= volume < np.inf for volume in result.volumes.values())
    assert np.asarray(result.labels.dataobj).max() <= len(result.classes)


def main(task, first_seed, count, folder):
    check = {"read": check_read, "segment": check_segment}[task]
    data, affine = (small_scan(), AFFINE) if task == "read" else reduced_sample(4)
    clean = {}
    for name in set(FORMATS):
        (folder / name).mkdir()
        clean[name] = VARIANTS[name].write(data, affine, folder / name)

    warnings.simplefilter("error", RuntimeWarning)
    if sys.platform == "linux":  # elsewhere this limit is not kept
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    for seed in range(first_seed, first_seed + count):
        rng = np.random.default_rng(seed)
        original = clean[rng.choice(FORMATS)]
        shutil.rmtree(folder / "damaged", ignore_errors=True)
        copy = shutil.copytree(original.parent, folder / "damaged")
        damage(rng.choice(sorted(copy.iterdir())), rng)
        print(seed, original.parent.name, end=": ", flush=True)
        faulthandler.dump_traceback_later(SECONDS_EACH, exit=True)
        try:
            check(copy / original.name, rng)
            print("result")
        except MrsegError as error:
            assert "more memory" not in str(error), "memory was taken on a header's word"
            print("refused")


if __name__ == "__main__":
    faulthandler.enable()
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
