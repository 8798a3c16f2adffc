"""Measure brain extraction on whole heads, and how the cost grows with the skull and the voxels.

    python scripts/benchmark_heads.py ../shared/data/heads

Each `<head>_T1w.nii.gz` in the folder needs a `<head>_refmask.nii.gz`.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from measuring import MRSEG, Cost, measure
from nibabel.processing import resample_to_output
from scipy import ndimage
from scipy.spatial.transform import Rotation

import mrseg

CHANGES = "as it is", "tilted", "cropped", "padded", "biased"


def changed(image: nib.Nifti1Image, mask: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The head and its mask under each of CHANGES. The affine stays, as only the pair matters."""
    data, zooms = image.get_fdata(dtype="f4"), np.array(image.header.get_zooms())
    yield data, mask

    turn = (
        Rotation.from_euler("xyz", (20, -10, 12), degrees=True).as_matrix() * zooms / zooms[:, None]
    )
    offset = (np.eye(3) - turn) @ np.array(data.shape) / 2
    scan, share = (ndimage.affine_transform(a, turn, offset, order=1) for a in (data, 1.0 * mask))
    yield scan, share > 0.5

    (box,) = ndimage.find_objects(mask.astype(int))  # the field of view ends at the brain
    yield data[box], mask[box]

    room = np.rint(np.array([(30, 0), (0, 40), (60, 20)]) / zooms[:, None]).astype(int)
    yield np.pad(data, room), np.pad(mask, room)

    x, y, z = np.ogrid[tuple(slice(-1, 1, size * 1j) for size in data.shape)]
    yield data * np.exp(0.35 * x - 0.3 * y + 0.25 * z - 0.3 * y * y).astype("f4"), mask


def print_masks(folder: Path) -> None:
    print("| head | " + " | ".join(CHANGES) + " | GM, % | WM, % |\n" + "|---" * 8 + "|")
    for reference in sorted(folder.glob("*_refmask.nii.gz")):
        head = reference.name.removesuffix("_refmask.nii.gz")
        image = nib.load(folder / f"{head}_T1w.nii.gz")
        cells = []
        for data, mask in changed(image, np.asarray(nib.load(reference).dataobj) > 0):
            found = np.asarray(mrseg.brain_mask(nib.Nifti1Image(data, image.affine)).dataobj) > 0
            cells.append(f"{2 * np.sum(found & mask) / (found.sum() + mask.sum()):.3f}")
        ours, given = (mrseg.segment(image, mask=mask).volumes for mask in (None, reference))
        cells += [f"{100 * (ours[name] / given[name] - 1):+.1f}" for name in ("GM", "WM")]
        print(f"| {head} | " + " | ".join(cells) + " |")


def cost_of(scan: Path, scratch: Path) -> Cost:
    command = [*MRSEG, "segment", scan, "-o", scratch / "out", "--overwrite", "--no-figure", "-q"]
    return min((measure(*command) for _ in range(3)), key=lambda cost: cost.seconds)


def print_costs(scratch: Path) -> None:
    head = mrseg.sample_path(skull=True)
    finer = scratch / "finer.nii.gz"
    nib.save(resample_to_output(nib.load(head), 0.1 ** (1 / 3), order=1), finer)
    scans = {
        "the sample, stripped": mrseg.sample_path(),
        "its whole head": head,
        "that head with ten times the voxels": finer,
    }
    print("\n| scan | CPU s | MB | time, to the row above | memory, to the row above |")
    print("|---" * 5 + "|")
    above = None
    for name, scan in scans.items():
        cost = cost_of(scan, scratch)
        ratios = " | "
        if above:
            ratios = f"{cost.seconds / above.seconds:.2f} | {cost.megabytes / above.megabytes:.2f}"
        print(f"| {name} | {cost.seconds:.2f} | {cost.megabytes:.0f} | {ratios} |")
        above = cost


if __name__ == "__main__":
    print_masks(Path(sys.argv[1]))
    with tempfile.TemporaryDirectory() as folder:
        print_costs(Path(folder))
