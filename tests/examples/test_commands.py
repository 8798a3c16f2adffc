import json
import math

import pytest
from matplotlib.image import imread

from mrseg import InputError, OutputError, examples
from mrseg.cli import example, rank


@pytest.mark.slow
def test_every_example_is_drawn_once(tmp_path):
    example.command("all", tmp_path / "new")
    for name in examples.__all__:
        picture = imread(tmp_path / "new" / f"{name}.png")
        assert picture.shape[1] > 1000 and 0.02 < (picture < 0.9).any(axis=2).mean() < 0.5
    with pytest.raises(OutputError, match="--overwrite"):
        example.command("Mixing-Weight", tmp_path / "new")


def test_an_unknown_example_lists_the_known_and_writes_nothing(tmp_path):
    with pytest.raises(InputError, match="clustering, lines"):
        example.command("circles", tmp_path / "new")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def ranked(tmp_path, capsys):
    def run(text, saved_as="utf-8", **options):
        (tmp_path / "games.csv").write_bytes(text.encode(saved_as))
        rank.command(tmp_path / "games.csv", **{"as_json": True, **options})
        printed = capsys.readouterr().out
        return json.loads(printed) if options.get("as_json", True) else printed

    return run


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("winner,loser\nZoë,007\nZoë,007\n007,Zoë\nZoë,007\n", "utf-8"),
        ("League\r\n\r\nLoser;WINNER;Count\r\n007;Zoë;1,5\r\n;;\r\nZoë;007;0,5\r\n", "utf-16"),
        ("winner\tloser\tcount\nZoë\t007\t2E+00\n007\tZoe\u0308 \t1\nZoë\t007\t1\n", "utf-8-sig"),
    ],
)
def test_three_wins_to_one_however_saved(ranked, text, encoding):
    result = ranked(text, encoding)
    assert {p["name"]: p["score"] for p in result["players"]} == pytest.approx(
        {"Zoë": math.log(3) / 2, "007": -math.log(3) / 2}
    )
    assert result["warnings"] == []


def test_another_encoding_can_be_named(ranked):
    result = ranked("winner,loser\nИван,Анна\nАнна,Иван\n", "cp1251", encoding="cp1251")
    assert ([p["name"] for p in result["players"]], result["warnings"]) == (["Анна", "Иван"], [])


@pytest.mark.parametrize("heading", ["n", "games", "Freq", "N_Games", "frequency"])
def test_a_count_by_another_name_is_used(ranked, heading):
    result = ranked(f",winner,loser,{heading}\n1,A,A,0\n2,A,B,10\n3,B,A,1\n4,B,B,0\n")
    assert [p["score"] for p in result["players"]] == pytest.approx(
        [math.log(10) / 2, -math.log(10) / 2]
    )
    assert result["warnings"] == []


@pytest.mark.parametrize(("heading", "named"), [("Anzahl", "'Anzahl'"), ("", "(column 4)")])
def test_unused_numbers_are_pointed_out(ranked, heading, named):
    (warning,) = ranked(f"winner,loser,venue,{heading}\nA,B,x,10\nB,A,y,1\n")["warnings"]
    assert f"under {named} were not used" in warning


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("winner,loser\nA,B\n#A,B\nB,A", "line 3, which may be a comment"),
        ("n,winner,loser\n1,A,B\n2,B,A\n3,A,B", "count games or number the rows"),
        ("team,won,lost\nA,3,1\nB,1,3", "league table"),
        ("A,B\nwinner,loser\nZ,A\nA,Z", "above its header, on line 1"),
    ],
)
def test_a_table_that_may_mean_something_else_is_refused(ranked, text, cause):
    with pytest.raises(InputError, match=cause):
        ranked(text)


def test_the_table_shares_ranks_and_keeps_names_as_text(ranked):
    printed = ranked("winner,loser\n[red]A,B\x1b[2J\nB\x1b[2J,[red]A\n", as_json=False)
    assert printed.splitlines()[1].split() == ["1", "[red]A", "0.0000", "1", "1"]
    assert printed.splitlines()[2].split()[0] == "1" and "\x1b" not in printed


def test_letter_case_is_merged_with_a_warning_unless_it_matters(ranked):
    text = "winner,loser\nAnn,Bo\nBo,ANN\nAnn,Bo\n"
    merged = ranked(text)
    assert [(p["name"], p["wins"], p["losses"]) for p in merged["players"]] == [
        ("Ann", 2, 1),
        ("Bo", 1, 2),
    ]
    assert "--match-case" in merged["warnings"][0]
    assert len(ranked(text, match_case=True, prior=1)["players"]) == 3


def test_a_draw_is_not_ranked_in_silence(ranked):
    assert "'Draw' was ranked" in ranked("winner,loser\nA,B\nDraw,B\n", prior=1)["warnings"][0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("A,B,1\nB,C,1\nC,B,1", r"games\.csv.*Unbeaten by the rest: 'A'.*--prior"),
        ("A,B,1\nB,,1", "no loser on line 3"),
        ("A,B,1\nB,B,1", "same player, on line 3"),
        ('A,B,"1,000"', "'1,000' on line 2"),
        ("A,B,-1", "'-1' on line 2"),
        ("A,B,0", "no games"),
    ],
)
def test_refusals(ranked, rows, cause):
    with pytest.raises(InputError, match=cause):
        ranked(f"winner,loser,count\n{rows}\n")


@pytest.mark.parametrize("other", ["Bob.", "B ob", "Böb", "bob-"])
def test_a_name_that_is_nearly_anothers_is_warned_of(ranked, other):
    found = ranked(f"winner,loser\nAnn,Bob\n{other},Ann\n1.11,11.1\n", prior=0.5)
    assert len(found["players"]) == 5
    assert [repr(other) in text and "'Bob'" in text for text in found["warnings"]] == [True]
