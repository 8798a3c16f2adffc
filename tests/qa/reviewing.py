"""What a reviewer does to the report and to their files, for the tests of both."""

import csv
import io
import os

from browsers import eventually
from qa.phantoms import row_of

from mrseg.qa.review.ratings import with_ratings
from mrseg.reporting.report.build import write_report

ROWS = [row_of(name, size=1 + at / 100) for at, name in enumerate("abcd")]


def report(tab, folder, rows=ROWS):
    """Do what `mrseg report` does with a folder's ratings, and open the page."""
    rated, notices = with_ratings(folder, rows)
    return tab.open(write_report(folder, rated, notices=notices))


def verdicts(folder, rows=ROWS):
    return [row.rating for row in with_ratings(folder, rows)[0]]


def column(tab, number=3):
    """Return the texts of a column of the list. The third holds the ratings."""
    return tab.texts(f"tr.scan td:nth-child({number})")


def sign_in(tab, name, answer=None):
    """Type a name, and if asked, say whether it is of the "same" person or of a "colleague"."""
    tab.fill("#reviewer", name)
    tab.press("Enter")
    if answer:
        eventually(lambda: tab.text("#question"))
        tab.click(f"#who [value={answer}]")
    eventually(lambda: tab.run("() => ratings.reviewer.name") == name)


def load(tab, path):
    tab.upload(path)
    return eventually(lambda: path.name in (text := tab.text("#loaded")) and text)


def rows_in(path):
    return list(csv.DictReader(io.StringIO(path.read_text("utf-8-sig")), delimiter="\t"))


def edit(path, scan_id, copy=None, **cells):
    """Change cells of one scan's row, as a spreadsheet does, in the file or in a copy of it."""
    rows = [row | cells if row["id"] == scan_id else row for row in rows_in(path)]
    with (copy or path).open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0], delimiter="\t")
        writer.writeheader()
        writer.writerows(rows)


def write_unsigned(path, *lines, modified=None):
    """Write a file as release 3 did. Each line is a row, a rating, a note, a name and a time."""
    path.write_text(
        "id\trating\tnote\treviewer\tresult\ttime\n"
        + "".join(
            f"{row.id}\t{rating}\t{note}\t{who}\t{row.fingerprint}\t{time}\n"
            for row, rating, note, who, time in lines
        ),
        "utf-8",
    )
    if modified:
        os.utime(path, (modified, modified))
    return path
