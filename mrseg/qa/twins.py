"""What FreeSurfer's names tell: which structures are twins, and which are worth an outline."""

from __future__ import annotations

from collections.abc import Iterable


def kind_of(name: str) -> str:
    """Return a structure's name without its side."""
    return name.removeprefix("Left-").removeprefix("Right-")


def is_outlined(name: str) -> bool:
    """Return whether to outline a structure. The cerebral cortex and WM would bury the scan."""
    return "Cerebral" not in name


def by_kind(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the names of each kind of structure, the left before the right.

    >>> by_kind(["Right-Caudate", "Brain-Stem", "Left-Caudate"])
    {'Caudate': ['Left-Caudate', 'Right-Caudate'], 'Brain-Stem': ['Brain-Stem']}
    """
    kinds: dict[str, list[str]] = {}
    for name in names:
        kinds.setdefault(kind_of(name), []).append(name)
    return {kind: sorted(members) for kind, members in kinds.items()}


def gyrus_of(name: str) -> str:
    """Return a cortical parcel's name without its side. Any other name stays as it is.

    >>> gyrus_of("ctx-lh-insula"), gyrus_of("Brain-Stem")
    ('insula', 'Brain-Stem')
    """
    return name.removeprefix("ctx-lh-").removeprefix("ctx-rh-")
