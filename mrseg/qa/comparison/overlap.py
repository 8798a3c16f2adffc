"""How two label arrays on one grid agree: in their voxels, their surfaces and their numbering."""

from __future__ import annotations

from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

_CLEARLY_BETTER = 0.2  # in Dice: what a renumbering must gain before it is suggested


class Distances(NamedTuple):
    mean: float
    hausdorff95: float
    hausdorff: float


class Overlap:
    """The voxels that each label of `a` shares with each label of `b`."""

    def __init__(self, a: NDArray[Any], b: NDArray[Any]) -> None:
        self.labels: list[int] = np.union1d(np.unique(a), np.unique(b)).astype(int).tolist()
        size = len(self.labels)
        pairs = np.searchsorted(self.labels, a) * size + np.searchsorted(self.labels, b)
        self._shared = np.bincount(pairs.ravel("K"), minlength=size * size).reshape(size, size)
        self._in_a, self._in_b = self._shared.sum(axis=1), self._shared.sum(axis=0)
        self._dice = 2 * self._shared / np.maximum(1, self._in_a[:, None] + self._in_b)

    def dice(self) -> dict[int, float]:
        return dict(zip(self.labels, np.diag(self._dice).tolist(), strict=True))

    def agreement(self) -> float:
        """Return the share of the voxels labelled in either that have the same label in both."""
        background = self._shared[(self.labels.index(0),) * 2] if 0 in self.labels else 0
        labelled = self._shared.sum() - background
        return float((np.trace(self._shared) - background) / max(1, labelled))

    def renumbering(self) -> dict[int, int]:
        """New numbers for the labels of `b`, if they would then match `a`'s clearly better."""
        labels = np.array(self.labels)
        of_a = np.flatnonzero((self._in_a > 0) & (labels != 0))
        of_b = np.flatnonzero((self._in_b > 0) & (labels != 0))
        rows, columns = linear_sum_assignment(self._dice[np.ix_(of_a, of_b)], maximize=True)
        pairs = [
            (i, j)
            for i, j in zip(of_a[rows], of_b[columns], strict=True)
            if i != j and self._dice[i, j] > 0
        ]
        as_numbered = np.diag(self._dice)
        if not any(
            self._dice[i, j] > max(as_numbered[i], as_numbered[j]) + _CLEARLY_BETTER
            for i, j in pairs
        ):
            return {}
        mapping = {self.labels[j]: self.labels[i] for i, j in pairs}
        # A label that matches nothing must not merge with the one that takes its number.
        displaced = set(mapping.values()) & set(labels[of_b].tolist()) - set(mapping)
        mapping.update(zip(sorted(displaced), count(max(self.labels) + 1)))
        return dict(sorted(mapping.items()))


def surface_distances(
    a: NDArray[Any], b: NDArray[Any], affine: NDArray[Any]
) -> dict[int, Distances]:
    """Return for each label in both images the distances in mm between its two surfaces."""

    def directed(start: NDArray[Any], end: NDArray[Any]) -> NDArray[Any]:
        distances = np.zeros(len(start))
        apart = ~np.isin(start, end, assume_unique=True)
        if apart.any():
            tree = KDTree(in_mm(end), balanced_tree=False)
            distances[apart] = tree.query(in_mm(start[apart]))[0]
        return distances

    def in_mm(flat: NDArray[Any]) -> NDArray[Any]:
        return np.column_stack(np.unravel_index(flat, a.shape)) @ affine[:3, :3].T

    of_a, of_b = _surfaces(a), _surfaces(b)
    found = {}
    for label in of_a.keys() & of_b.keys():
        ways = directed(of_a[label], of_b[label]), directed(of_b[label], of_a[label])
        found[label] = Distances(
            mean=float(np.concatenate(ways).mean()),
            hausdorff95=max(float(np.percentile(way, 95)) for way in ways),
            hausdorff=max(float(way.max()) for way in ways),
        )
    return found


def surface_of(labels: NDArray[Any]) -> NDArray[Any]:
    """Return the labelled voxels that share a face with another label, or with none."""
    surface = np.zeros_like(labels, dtype=bool)
    for axis, length in enumerate(labels.shape):
        if length > 1:  # a single slice has an outline, not two faces
            lines, marks = np.moveaxis(labels, axis, 0), np.moveaxis(surface, axis, 0)
            differs = lines[1:] != lines[:-1]
            marks[1:] |= differs
            marks[:-1] |= differs
            marks[[0, -1]] = True
    return surface & (labels != 0)


def _surfaces(labels: NDArray[Any]) -> dict[int, NDArray[Any]]:
    """Return each label's surface voxels, as flat indices."""
    surface = surface_of(labels)
    flat, owners = np.flatnonzero(surface), labels[surface]
    order = np.argsort(owners, kind="stable")
    present, starts = np.unique(owners[order], return_index=True)
    return dict(zip(present.astype(int).tolist(), np.split(flat[order], starts[1:]), strict=False))
