"""What --cortex costs beside the floor, and each step's share of that.

    python scripts/benchmarks/benchmark_cortex.py FLOOR_PY HEAD [HEAD ...]

The time is that of the whole command with its figure, on one thread. Give a head of 1 mm and one
of 0.67 mm. The first run, which compiles the meshes' loops, is shown apart.
"""

import argparse
import cProfile
import os
import pstats
import sys
import tempfile
import time
from pathlib import Path

from measuring import MRSEG, least_costs, measure, processor

import mrseg

STEPS = {  # by the functions that do them
    "tissues and structures": ("find_brain", "prepare", "fit_model", "fit_anatomy"),
    "filling": ("brain_of", "hemisphere_of"),
    "white surface": ("fit_white",),
    "pial surface and thickness": ("pial_offsets", "pial_surface", "thickness_of"),
    "inflation and sphere": ("inflated", "on_sphere"),
    "registration and parcels": ("on_fsaverage",),
    "warnings": ("doubts_of_surfaces", "_artefacts"),
    "labels in voxels": ("ribbon_of",),
    "figure": ("figures_of",),
    "writing": ("write_new",),
}


def shares(head: Path, out: Path) -> dict[str, float]:
    """Return each step's share of the time of one fit and its saving."""
    with cProfile.Profile(time.process_time) as profile:
        mrseg.segment(head, cortex=True, threads=1).save(out, overwrite=True, threads=1)
    stats = pstats.Stats(profile)
    own = [(key[2], row[3]) for key, row in stats.stats.items() if "mrseg" in Path(key[0]).parts]
    found = {
        step: sum(seconds for name, seconds in own if name in names) / stats.total_tt
        for step, names in STEPS.items()
    }
    return found | {"the rest": 1 - sum(found.values())}


def main(given: argparse.Namespace, scratch: Path) -> None:
    print(processor())
    os.environ["NUMBA_CACHE_DIR"] = str(scratch / "compiled")
    for head in given.heads:
        out = scratch / head.name
        command = [*MRSEG, "segment", head, "-o", out, "--cortex", "--overwrite", "-q"]
        command += ["--threads", "1"]
        if head is given.heads[0]:
            first = measure(*command)
            print(f"the first run ever: {first.seconds:.1f} s, {first.megabytes:.0f} MB")
        floor = [sys.executable, given.floor, head, scratch]
        costs = least_costs({"mrseg": command, "floor": floor}, given.rounds)
        own, least = costs["mrseg"], costs["floor"].seconds
        print(f"\n{head.name}: {own.seconds:.1f} s, {own.megabytes:.0f} MB")
        print(f"the floor: {least:.2f} s; mrseg takes {own.seconds / least:.1f} times that")
        for step, share in shares(head, out).items():
            print(f"{share:5.0%}  {step}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("floor", type=Path)
    parser.add_argument("heads", type=Path, nargs="+")
    parser.add_argument("--rounds", type=int, default=3)
    with tempfile.TemporaryDirectory() as folder:
        main(parser.parse_args(), Path(folder))
