"""This module changes a result's numbers by the differences that an edit by hand makes.

What the edit did not touch stays as it was fitted.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from mrseg.image.lattice import Array, Field, voxel_sizes
from mrseg.measures.volumes import fluid_left
from mrseg.record import CHANGE_CODES, HYPOINTENSITIES, Findings, Lesion, LesionChange

AnyFindings = TypeVar("AnyFindings", bound=Findings)

_WHITE_MATTER = 2, 41  # the codes of the two sides
_RIM_MM = 2.5  # how far from a lesion's label its fractions lie


def with_edited_tissues(findings: AnyFindings, labels: Array, gains: list[Array]) -> AnyFindings:
    """Return the findings with the classes' volumes and the intracranial fluid after an edit.

    `labels` is the edited image, and `gains` each class's change of fraction in the edited voxels.
    """
    classes, gains_ml = [], {}
    for entry, gain in zip(findings.classes, gains, strict=True):
        gains_ml[entry.name] = float(gain.sum(dtype=float)) * _voxel_ml(findings)
        volume_ml = max(entry.volume_ml + gains_ml[entry.name], 0.0)
        voxels = int(np.count_nonzero(labels == entry.index))
        classes.append(replace(entry, volume_ml=volume_ml, voxels=voxels))
    fluid = findings.intracranial_csf_ml
    fluid = None if fluid is None else fluid_left(fluid, gains_ml)
    return replace(findings, classes=tuple(classes), intracranial_csf_ml=fluid)


def edited_rows(findings: Findings, table: str, before: Array, after: Array) -> Iterator[Any]:
    """Yield the rows of a `table` of structures or parcels, after an edit of its label image.

    A region's fractions are not stored, so each voxel that it loses takes an equal share of its
    volume. Each that it gains adds a whole voxel. Abnormal WM also counts in its side's white
    matter, unless lesions are a class of their own.
    """
    moved, own = before != after, (before, after)
    within_white = findings.lesions is None and any(HYPOINTENSITIES in each[moved] for each in own)
    whole = [abnormal_as_white(each) for each in own] if within_white else own
    for entry in getattr(findings, table):
        before, after = own if entry.index == HYPOINTENSITIES else whole
        lost, gained = (each[moved][before[moved] != after[moved]] for each in (before, after))
        volume = entry.volume_ml
        if count := np.count_nonzero(lost == entry.index):
            volume *= 1 - count / np.count_nonzero(before == entry.index)
        volume += np.count_nonzero(gained == entry.index) * _voxel_ml(findings)
        gone = {"thickness_mm": None} if hasattr(entry, "thickness_mm") and not volume else {}
        yield replace(entry, volume_ml=float(volume), **gone)


def abnormal_as_white(labels: Array) -> Array:
    """Return the labels with abnormal WM as the nearer side's cerebral white matter."""
    return from_nearest(labels, np.isin(labels, _WHITE_MATTER), labels == HYPOINTENSITIES)


def from_nearest(labels: Array, known: Array, where: Array) -> Array:
    """Return the labels with that of the nearest `known` voxel throughout the mask `where`."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.where(where, labels[tuple(nearest)], labels)


def edited_lesions(
    findings: Findings, was: Array, now: Array, where: Array, lesion: Field
) -> tuple[Lesion, ...]:
    """Return the table of lesions after an edit, the largest first. Untouched ones keep their rows.

    `was` and `now` are the masks of the lesions' label, `where` is that of the edited voxels, and
    `lesion` is the edited map of fractions.
    """
    fractions, affine = lesion.data, lesion.affine
    joined, _ = _connected(was | now)
    touched = np.isin(joined, joined[where]) & (joined > 0)

    # The table does not say which voxels are whose, but a row's centre is nearest to its own.
    kept, sites = [], {}
    old, count = _connected(was)
    if count and findings.lesions:
        tree = KDTree(_centres(np.argwhere(was), old[was] - 1, np.ones(was.sum()), affine))
        owners = tree.query([row.centre for row in findings.lesions])[1] + 1
        changed = set(np.unique(old[touched]))
        kept = [
            row for row, own in zip(findings.lesions, owners, strict=True) if own not in changed
        ]
        sites = dict(zip(owners, findings.lesions, strict=True))

    new, count = _connected(now)
    if count:
        voxels = np.argwhere((fractions > 0) | now)
        tree = KDTree(apply_affine(affine, np.argwhere(now)))
        distance, nearest = tree.query(apply_affine(affine, voxels))
        near = distance <= max(_RIM_MM, voxel_sizes(affine).max())
        voxels, parts = voxels[near], new[now][nearest[near]] - 1
        weights = fractions[tuple(voxels.T)].astype(float)
        volumes = np.bincount(parts, weights) * _voxel_ml(findings)
        centres = _centres(voxels, parts, weights + 1e-9, affine)
        earlier = np.zeros(count + 1, int)
        earlier[new[now & was]] = old[now & was]
        for part in np.unique(new[touched & now]):
            centre, volume_ml = tuple(centres[part - 1].tolist()), float(volumes[part - 1])
            site = _site_of(sites.get(earlier[part]))
            kept.append(Lesion(index=0, volume_ml=volume_ml, centre=centre, **site))
    kept.sort(key=lambda row: -row.volume_ml)
    return tuple(replace(row, index=n) for n, row in enumerate(kept, 1))


def with_edited_changes(
    findings: AnyFindings, before: Array, after: Array, affine: Array
) -> AnyFindings:
    """Return the findings with the table of changed lesions after an edit of their label image.

    A change keeps its index, and is rejected if none of its voxels are left. Painted voxels join a
    change of their kind that they touch, or else are a further one.
    """
    rows = list(findings.lesion_changes or ())
    was = owners_of(before, rows, affine)
    now = np.where(after == before, was, 0)  # each voxel's place in `rows`, from 1
    for kind, code in CHANGE_CODES.items():
        parts, painted = _connected(after == code)[0], (after == code) & (before != code)
        for part in (parts == number for number in np.unique(parts[painted])):
            if not now[part].any():
                site = _site_of(rows[was[part].max() - 1] if was[part].any() else None)
                index = 1 + max((row.index for row in rows), default=0)
                rows.append(
                    LesionChange(index=index, kind=kind, volume_ml=0, centre=(0, 0, 0), **site)
                )
            now[part & painted] = now[part].max() or len(rows)
    touched, kept, rejected = {*was[was != now], *now[was != now]}, [], []
    for number, row in enumerate(rows, 1):
        if number not in touched:
            kept.append(row)
        elif len(voxels := np.argwhere(now == number)):
            centre = tuple(apply_affine(affine, voxels.mean(axis=0)).tolist())
            kept.append(replace(row, volume_ml=len(voxels) * _voxel_ml(findings), centre=centre))
        else:
            rejected.append(row)
    return replace(findings, lesion_changes=tuple(kept), rejected_changes=tuple(rejected))


def owners_of(labels: Array, rows: Sequence[LesionChange], affine: Array) -> Array:
    """Return which of the `rows` each voxel of an image of changed lesions is of, counted from 1.

    The image holds only kinds. So each row takes the connected part of its kind whose centre is
    nearest to its own. The voxels of a part that several rows take, or none, go to the nearest.
    """
    owners = np.zeros(labels.shape, np.int32)
    for kind, code in CHANGE_CODES.items():
        numbers = np.array([n for n, row in enumerate(rows, 1) if row.kind == kind])
        if not (len(numbers) and len(voxels := np.argwhere(labels == code))):
            continue
        parts = _connected(labels == code)[0][tuple(voxels.T)] - 1
        centres = np.array([rows[number - 1].centre for number in numbers])
        taken = KDTree(_centres(voxels, parts, np.ones(len(parts)), affine)).query(centres)[1]
        for part in np.unique(parts):
            own, rivals = voxels[parts == part], (taken == part) | (part not in taken)
            nearest = KDTree(centres[rivals]).query(apply_affine(affine, own))[1]
            owners[tuple(own.T)] = numbers[rivals][nearest]
    return owners


def _site_of(row: Lesion | LesionChange | None) -> dict[str, Any]:
    """Return the fields that name a lesion's site. Without the warp, a new one's is not known."""
    if row is None:
        return {"location": "unknown"}
    return {"location": row.location, "side": row.side, "lobe": row.lobe}


def _voxel_ml(findings: Findings) -> float:
    """Return the mL that a voxel counts for: in a visit, its size without the scanner's scale."""
    classes = findings.classes
    return sum(entry.volume_ml for entry in classes) / sum(entry.voxels for entry in classes)


def _connected(mask: Array) -> tuple[Array, int]:
    """Return a mask's parts numbered from 1, joined also by edges and corners, and their count."""
    return ndimage.label(mask, np.ones((3, 3, 3)))


def _centres(voxels: Array, parts: Array, weights: Array, affine: Array) -> Array:
    """Return the weighted centre in mm of each part, from (m, 3) voxels and their part's index."""
    sums = np.stack([np.bincount(parts, weights * axis) for axis in voxels.T], axis=1)
    return apply_affine(affine, sums / np.bincount(parts, weights)[:, None])
