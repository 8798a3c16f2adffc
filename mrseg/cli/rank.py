"""mrseg rank: Bradley-Terry scores from a table of winners and losers."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from scipy import sparse

from mrseg.cli import terminal
from mrseg.errors import FitError, InputError
from mrseg.examples import ranking
from mrseg.io.tables.games import Games, read_games
from mrseg.qa.text import printable


def command(
    file: Annotated[
        Path, typer.Argument(help="A CSV or TSV with the columns winner, loser and maybe count.")
    ],
    prior: Annotated[
        float,
        typer.Option(
            help="Add this many wins and losses to every player, against one imaginary opponent. "
            "Needed if someone is unbeaten or winless: try 0.5."
        ),
    ] = 0.0,
    match_case: Annotated[
        bool, typer.Option("--match-case", help="Take Ann and ANN as two players.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
    encoding: Annotated[
        str | None,
        typer.Option(help="The file's encoding, such as cp1250, if not Unicode or Windows-1252."),
    ] = None,
) -> None:
    """Fit a Bradley-Terry model, which ranks players by the games that they won and lost."""
    games = read_games(file.expanduser(), match_case=match_case, encoding=encoding)
    terminal.remarks(warnings=games.warnings)
    standings = _standings(games, prior, file)
    if as_json:
        print(
            json.dumps({"players": standings, "prior": prior, "warnings": games.warnings}, indent=2)
        )
        return
    names = [printable(entry["name"]) for entry in standings]
    width = max(map(len, ["player", *names]))
    print(f"{'rank':>5}  {'player':<{width}}  {'score':>8}  {'wins':>7}  {'losses':>7}")
    for name, entry in zip(names, standings, strict=True):
        score = round(entry["score"], 4) + 0.0  # never -0.0000
        print(
            f"{entry['rank']:>5}  {name:<{width}}  {score:8.4f}  "
            f"{entry['wins']:7.12g}  {entry['losses']:7.12g}"
        )


def _standings(games: Games, prior: float, file: Path) -> list[dict[str, Any]]:
    """Return each player's rank, score and record, best first. Equal scores share a rank."""
    n = len(games.names)
    wins = sparse.coo_array((list(games.wins.values()), np.array(list(games.wins)).T), (n, n))
    try:
        fit = ranking.fit(wins, prior=prior, names=games.names, keep_path=False, warn=False)
    except ranking.NoFiniteRanking as error:
        raise InputError(
            f"No finite scores fit the games in {file}. {error.cause} Check the names' spelling, "
            "or add --prior 0.5 to give every player half a win and half a loss more."
        ) from error
    if not fit.converged:
        raise FitError(f"The scores for {file} did not settle. Try a larger --prior.")
    falling = -fit.params.round(6)
    ranks = np.searchsorted(np.sort(falling), falling) + 1
    won, lost = wins.sum(axis=1), wins.sum(axis=0)
    return [
        {
            "rank": int(ranks[i]),
            "name": games.names[i],
            "score": float(fit.params[i]),
            "wins": float(won[i]),
            "losses": float(lost[i]),
        }
        for i in np.argsort(ranks, kind="stable")
    ]
