"""A table of winners and losers, read as counts of wins."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass

from mrseg.errors import InputError
from mrseg.io.tables.read import Row, Table, plain_name, read_table

__all__ = ["Games", "read_games"]

_PLAYERS = {
    "winner": ("winners", "winner_name", "winner_id", "winning_team", "winning_player", "won"),
    "loser": ("losers", "loser_name", "loser_id", "losing_team", "losing_player", "lost"),
}
_SURE_COUNTS = ("count", "counts", "times", "wins", "nwins", "numwins", "freq", "frequency")
_LIKELY_COUNTS = ("n", "games", "ngames", "numgames", "numberofgames", "matches", "num", "number")
_COUNT = {"count": (*_SURE_COUNTS, *_LIKELY_COUNTS)}
_ANY_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?\s?[%x]?")
# Not 1,000 or 1.000, which mean a thousand in some countries and one in others.
_PLAIN_NUMBER = re.compile(r"\d{1,15}([.,]\d{1,2})?|\d([.,]\d+)?[eE][+-]?\d{1,2}")
_LONGEST_NAME = 1000  # characters; Unicode's normalisation takes quadratic time at worst
_NOT_PLAYERS = {"draw", "tie", "bye", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?"}


@dataclass(frozen=True)
class Games:
    names: list[str]
    wins: dict[tuple[int, int], float]  # by the winner's and the loser's place in `names`
    warnings: list[str]


def read_games(
    path: str | os.PathLike[str], *, match_case: bool = False, encoding: str | None = None
) -> Games:
    """Read a table in which each row is one game, or as many as its `count` says."""
    table = read_table(path, required=_PLAYERS, optional=_COUNT, encoding=encoding)
    _check_columns(table, path)
    counted = "count" in table.columns
    spellings: Counter[str] = Counter()
    for row in table:
        if any(len(row[side]) > _LONGEST_NAME for side in _PLAYERS):
            raise InputError(
                f"{path} has a name of over {_LONGEST_NAME:,} characters on line {row.line}. "
                "Shorten it."
            )
        spellings.update(row[side] for side in _PLAYERS)

    forms_of: dict[str, list[str]] = {}  # each player's spellings, the commonest first
    for spelling, _ in spellings.most_common():
        tidy = _tidy(spelling)
        forms_of.setdefault(tidy if match_case else tidy.casefold(), []).append(spelling)
    players = [forms_of[key] for key in sorted(forms_of)]
    place = {spelling: index for index, forms in enumerate(players) for spelling in forms}

    wins: dict[tuple[int, int], float] = {}
    for row in table:
        pair = place[row["winner"]], place[row["loser"]]
        if not (row["winner"] and row["loser"]):
            missing = "loser" if row["winner"] else "winner"
            raise InputError(
                f"{path} has no {missing} on line {row.line}. Fill it in or remove it."
            )
        count = _count(row, path) if counted else 1
        if pair[0] == pair[1] and count:  # a cross-table lists everyone against themselves, with 0
            raise InputError(
                f"{path} has {row['winner']!r} beating {row['loser']!r}, the same player, on line "
                f"{row.line}. Correct or remove that line."
            )
        wins[pair] = wins.get(pair, 0) + count
    if not any(wins.values()):
        raise InputError(f"{path} has a count of 0 on every line, so there are no games to rank.")
    names = [_tidy(forms[0]) for forms in players]
    return Games(names, wins, [*table.warnings, *_unused_numbers(table), *_name_warnings(players)])


def _check_columns(table: Table, path: str | os.PathLike[str]) -> None:
    """Refuse a table whose headings are known, but seem to mean something else."""
    heading = table.headings.get("count", "count")
    if plain_name(heading) in _LIKELY_COUNTS and _is_running([row["count"] for row in table]):
        raise InputError(
            f"{path} has a column {heading!r} that may count games or number the rows. Name it "
            "count if it counts them; otherwise remove it."
        )
    names = {row[side] for row in table for side in _PLAYERS}
    if plain_name(table.headings["winner"]) == "won" and all(map(str.isdecimal, names)):
        raise InputError(
            f"{path} has only numbers under won and lost, as a league table does. Give a row for "
            "each game; if the numbers are players, name the columns winner and loser."
        )
    for row in table.above:
        if row["winner"] in names or row["loser"] in names:
            raise InputError(
                f"{path} has a game above its header, on line {row.line}. Move it down."
            )


def _is_running(cells: list[str]) -> bool:
    runs = ([str(start + at) for at in range(len(cells))] for start in (0, 1))
    return len(cells) > 2 and cells in runs


def _unused_numbers(table: Table) -> list[str]:
    """Warn of unused columns of numbers, which may be counts, but not of R's or pandas' index."""
    unused = []
    for name in table[0].others:
        cells = [row.others[name] for row in table if row.others[name]]
        is_index = not table.headings[name] and _is_running(cells)
        if 2 * sum(map(bool, map(_ANY_NUMBER.fullmatch, cells))) > len(cells) and not is_index:
            unused.append(repr(table.headings[name]) if table.headings[name] else name)
    if not unused:
        return []
    used = (
        f"The games were counted by {table.headings['count']!r}."
        if "count" in table.columns
        else "Each row was taken as one game. Name a column count if it says how many."
    )
    return [f"The numbers under {', '.join(unused)} were not used. {used}"]


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def _count(row: Row, path: str | os.PathLike[str]) -> float:
    if not _PLAIN_NUMBER.fullmatch(row["count"]):
        raise InputError(
            f"{path} has the count {row['count']!r} on line {row.line}. Give a number of 0 or "
            "more, with no thousands separator and at most two decimals."
        )
    return float(row["count"].replace(",", "."))


def _bare(name: str) -> str:
    """Return a name's letters and digits, without Latin accents."""
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name.casefold()))
    return "".join(c for c in unaccented if unicodedata.category(c)[0] in "LMN") or name


def _may_be_one(names: list[str]) -> bool:
    """Return whether like names differ in more than letter case, yet hold the same numbers."""
    numbers = {tuple(re.findall(r"\d+", name)) for name in names}
    return len(numbers) < len({_tidy(name).casefold() for name in names})


def _name_warnings(players: list[list[str]]) -> list[str]:
    warnings = []
    merged = [cases for forms in players if len(cases := sorted(set(map(_tidy, forms)))) > 1]
    if merged:
        warnings.append(
            f"{len(merged)} name(s) come in more than one letter case, such as {merged[0][0]!r} "
            f"and {merged[0][1]!r}. Each was taken as one player; --match-case keeps them apart."
        )
    alike = defaultdict(list)
    for forms in players:
        alike[_bare(forms[0])].append(forms[0])
    warnings += [
        f"{' and '.join(map(repr, names))} differ only in punctuation, spaces or accents, and were "
        "ranked as different players. If they are one, spell the name alike."
        for names in alike.values()
        if _may_be_one(names)
    ]
    warnings += [
        f"{forms[0]!r} was ranked as a player. If it marks a draw or a gap, remove those lines."
        for forms in players
        if forms[0].casefold() in _NOT_PLAYERS
    ]
    return warnings
