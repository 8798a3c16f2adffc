"""The one rule for ratings: each reviewer's latest rating of a result stands, in whichever file.

page/ratings.js applies the same rule, and one set of tests holds both to it.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from mrseg.errors import InputError
from mrseg.io.results.tables import inert
from mrseg.io.tables.read import is_table_file
from mrseg.qa.review.rating_files import RatingLine, iso_time, plain, read_ratings
from mrseg.qa.review.rows import Rating, ReportRow

AnyRow = TypeVar("AnyRow", bound=ReportRow)


def with_ratings(
    folder: Path, rows: Sequence[AnyRow], *, also: Path | None = None
) -> tuple[list[AnyRow], list[str]]:
    """Return the rows with the ratings in the folder's files, and notices of any not counted.

    `also` is a second folder to read, if it exists.
    """
    paths = sorted([*folder.iterdir(), *(also.glob("*") if also else ())])
    files = [path for path in paths if "ratings" in path.name.lower() and is_table_file(path)]
    lines, notices = _lines_by_scan(files, _Scans(rows))
    every_line = [line for of_scan in lines.values() for line in of_scan]
    reviewers = _Reviewers(every_line)
    notices += dict.fromkeys(filter(None, map(reviewers.doubt_of_author, every_line)))
    rated = []
    for row in rows:
        histories = list(_histories(lines[row.id], reviewers))
        latest = sorted(reviewers.under_present_name(each[-1].rating) for each in histories)
        rated.append(replace(row, ratings=tuple(latest)))
        notices += (text for each in histories for text in _doubts(row.id, each))
    return rated, [*notices, *_lapsed(rated), *disagreements(rated)]


def counts_by_reviewer(rows: Iterable[ReportRow]) -> dict[str, int]:
    """Return how many of these results each reviewer has rated as pass or fail."""
    names = (each.reviewer for row in rows for each in row.current_ratings if each.rating)
    return dict(sorted(Counter(names).items()))


def disagreements(rows: Iterable[ReportRow]) -> list[str]:
    """Return a list with one notice if reviewers disagree on any scan, and else an empty one."""
    ids = [row.id for row in rows if row.rating == "disputed"]
    return [f"The reviewers disagree on {', '.join(ids)}."] if ids else []


def notes_of(row: ReportRow) -> str:
    """Return a result's notes as one text, with who said what if there are several reviewers."""
    ratings = row.current_ratings
    if len(ratings) == 1:
        return ratings[0].note
    return " | ".join(
        f"{each.reviewer}: {', '.join(filter(None, (each.rating, each.note)))}" for each in ratings
    )


def reviewers_of(row: ReportRow) -> str:
    """Return the names of those who have rated a result or written a note on it, as one text."""
    return " | ".join(dict.fromkeys(each.reviewer for each in row.current_ratings))


class _Scans:
    """This finds the scan of a line, even if a spreadsheet has made 7 of its id 007."""

    def __init__(self, rows: Sequence[ReportRow]) -> None:
        self._by_id = {plain(inert(row.id)): row for row in rows}
        self._by_result: dict[str, list[str]] = defaultdict(list)
        for row in rows:
            self._by_result[row.fingerprint].append(row.id)

    def find(self, written_id: str, result: str) -> str | None:
        """Return the id of the scan that a line means, or None if there is no such scan."""
        owners, named = self._by_result.get(result, []), self._by_id.get(written_id)
        if len(owners) == 1 and (not named or owners[0].lstrip("0") == written_id):
            return owners[0]
        return named.id if named else None


class _Reviewers:
    """This tells who gave a rating.

    An id has the name that it was last saved with. Ids of one name, in any case, are one person.
    """

    def __init__(self, lines: Iterable[RatingLine]) -> None:
        in_order = sorted((line.rating for line in lines), key=lambda each: each.saved_ms)
        self._last = {key: each for each in in_order for key in each.reviewer_ids}
        self._ids: dict[str, list[str]] = defaultdict(list)
        for key in sorted(self._last, key=lambda key: -self._last[key].saved_ms):
            self._ids[self._last[key].reviewer.lower()].append(key)

    def under_present_name(self, rating: Rating) -> Rating:
        """Return a rating with its reviewer's latest name, and with all of their ids."""
        ids = self._ids[self._last[rating.reviewer_ids[0]].reviewer.lower()]
        last = self._last[ids[0]]
        return rating._replace(
            reviewer=last.reviewer, reviewer_ids=tuple(ids), saved_ms=last.saved_ms
        )

    def doubt_of_author(self, line: RatingLine) -> str:
        """Return a notice if a line may count for another person than its author, or else ""."""
        name, own_id = line.rating.reviewer, line.rating.reviewer_ids[0]
        claim = self._last[own_id]
        if claim.reviewer.lower() != name.lower() and claim.reviewer_ids[0] != own_id:
            return (
                f"The ratings of {name} in {line.file.name} count for {claim.reviewer}, who gave "
                "that name as their earlier one. If they are two people, remove the column "
                f"signature from the files of {claim.reviewer}."
            )
        if line.rating.is_edited and line.file.stem.startswith("ratings_") and not line.is_own:
            return (
                f"The rows that were changed in {line.file.name} replace those of {name}. If "
                "someone else changed them, put that person's name in the column reviewer."
            )
        return ""


def _lines_by_scan(
    paths: Iterable[Path], scans: _Scans
) -> tuple[Mapping[str, list[RatingLine]], list[str]]:
    """Return the usable lines of these files by the id of their scan, and notices of the others."""
    lines, notices = defaultdict(list), []
    for path in paths:
        skipped = defaultdict(list)
        try:
            for line in read_ratings(path):
                if not (scan_id := scans.find(line.scan_id, line.rating.result)):
                    skipped["no scan here has that id"].append(line.scan_id)
                elif line.rating.rating not in ("pass", "fail", ""):
                    skipped["the rating is neither pass nor fail"].append(line.scan_id)
                else:
                    lines[scan_id].append(line)
        except InputError as error:
            notices.append(f"No ratings were read from {path.name}. {error}")
        notices += (
            f"{path.name}: skipped {', '.join(ids)}: {why}." for why, ids in skipped.items()
        )
    return lines, notices


def _histories(lines: Iterable[RatingLine], reviewers: _Reviewers) -> Iterable[list[RatingLine]]:
    """Return one scan's lines grouped by reviewer and result, each group with its latest last."""
    groups = defaultdict(list)
    for line in sorted(lines, key=_precedence):
        groups[line.rating.result, reviewers.under_present_name(line.rating).reviewer].append(line)
    return groups.values()


def _precedence(line: RatingLine) -> tuple[str, bool, bool, int]:
    """Return a key that sorts lines by time. Of one time, an edit or the newer file's is last."""
    return line.rating.time, line.rating.is_edited, line.is_own or line.is_signed, line.modified_ms


def _doubts(scan_id: str, history: Sequence[RatingLine]) -> Iterator[str]:
    """Yield a notice if another of a reviewer's lines than the last may be their last word."""
    *earlier, last = history
    for line in (each for each in reversed(earlier) if each.rating.rating != last.rating.rating):
        why = last.doubt or line.doubt
        if _precedence(line) == _precedence(last):
            why = "the two have the same time"
        elif line.rating.is_edited and line.rating.time == last.rating.time:
            why = "both are edits of one row"
        elif line.rating.is_edited and iso_time(line.modified_ms) > last.rating.time:
            why = f"the row that was edited in {line.file.name} is of an earlier rating"
        if why:
            yield (
                f"{last.rating.reviewer} rated {scan_id} as {last.rating.rating or 'n/a'} in "
                f"{last.file.name}, which stands, and as {line.rating.rating or 'n/a'} in "
                f"{line.file.name}. The order is uncertain: {why}. To settle it, rate the scan "
                "again in report.html and save."
            )
            return


def _lapsed(rows: Sequence[ReportRow]) -> Iterator[str]:
    """Yield notices of the scans whose only ratings are not of their present result."""
    found = defaultdict(list)
    for row in (row for row in rows if not row.rating):
        results = {each.result for each in row.ratings if each.rating}
        if "" in results:
            found[
                "The ratings of {} do not say which result was seen, so they do not count. Rate "
                "them again, or confirm them in report.html and save."
            ].append(row.id)
        elif results:
            found[
                "The ratings of {} were given to earlier results, so they do not count. Look again."
            ].append(row.id)
    return (text.format(", ".join(ids)) for text, ids in found.items())
