"""The matrix of wins as a graph: is it well formed, and can it be ranked?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mrseg.em.checks import as_floats
from mrseg.errors import InputError

_MOST_NAMED = 10


class NoFiniteRanking(InputError):
    """Some players never lose to the rest, or never beat them.

    `unbeaten` and `winless` list those groups in full, and `cause` says it in words.
    """

    def __init__(self, cause: str, unbeaten: list[list[Any]], winless: list[list[Any]]) -> None:
        super().__init__(cause, unbeaten, winless)
        self.cause, self.unbeaten, self.winless = cause, unbeaten, winless

    def __str__(self) -> str:
        return (
            f"No finite scores fit these games. {self.cause} Add games, or give a prior: "
            "prior=0.5 adds half a win and half a loss to every player."
        )


def as_wins(wins: Any) -> sparse.coo_array:
    """One positive entry for each winner and loser. The diagonal says nothing, and is dropped."""
    matrix = wins if sparse.issparse(wins) else as_floats(wins, "wins")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] < 2:
        raise InputError(
            f"wins must be a square matrix for two or more players, not of shape {matrix.shape}."
        )
    games = sparse.coo_array(matrix)
    counts = as_floats(games.data, "wins")  # before repeats are summed, which could overflow
    if (counts < 0).any():
        raise InputError("wins has negative entries. wins[i, j] must count i's wins over j.")
    real = (counts > 0) & (games.row != games.col)
    return sparse.csr_array((counts[real], (games.row[real], games.col[real])), games.shape).tocoo()


def check_connected(games: sparse.coo_array, names: Sequence[Any]) -> None:
    """Scores are finite only if a chain of wins leads from every player to every other."""
    count, group_of = connected_components(games, connection="strong")
    if count == 1:
        return
    members: list[list[Any]] = [[] for _ in range(count)]
    for name, group in zip(names, group_of, strict=True):
        members[group].append(name)
    winners, losers = group_of[games.row], group_of[games.col]
    has_won = np.isin(np.arange(count), winners[winners != losers])
    has_lost = np.isin(np.arange(count), losers[winners != losers])
    sizes = np.bincount(group_of)
    # A main body of players is "the rest", not a culprit.
    odd = sizes < sizes.max() if (sizes == sizes.max()).sum() == 1 else np.ones(count, dtype=bool)

    def groups(chosen: np.ndarray) -> list[list[Any]]:
        return [members[group] for group in np.flatnonzero(chosen & odd)]

    findings = {
        "Unbeaten by the rest": groups(has_won & ~has_lost),
        "Winless against the rest": groups(has_lost & ~has_won),
        "Never played the rest": groups(~has_won & ~has_lost),
    }
    cause = " ".join(
        f"{finding}: {_listed([_described(group) for group in found], '; ')}."
        for finding, found in findings.items()
        if found
    )
    raise NoFiniteRanking(cause, unbeaten=groups(~has_lost), winless=groups(~has_won))


def _described(group: list[Any]) -> str:
    names = [repr(str(name)) if isinstance(name, str) else f"player {name}" for name in group]
    return names[0] if len(names) == 1 else f"the group of {_listed(names, ', ')}"


def _listed(items: list[str], separator: str) -> str:
    more = len(items) - _MOST_NAMED
    return separator.join(items[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
