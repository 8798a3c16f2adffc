"""Measure the brain mask and the intracranial volume on heads that are made harder.

    python scripts/benchmark_heads.py ../shared/data/clinical

Each `<scan>.nii.gz` in the folder needs a `<scan>_refmask.nii.gz`. With `--costs` instead of a
folder, it measures how time and memory grow with the skull and the voxels.
"""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from harder_heads import CHANGES, Head, measured
from measuring import MRSEG, Cost, measure
from nibabel.processing import resample_to_output

import mrseg

SPACING = 2  # mm; the head's model sees no finer


def print_masks(folder: Path) -> None:
    heads = [
        Head.of(nib.load(str(mask).replace("_refmask", "")), nib.load(mask), SPACING)
        for mask in sorted(folder.glob("*_refmask.nii.gz"))
    ]
    volumes = np.array([measured(head).icv_ml for head in heads], float)
    print("| Head | Dice | worst | ICV, % | worst, % |\n" + "|---" * 5 + "|")
    for name, change in CHANGES.items():
        harder = [change(head) for head in heads]
        found = [measured(head) for head in harder]
        dices, icvs = np.array([(each.dice, each.icv_ml) for each in found], float).T
        row = f"| {name} | {dices.mean():.3f} | {dices.min():.3f} |"
        if harder[0].size is None:
            print(row, f"given for {np.isfinite(icvs).sum()} | |", flush=True)
        else:
            errors = 100 * (icvs / volumes / harder[0].size - 1)
            print(row, f"{errors.mean():+.1f} | {errors[abs(errors).argmax()]:+.1f} |", flush=True)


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
    if sys.argv[1] == "--costs":
        with tempfile.TemporaryDirectory() as folder:
            print_costs(Path(folder))
    else:
        print_masks(Path(sys.argv[1]))
