import pandas as pd
from made_up_result import made_up_record
from qa.phantoms import row_of

from mrseg.cohort import summarize
from mrseg.cohort.tables.rows import gather_rows
from mrseg.io.results.saving import save
from mrseg.qa.review.ratings import notes_of, reviewers_of, with_ratings

A, B = row_of("a"), row_of("b", size=1.1)


def write(path, *lines):
    """Each line is a row, a rating, a note, a reviewer and a day."""
    path.write_text(
        "id\trating\tnote\treviewer\tresult\ttime\n"
        + "".join(
            f"{row.id}\t{rating}\t{note}\t{who}\t{row.fingerprint}\t2030-01-0{day}T10:00:00.000Z\n"
            for row, rating, note, who, day in lines
        )
    )


def test_a_reviewers_last_word_counts_whatever_the_files_are_called(tmp_path):
    write(tmp_path / "ratings (1).tsv", (A, "fail", "eyes", "Ana", 2), (B, "n/a", "", "Ana", 2))
    write(tmp_path / "ratings.tsv", (A, "pass", "", "Ana", 1), (B, "pass", "", "Ana", 1))
    (a, b), notices = with_ratings(tmp_path, [A, B])
    assert (a.rating, notes_of(a), reviewers_of(a)) == ("fail", "eyes", "Ana")
    assert (b.rating, reviewers_of(b), notices) == ("", "", [])


def test_a_disagreement_says_who_said_what(tmp_path):
    write(tmp_path / "ratings.tsv", (A, "fail", "eyes", "Ana", 1), (A, "pass", "", "Ben", 2))
    [a], _ = with_ratings(tmp_path, [A])
    assert (a.rating, notes_of(a)) == ("disputed", "Ana: fail, eyes | Ben: pass")


def test_what_does_not_count_is_named(tmp_path):
    gone = row_of("gone", size=2)
    lines = [(A, "pass"), (B, "maybe"), (gone, "fail")]
    write(tmp_path / "ratings.tsv", *((*line, "", "Ana", 1) for line in lines))
    (tmp_path / "old ratings.csv").write_text("id,rating\nb,pass\n")
    (tmp_path / "ratings.txt").write_bytes(b"%PDF")
    rows, notices = with_ratings(tmp_path, [row_of("a", size=0.9), B])
    assert [row.rating for row in rows] == ["", ""]
    for part in "skipped b:", "skipped gone:", "from ratings.txt", "of a were given", "of b do not":
        assert sum(part in notice for notice in notices) == 1


def test_scans_that_swapped_ids_do_not_inherit_ratings(tmp_path):
    write(tmp_path / "ratings.tsv", (A, "pass", "", "Ana", 1))
    rows, _ = with_ratings(tmp_path, [row_of("a", size=1.1), row_of("b")])
    assert [row.rating for row in rows] == ["", ""]


def test_ratings_reach_the_tables(tmp_path):
    save(made_up_record("a"), tmp_path)
    write(tmp_path / "ratings.tsv", (gather_rows(tmp_path)[0], "Fail", "'=eyes", "Ana", 1))
    summarize(tmp_path, pictures=False)
    table = pd.read_csv(tmp_path / "volumes.tsv", sep="\t")
    assert table[["rating", "note", "reviewer"]].values.tolist() == [["fail", "'=eyes", "Ana"]]
    assert set(pd.read_csv(tmp_path / "measures.tsv", sep="\t").rating) == {"fail"}
