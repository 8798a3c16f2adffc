"""How well the norms of some healthy people fit the others, by cross-validation.

    python scripts/benchmarks/score_norms.py COHORT participants.tsv [--shrink ID ...]

COHORT is a finished `mrseg batch --structures`, and the table has id, age and sex. Each head of
--shrink has its hippocampi shrunk by a quarter, is segmented again, and is ranked among the others.
"""

import argparse
import csv
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import fft, ndimage, optimize, stats

import mrseg
from mrseg.cohort.tables.centiles import people_of
from mrseg.cohort.tables.rows import gather_rows
from mrseg.measures.rows import measures_of
from mrseg.norms.model import fit_norms

HIPPOCAMPI = [("Hippocampus", side, "volume") for side in ("left", "right")]
MAIN = [*HIPPOCAMPI, *((name, "", "volume") for name in ("GM", "WM", "CSF", "total", "icv"))]
MAIN += [("Lateral-Ventricle", side, "volume") for side in ("left", "right")]


def cross_validate(people, folds, repeats):
    """By measure, each person's (age, centile) under the norms of the other folds."""
    rng, found = np.random.default_rng(0), defaultdict(list)
    for _ in range(repeats):
        for fold in np.array_split(rng.permutation(len(people)), folds):
            norms, _ = fit_norms([each for i, each in enumerate(people) if i not in fold])
            for person in (people[i] for i in fold):
                for key, centile in norms.centiles(person).items():
                    found[key].append((person.age, centile))
    return {key: np.array(pairs) for key, pairs in found.items()}


def only(person, wanted):
    return replace(person, measures=tuple(m for m in person.measures if wanted(m.region)))


def below_at_three_quarters(people):
    """Whether each hippocampus would lie below the 5th centile, if its loss were read in full."""
    people = [only(each, lambda region: region in ("Hippocampus", "icv")) for each in people]
    for person in people:
        norms, _ = fit_norms([each for each in people if each is not person])
        for each in (m for m in person.measures if m.key in HIPPOCAMPI):
            yield norms.norm_for(person, each).centile(person, 0.75 * each.value) < 5


def figures(pairs):
    """The % outside the 5th to 95th centiles, that by thirds of age, and the trend over age."""
    age, centile = pairs[np.argsort(pairs[:, 0], kind="stable")].T
    outside = 100 * (abs(centile - 50) > 45)
    thirds = " ".join(f"{part.mean():5.1f}" for part in np.array_split(outside, 3))
    return f"{outside.mean():7.1f}   {thirds}  {stats.spearmanr(age, centile).statistic:+.2f}"


def report(title, found):
    print(f"{title:42}outside   young, middle, old   rho")
    groups = {" ".join(key): [key] for key in MAIN if key in found}
    groups["asymmetries"] = [key for key in found if key[2].endswith("asymmetry")]
    groups[f"all {len(found)} measures"] = list(found)
    for name, keys in groups.items():
        print(f"  {name:40}{figures(np.vstack([found[key] for key in keys]))}")
    each = [100 * np.mean(abs(pairs[:, 1] - 50) > 45) for pairs in found.values()]
    within = sum(6 <= share <= 15 for share in each)
    print(f"  {within} measures have 6 to 15% outside; all {min(each):.1f} to {max(each):.1f}%\n")


def with_smaller_hippocampi(result, remaining=0.75):
    """The scan under a warp that squeezes them, widens the fluid nearby, and keeps all else."""
    zooms = nib.affines.voxel_sizes(result.scan.affine)
    inside = np.isin(result.structures.get_fdata(), (17, 53)).astype(float)
    squeezed = ndimage.gaussian_filter(inside, 1 / zooms)
    fluid = result.maps["CSF"].get_fdata() ** 2 * ndimage.gaussian_filter(inside, 6 / zooms)
    divergence = squeezed - fluid * squeezed.sum() / fluid.sum()
    waves = np.ix_(
        *(2 * np.pi * fft.fftfreq(n, d) for n, d in zip(inside.shape, zooms, strict=True))
    )
    potential = fft.ifftn(-fft.fftn(divergence) / np.maximum(sum(k**2 for k in waves), 1e-9)).real
    field = np.array(np.gradient(potential, *zooms)) / zooms[:, None, None, None]

    def warped(image, amount, order):
        places = np.indices(image.shape) + amount * field
        return ndimage.map_coordinates(image, places, order=order, mode="nearest")

    amount = optimize.brentq(
        lambda amount: warped(inside, amount, 1).sum() / inside.sum() - remaining, 0, 1, xtol=1e-3
    )
    data = warped(result.scan.get_fdata(), amount, 3).clip(0)
    return nib.Nifti1Image(data.astype("f4"), result.scan.affine)


def shrink(row, person, others):
    norms, _ = fit_norms(others)
    (result,) = mrseg.load(row.sidecar)
    smaller = mrseg.segment(with_smaller_hippocampi(result), **result.settings.as_dict())
    changed = replace(person, measures=measures_of(smaller))
    for key in HIPPOCAMPI:
        before, after = (
            next(m.value for m in p.measures if m.key == key) for p in (person, changed)
        )
        print(
            f"{row.id} {key[1]:5}: {before:.2f} to {after:.2f} mL ({after / before - 1:+.0%}), "
            f"centile {norms.centiles(person)[key]:.0f} to {norms.centiles(changed)[key]:.1f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("participants", type=Path)
    parser.add_argument("--folds", type=int, nargs="*", default=[2, 6])
    parser.add_argument("--fits", type=int, default=18, help="for each number of folds")
    parser.add_argument("--shrink", nargs="*", default=[], metavar="ID")
    arguments = parser.parse_args()
    with arguments.participants.open(newline="") as file:
        table = {line["id"]: line for line in csv.DictReader(file, delimiter="\t")}
    rows = {row.id: row for row in gather_rows(arguments.cohort) if row.status == "ok"}
    people = [people_of([replace(row, covariates=table[row.id])])[0] for row in rows.values()]
    stripped = [only(each, lambda region: region != "icv") for each in people]
    for folds in arguments.folds:
        for title, group in ("with ICV", people), ("without ICV", stripped):
            found = cross_validate(group, folds, max(1, arguments.fits // folds))
            report(f"{len(people) * (folds - 1) // folds} controls, {title}", found)
    below = list(below_at_three_quarters(people))
    print(f"At 3/4 of their volume, {sum(below)} of {len(below)} hippocampi lie below the 5th.")
    for person in (each for each in people if each.id in arguments.shrink):
        shrink(rows[person.id], person, [each for each in people if each is not person])


if __name__ == "__main__":
    main()
