"""Parameters of any structure as one vector, and back.

A structure is a float, an array, or a tuple, list, dict or dataclass of structures. Whatever is
not floating-point (counts, names, None) is carried along unchanged.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def float_leaves(tree: Any) -> Iterator[Any]:
    if _is_float(tree):
        yield tree
    for child in _children(tree).values():
        yield from float_leaves(child)


def flatten(tree: Any) -> np.ndarray:
    return np.concatenate([np.empty(0), *(np.ravel(leaf) for leaf in float_leaves(tree))])


def unflatten(vector: np.ndarray, like: T) -> T:
    """The inverse of `flatten`, with the structure, shapes and types of `like`."""
    ends = np.cumsum([np.size(leaf) for leaf in float_leaves(like)], dtype=int)
    return _rebuild(like, iter(np.split(vector, ends[:-1])))


def _rebuild(like: Any, pieces: Iterator[np.ndarray]) -> Any:
    if _is_float(like):
        piece = next(pieces)
        if isinstance(like, np.ndarray):
            return piece.reshape(like.shape).astype(like.dtype)
        return type(like)(piece[0])
    children = {key: _rebuild(child, pieces) for key, child in _children(like).items()}
    if not children:
        return like
    if isinstance(like, tuple | list):
        return getattr(like, "_make", type(like))(children.values())
    if isinstance(like, dict):
        return {key: children[key] for key in like}
    return dataclasses.replace(like, **children)


def _children(tree: Any) -> dict[Any, Any]:
    if isinstance(tree, tuple | list):
        return dict(enumerate(tree))
    if isinstance(tree, dict):
        return {key: tree[key] for key in sorted(tree, key=repr)}
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return {f.name: getattr(tree, f.name) for f in dataclasses.fields(tree) if f.init}
    return {}


def _is_float(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind == "f"
    return isinstance(leaf, float)
