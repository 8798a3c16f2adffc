"""One known study, written in many ways, is read rightly or refused, and never misread."""

import csv
import json
import random
from collections import Counter
from datetime import date, timedelta
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stand_in import write_numbers
from study_tables import read_file

from mrseg.cohort.finding.bids_layout import find_bids_scans
from mrseg.errors import InputError
from mrseg.study.bids import bids_listings
from mrseg.study.facts import ScanFacts, require_settled
from mrseg.study.options import TableOptions
from mrseg.study.participants import KnownScan, Participants
from mrseg.study.read import read_study

GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
DATE_FORMS = [
    *("%Y-%m-%d", "%Y-%m-%dT10:30:00", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"),
    *("%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%d.%m.%y", "%d-%b-%y", "%B %d, %Y", "german", "serial"),
]
UNITS = {"years": 1, "months": 12, "weeks": 365.25 / 7, "days": 365.25}
LABELS = ["BL 6mo 2yr", "1 2 10", "pre post followup", "c a b"]


class Visit(NamedTuple):
    subject: str
    number: int
    day: date
    years: float
    age: float
    sex: str

    @property
    def name(self):
        return f"{self.subject}{self.number}"


def known_study(rng):
    for subject in "PQR"[: rng.randint(1, 3)]:
        start = date(2005, 1, 1) + timedelta(rng.randrange(4000))
        age, sex, days = rng.uniform(12, 80), rng.choice("FM"), 0
        for number in range(rng.randint(2, 3)):
            years = days / 365.25
            yield Visit(subject, number, start + timedelta(days), years, age + years, sex)
            days += rng.randrange(150, 1200)


def written_date(day, form):
    if form == "german":
        return f"{day.day}. {GERMAN.split()[day.month - 1]} {day.year}"
    return str((day - date(1899, 12, 30)).days) if form == "serial" else day.strftime(form)


def spelling(rng, visits, *, comma):
    """Some columns that tell of the visits, by heading, with gaps; and the unit of the ages."""

    def number(value, decimals):
        return f"{value:.{decimals}f}".replace(".", "," if comma else ".")

    form, unit, step = rng.choice(DATE_FORMS), rng.choice(list(UNITS)), rng.choice(list(UNITS))
    decimals, of_baseline = rng.choice([0, 1, 2]), rng.random() < 0.2
    sexes = rng.choice([("F", "M"), ("female", "male"), ("weiblich", "männlich")])
    age_heading = rng.choice(["age", f"age_{unit}", f"Age at scan ({unit})"])
    groups = [
        {rng.choice(["date", "Scan date", "EXAMDATE"]): lambda v: written_date(v.day, form)},
        {"year": lambda v: v.day.year, "month": lambda v: v.day.month, "day": lambda v: v.day.day},
        {f"{step}_since_baseline": lambda v: number(v.years * UNITS[step], 2)},
        {age_heading: lambda v: number((v.age - of_baseline * v.years) * UNITS[unit], decimals)},
        {rng.choice(["sex", "Sex (M/F)", "PTGENDER"]): lambda v: sexes[v.sex == "M"]},
    ]
    gaps = rng.choice([0, 0, 0.15])
    columns = {}
    for group in (group for group in groups if rng.random() < 0.55):
        absent = [rng.random() < gaps and not of_baseline for _ in visits]
        for heading, cell in group.items():
            blank = rng.choice(["", "n/a", "NA"])
            columns[heading] = [
                blank if gone else cell(v) for v, gone in zip(visits, absent, strict=True)
            ]
    return columns, unit


def write_table(rng, path, columns, separator, *, tidy=False):
    headings = rng.sample(list(columns), len(columns))
    case = str if tidy else rng.choice([str, str.upper, str.title])
    with path.open(
        "w", newline="", encoding="utf-8" if tidy else rng.choice(["utf-8", "utf-16", "cp1252"])
    ) as file:
        writer = csv.writer(file, delimiter=separator)
        if not tidy and rng.random() < 0.3:
            writer.writerows([["Our study"], []])
        writer.writerow(map(case, headings))
        writer.writerows(zip(*(columns[heading] for heading in headings), strict=True))


def read_as(kind, rng, folder, visits):
    """Each visit's record, from a manifest, a table of participants or BIDS."""
    separator = "\t" if kind == "bids" else rng.choice(",;\t")
    columns, unit = spelling(rng, visits, comma=kind != "bids" and rng.random() < 0.4)
    labels = rng.choice(LABELS).split()
    sessions = [labels[visit.number] for visit in visits]
    keys = {"subject": [visit.subject for visit in visits], "visit": sessions}
    if kind == "manifest":
        write_numbers(folder, **{visit.name: 1 for visit in visits})
        images = {"image": [f"{visit.name}.nii" for visit in visits]}
        write_table(rng, folder / "m.csv", keys | images | columns, separator)
        return [scan.facts for scan in read_file(folder / "m.csv").scans]
    if kind == "participants":
        write_table(rng, folder / "p.csv", keys | columns, separator)
        scans = [
            KnownScan(f"{v.subject}_{s}", "", ScanFacts())
            for v, s in zip(visits, sessions, strict=True)
        ]
        return Participants.read(str(folder / "p.csv"), TableOptions()).join(scans)[0].scans
    ids = [f"sub-{v.subject}_ses-{s}" for v, s in zip(visits, sessions, strict=True)]
    for name in ids:
        (folder / name.replace("_", "/") / "anat").mkdir(parents=True)
        (folder / name.replace("_", "/") / f"anat/{name}_T1w.nii").touch()
    keys = {"participant_id": keys["subject"], "session_id": sessions}
    write_table(rng, folder / "sessions.tsv", keys | columns, separator, tidy=True)
    if rng.random() < 0.7:
        (folder / "sessions.json").write_text(json.dumps({"age": {"Units": unit[:-1]}}))
    found = {scan.id: scan for scan in find_bids_scans(folder, None, "T1w").scans}
    pairs = [(found[name].listing, found[name].image) for name in ids]
    return read_study(bids_listings(folder, pairs, None, []), TableOptions()).scans


def outcome_of(kind, seed, folder):
    """Checks every fact that was read, and says whether all times were, or the study is refused."""
    rng = random.Random(seed)
    visits = list(known_study(rng))
    rng.shuffle(visits)
    records = read_as(kind, rng, folder, visits)
    for visit, facts in zip(visits, records, strict=True):
        if facts.years:
            assert facts.years.value == pytest.approx(
                visit.years, abs=facts.years.tolerance + 0.003
            )
        if facts.age and not facts.age.caveat:
            slack = facts.age.tolerance + (facts.years.tolerance if facts.years else 0)
            assert facts.age.value == pytest.approx(visit.age, abs=slack)
        if facts.sex:
            assert facts.sex.value == visit.sex
        for other, its in zip(visits, records, strict=True):
            if other.subject == visit.subject and facts.order and other.number > visit.number:
                assert its.order.value >= facts.order.value
    try:
        require_settled(records, ["time"])
    except InputError:
        return "refused"
    return "timed" if all(facts.years for facts in records) else "untimed"


@pytest.mark.parametrize("kind", ["manifest", "participants", "bids"])
@settings(max_examples=150)
@given(seed=st.integers(0, 2**32))
def test_no_spelling_is_misread(tmp_path_factory, kind, seed):
    outcome_of(kind, seed, tmp_path_factory.mktemp("study"))


def test_most_spellings_are_read_and_not_refused(tmp_path_factory):
    outcomes = Counter(
        outcome_of("manifest", seed, tmp_path_factory.mktemp("s")) for seed in range(100)
    )
    assert outcomes["timed"] > 70 and 0 < outcomes["refused"] < 15
