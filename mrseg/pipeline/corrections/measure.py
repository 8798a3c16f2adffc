"""What follows from an edit. Each measure changes by a difference, so the rest stays as fitted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from mrseg.image.lattice import Array, voxel_sizes
from mrseg.io.images.geometry import grid_of
from mrseg.io.images.grid import voxels_of
from mrseg.record import LESION, Lesion, Record

# Each image of regions and its table, in the order in which one shares out the other.
TABLES = {"structures": "structure_table", "parcels": "parcel_table"}
_REACH_MM = 5.0  # a brush's width; from further away a voxel would join a structure it is not of
_RIM_MM = 2.5  # how far from a lesion's label its fractions lie


def with_labels(record: Record, painted: Mapping[str, Array]) -> Record:
    """The result with these label images, by field. A voxel that was painted is one tissue."""
    labels = painted.get("labels", voxels_of(record.labels))
    where = labels != voxels_of(record.labels)
    fractions = np.array([labels[where] == entry.index for entry in record.classes], np.float32)
    measured = _with_regions(_with_tissues(record, labels, where, fractions), record, painted)
    # No label image is rewritten, so each one's difference from the fit's stays its own edit.
    grid = grid_of(record.labels)
    images: dict[str, Any] = {
        field: grid.image(painted[field]) if field in painted else getattr(record, field)
        for field in TABLES
    }
    return replace(measured, **images)


def with_lesion_map(record: Record, where: Array, lesion: Array) -> Record:
    """The result with these fractions of lesion. The tissues share the rest, or WM takes it."""
    own, white = record.names.index(LESION), record.names.index("WM")
    fractions = np.array([voxels_of(image)[where] for image in record.maps.values()])
    fractions[own] = 0
    fractions[white, ~fractions.any(axis=0)] = 1
    fractions /= fractions.sum(axis=0)
    labels = voxels_of(record.labels).copy()
    tissue = np.where(
        np.isin(labels[where], (0, own + 1)), fractions.argmax(axis=0) + 1, labels[where]
    )
    labels[where] = np.where(lesion > 0.5, own + 1, tissue)
    fractions *= 1 - lesion
    fractions[own] = lesion
    return _with_regions(_with_tissues(record, labels, where, fractions), record, {})


def _voxel_ml(record: Record) -> float:
    """A visit's volumes are corrected for the scanner's scale, so its header would not do."""
    return sum(record.volumes.values()) / sum(entry.voxels for entry in record.classes)


def _with_tissues(record: Record, labels: Array, where: Array, fractions: Array) -> Record:
    """`fractions` is (classes, voxels of `where`)."""
    if not where.any():
        return record
    grid, voxel_ml = grid_of(record.labels), _voxel_ml(record)
    maps, classes, solid = {}, [], 0.0
    for entry, new in zip(record.classes, fractions, strict=True):
        values = voxels_of(record.maps[entry.name]).copy(order="K")
        gain = float((new - values[where]).sum(dtype=float)) * voxel_ml
        values[where] = new
        maps[entry.name] = grid.image(values)
        volume, voxels = max(entry.volume_ml + gain, 0.0), np.count_nonzero(labels == entry.index)
        classes.append(replace(entry, volume_ml=volume, voxels=int(voxels)))
        solid += gain * (entry.name != "CSF")
    fluid = record.intracranial_csf_ml
    edited = replace(
        record,
        labels=grid.image(labels),
        maps=maps,
        classes=tuple(classes),
        intracranial_csf_ml=None if fluid is None else max(fluid - solid, 0.0),
    )
    return edited if record.lesions is None else _with_lesions(edited, record, where)


def _with_regions(edited: Record, record: Record, painted: Mapping[str, Array]) -> Record:
    """Structures follow the tissues, and parcels the structures, where they were not painted."""
    grid, voxel_ml = grid_of(record.labels), _voxel_ml(record)
    leading = voxels_of(record.labels), voxels_of(edited.labels)
    fields: dict[str, Any] = {}
    for field, table in TABLES.items():
        if (image := getattr(record, field)) is None:
            continue
        before = voxels_of(image)
        own = painted.get(field, before)
        after = np.where(own != before, own, _followed(before, *leading, grid.affine))
        fields[field] = grid.image(after)
        fields[table] = tuple(_measured(getattr(record, table), before, after, voxel_ml))
        leading = before, after
    return replace(edited, **fields)


def _followed(regions: Array, before: Array, after: Array, affine: Array) -> Array:
    """A voxel with a new label joins the region of the nearest one that always had that label."""
    followed, moved = regions.copy(order="K"), before != after
    for label in np.unique(after[moved]):
        voxels = np.argwhere(moved & (after == label))
        others = np.argwhere(~moved & (after == label) & (after != 0))
        tree = KDTree(apply_affine(affine, others), balanced_tree=False)
        reach = max(_REACH_MM, 1.5 * voxel_sizes(affine).min())
        _, nearest = tree.query(apply_affine(affine, voxels), distance_upper_bound=reach)
        followed[tuple(voxels.T)] = np.append(regions[tuple(others.T)], 0)[nearest]
    return followed


def _measured(
    table: tuple[Any, ...], before: Array, after: Array, voxel_ml: float
) -> Iterator[Any]:
    """A region's fractions are not stored, so each voxel that it loses takes an equal share."""
    moved = before != after
    lost, gained = before[moved], after[moved]
    for entry in table:
        volume = entry.volume_ml
        if count := np.count_nonzero(lost == entry.index):
            volume *= 1 - count / np.count_nonzero(before == entry.index)
        volume += np.count_nonzero(gained == entry.index) * voxel_ml
        gone = {"thickness_mm": None} if hasattr(entry, "thickness_mm") and not volume else {}
        yield replace(entry, volume_ml=float(volume), **gone)


def _with_lesions(edited: Record, record: Record, where: Array) -> Record:
    """Lesions that the edit did not touch keep their rows."""
    index, affine = record.names.index(LESION) + 1, grid_of(record.labels).affine
    was, now = (voxels_of(each.labels) == index for each in (record, edited))
    joined, _ = _connected(was | now)
    touched = np.isin(joined, joined[where]) & (joined > 0)

    # The table does not say which voxels are whose, but a row's centre is nearest to its own.
    kept, sites = [], {}
    old, count = _connected(was)
    if count and record.lesions:
        tree = KDTree(_centres(np.argwhere(was), old[was] - 1, np.ones(was.sum()), affine))
        owners = tree.query([row.centre for row in record.lesions])[1] + 1
        changed = set(np.unique(old[touched]))
        kept = [row for row, own in zip(record.lesions, owners, strict=True) if own not in changed]
        sites = {own: row.location for row, own in zip(record.lesions, owners, strict=True)}

    new, count = _connected(now)
    if count:
        fractions = voxels_of(edited.maps[LESION])
        voxels = np.argwhere((fractions > 0) | now)
        tree = KDTree(apply_affine(affine, np.argwhere(now)))
        distance, nearest = tree.query(apply_affine(affine, voxels))
        near = distance <= max(_RIM_MM, voxel_sizes(affine).max())
        voxels, parts = voxels[near], new[now][nearest[near]] - 1
        weights = fractions[tuple(voxels.T)].astype(float)
        volumes = np.bincount(parts, weights) * _voxel_ml(record)
        centres = _centres(voxels, parts, weights + 1e-9, affine)
        forebears = np.zeros(count + 1, int)
        forebears[new[now & was]] = old[now & was]
        for part in np.unique(new[touched & now]):
            location = sites.get(forebears[part], "unknown")
            centre = tuple(centres[part - 1].tolist())
            kept.append(
                Lesion(
                    index=0, volume_ml=float(volumes[part - 1]), centre=centre, location=location
                )
            )
    kept.sort(key=lambda row: -row.volume_ml)
    return replace(edited, lesions=tuple(replace(row, index=n) for n, row in enumerate(kept, 1)))


def _connected(mask: Array) -> tuple[Array, int]:
    return ndimage.label(mask, np.ones((3, 3, 3)))


def _centres(voxels: Array, parts: Array, weights: Array, affine: Array) -> Array:
    sums = np.stack([np.bincount(parts, weights * axis) for axis in voxels.T], axis=1)
    return apply_affine(affine, sums / np.bincount(parts, weights)[:, None])
