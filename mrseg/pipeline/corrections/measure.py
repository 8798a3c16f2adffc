"""This module applies an edit to a result's images, and has `measures` renew its numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from mrseg.image.lattice import Array, Field, voxel_sizes
from mrseg.io.images.geometry import grid_of
from mrseg.io.images.grid import voxels_of
from mrseg.measures.edits import (
    edited_lesions,
    edited_rows,
    with_edited_changes,
    with_edited_tissues,
)
from mrseg.record import LESION, Record

# Each image of regions and its table, in the order in which one shares out the other.
TABLES = {"structures": "structure_table", "parcels": "parcel_table"}
_LESION_GAINED = np.array([0, 1, 1, -1, -1])  # by the code of a change
_REACH_MM = 5.0  # a brush's width; from further away a voxel would join a structure it is not of


def with_labels(record: Record, painted: Mapping[str, Array]) -> Record:
    """Return the result with the `painted` label images, given by field, and its new numbers.

    A voxel whose tissue label was painted counts as that tissue alone.
    """
    measured = _with_regions(_with_tissue_labels(record, painted.get("labels")), record, painted)
    # No label image is rewritten, so each one's difference from the fit's stays its own edit.
    grid = grid_of(record.labels)
    images: dict[str, Any] = {
        field: grid.image(painted[field]) if field in painted else getattr(record, field)
        for field in TABLES
    }
    return replace(measured, **images)


def has_own_surfaces(record: Record) -> bool:
    """Return whether a result has surfaces that an edit can renew. A visit shares its mesh."""
    return bool(record.surfaces) and not record.visit


def with_labels_and_surfaces(record: Record, labels: Array) -> Record:
    """Return the result with these tissue labels, and with surfaces that are fitted to them."""
    return _with_surfaces(_with_regions(_with_tissue_labels(record, labels), record, {}), record)


def with_lesion_map(record: Record, where: Array, lesion: Array) -> Record:
    """Return the result with new fractions of `lesion` in the mask `where`, and its new numbers.

    The tissues share the rest of each voxel as they did before. Where there were none, WM takes it.
    """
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
    edited = _with_regions(_with_tissues(record, labels, where, fractions), record, {})
    return _with_surfaces(edited, record) if has_own_surfaces(record) else edited


def with_change_labels(record: Record, labels: Array) -> Record:
    """Return a visit with this label image of its changed lesions, and its new numbers.

    The visit's own lesions follow: where a change is erased, it has what the visit before had.
    """
    assert record.change_labels is not None
    grid, before = grid_of(record.labels), voxels_of(record.change_labels)
    labels = np.where(voxels_of(record.labels), labels, before)  # no lesion lies outside the brain
    gained = _LESION_GAINED[labels] - _LESION_GAINED[before]
    edited = with_lesion_map(record, gained != 0, (gained[gained != 0] > 0).astype(np.float32))
    edited = with_edited_changes(edited, before, labels, grid.affine)
    return replace(edited, change_labels=grid.image(labels))


def _with_surfaces(edited: Record, before: Record) -> Record:
    """Return the `edited` result with new surfaces. Only this step needs numba."""
    from mrseg.pipeline.corrections.cortex import with_new_surfaces

    return with_new_surfaces(edited, before)


def _with_tissue_labels(record: Record, labels: Array | None) -> Record:
    """Return the result with any new `labels`, each of which then fills its voxel."""
    if labels is None:
        return record
    where = labels != voxels_of(record.labels)
    fractions = np.array([labels[where] == entry.index for entry in record.classes], np.float32)
    return _with_tissues(record, labels, where, fractions)


def _with_tissues(record: Record, labels: Array, where: Array, fractions: Array) -> Record:
    """Return the result with these labels, and new (classes, m) fractions in the mask `where`."""
    if not where.any():
        return record
    grid, maps, gains = grid_of(record.labels), {}, []
    for name, new in zip(record.names, fractions, strict=True):
        values = voxels_of(record.maps[name]).copy(order="K")
        gains.append(new - values[where])
        values[where] = new
        maps[name] = grid.image(values)
    lesions = record.lesions
    if lesions is not None:
        index, lesion = record.names.index(LESION) + 1, Field(voxels_of(maps[LESION]), grid.affine)
        was, now = voxels_of(record.labels) == index, labels == index
        lesions = edited_lesions(record, was, now, where, lesion)
    edited = with_edited_tissues(record, labels, gains)
    return replace(edited, labels=grid.image(labels), maps=maps, lesions=lesions)


def _with_regions(edited: Record, record: Record, painted: Mapping[str, Array]) -> Record:
    """Return the `edited` result with its structures and parcels brought up to date.

    Where they were not `painted`, structures follow the tissue labels that differ from `record`'s,
    and parcels follow the structures.
    """
    grid = grid_of(record.labels)
    leading = voxels_of(record.labels), voxels_of(edited.labels)
    fields: dict[str, Any] = {}
    for field, table in TABLES.items():
        if (image := getattr(record, field)) is None:
            continue
        before = voxels_of(image)
        own = painted.get(field, before)
        after = np.where(own != before, own, _followed(before, *leading, grid.affine))
        fields[field] = grid.image(after)
        fields[table] = tuple(edited_rows(record, table, before, after))
        leading = before, after
    return replace(edited, **fields)


def _followed(regions: Array, before: Array, after: Array, affine: Array) -> Array:
    """Return a label image of `regions` after another image changed from `before` to `after`.

    A voxel with a new label joins the region of the nearest voxel that always had that label, or no
    region if there is none within reach.
    """
    followed, moved = regions.copy(order="K"), before != after
    for label in np.unique(after[moved]):
        voxels = np.argwhere(moved & (after == label))
        others = np.argwhere(~moved & (after == label) & (after != 0))
        tree = KDTree(apply_affine(affine, others), balanced_tree=False)
        reach = max(_REACH_MM, 1.5 * voxel_sizes(affine).min())
        _, nearest = tree.query(apply_affine(affine, voxels), distance_upper_bound=reach)
        followed[tuple(voxels.T)] = np.append(regions[tuple(others.T)], 0)[nearest]
    return followed
