"""Which columns of a study's table say who a person is, by their headings and their values."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

from mrseg.io.tables.dates import holds_date, is_month_of_year
from mrseg.study.tables import Cells, Column
from mrseg.study.times import is_date_column

# Each is matched against the words of a heading, in lower case and without accents.
_NAMED_THINGS = (
    "site|cent(er|re)|scanner|model|group|study|event|visit|session|protocol|sequence|series|arm|"
    "cohort|project|drug|treatment|diagnosis|disease|coil|manufacturer|vendor"
)
_IDENTIFYING_HEADINGS = {
    "names": (
        rf"^(?!.*\b({_NAMED_THINGS}) ?s? ?name).*names?\b|\b(initials|nom|prenom|nombre|nome|"
        r"cognome|apellidos?|\w*naam|\w*navn|\w*namn|nazwisko|imie)\b|^(first|last)$|姓名|氏名|"
        r"фамилия|\bимя|\bфио"
    ),
    "birth dates": (
        r"\b(d ?o ?b|yob|born|ptdob\w*|geb|\w*naissance|\w*nacimiento|\w*nascita|\w*nascimento|"
        r"geburts(datum|tag|jahr)|geboorte(datum|jaar))\b|^birth$|(date|day|month|year) ?of ?birth|"
        r"birth ?(date|day|dt|month|year|yr|place)|出生|生年月日|рождения"
    ),
    "addresses": (
        r"\b(\w*add?ress?e?|addr|street|strasse|direccion|indirizzo|city|town|wohnort|plz|zip|"
        r"zipcode|post ?code|postal\w*|e ?mail|mail|\w*phone|tel|telefon\w*)\b|"
        r"\b(mobile|contact)( (no|nr|number|details|info|person))?$|住所|地址|адрес"
    ),
    "hospital or insurance numbers": (
        r"\b(mrn|ssn|accession\w*|(medical record|nhs|hospital|insurance|social security) "
        r"?(no|nr|number|id))\b"
    ),
    "dates": r"\b(\w*(?<!candi)(?<!vali)(?<!se)(?<!up)(?<!pheni)date|\w*datum|fecha|acq time)\b",
}
# These may head names, but also codes or answers, so the values decide.
_OF_PEOPLE = re.compile(
    r"(participant|proband|patient|person|subject|volunteer|teilnehmer|case|who|given|family|"
    r"middle|mother|father|guardian|name)(in|en)?s?"
)
# Under these, words that look like names are not: White British, North American.
_OF_GROUPS = rf"{_NAMED_THINGS}|ethni|\brace|ancestry|national|countr|language|educat|occupation"
_ANSWER = re.compile(
    r"(?i)y(es)?|no?|ja|nein|true|false|none|unknown|positive|negative|(un)?affected|(fe)?male|"
    r"(healthy|control|patient|case|subject|participant|proband|sibling|pilot|phantom|test)s?\b.*"
)
_CAPITALISED = r"[^\W\d_a-z][^\W\d_A-Z]{1,30}(?:['-][^\W\d_]{1,30})?"
_FULL_NAME = re.compile(rf"{_CAPITALISED},?(?: (?:{_CAPITALISED}|[A-Z]\.?)){{1,2}}")
_JOINED_NAME = re.compile(rf"{_CAPITALISED}(?:_{_CAPITALISED}){{0,2}}")
_WORDS = re.compile(r"[^\W\d_](?:[^\W\d_]|[ ,.'’^-]){1,80}")
_DICOM_NAME = re.compile(r"[^\W\d_]{2}\^[^\W\d_]{2}")
_ADDRESS = re.compile(
    r"\w@[\w-]+\.[a-z]{2}|\d\w?,? (\w+ ){1,3}(street|st|road|rd|avenue|ave|lane|drive|blvd)\b|"
    r"(stra(ß|ss)e|str\.|weg|straat|gatan) \d|\d,? (rue|avenue|calle|via) ",
    re.IGNORECASE,
)
_FEWEST_NAMES = 4  # fewer different ones may well be the names of a study's groups


def identifying_kind(column: Column, cells: Cells, people: int) -> str:
    """Return what a column holds that could identify someone, such as "names", or "" if nothing.

    `people` is the number of those who have a cell in it.
    """
    for kind, pattern in _IDENTIFYING_HEADINGS.items():
        if re.search(pattern, column.words[:200]):
            return kind
    texts = set(cells.values())
    if is_date_column(column, cells) or any(holds_date(t) or is_month_of_year(t) for t in texts):
        return "dates"
    if any(map(_ADDRESS.search, texts)):
        return "addresses"
    if any(map(_DICOM_NAME.search, texts)):
        return "names"
    if _OF_PEOPLE.fullmatch(column.name):
        return "names" if any(map(_may_be_name, texts)) else ""
    names = sum(_FULL_NAME.fullmatch(text) is not None for text in texts)
    is_each_ones_own = names >= _FEWEST_NAMES and names > 0.8 * people
    return "names" if is_each_ones_own and not re.search(_OF_GROUPS, column.words) else ""


def names_people(column: Column, ids: Collection[str]) -> bool:
    """Return whether a column that tells people apart does so by their names, and not by codes.

    A single word counts as a name only if it is capitalised, and the heading speaks of people.
    """
    single_words_count = _OF_PEOPLE.fullmatch(column.name) and column.name != "subject"
    names = [
        text
        for text in set(ids)
        if _may_be_name(text)
        and (re.search("[ ,^]", text) or (single_words_count and _JOINED_NAME.fullmatch(text)))
    ]
    return 2 * len(names) >= len(set(ids)) > 0


def left_out_notices(kinds: Mapping[Column, str]) -> list[str]:
    """Return a notice for each table that names these columns, and the kind of thing each holds."""
    headings: dict[str, list[str]] = {}
    for column, kind in kinds.items():
        headings.setdefault(column.table, []).append(f"{column.heading!r} ({kind})")
    return [
        f"No output holds these columns of {table}, as they seem to identify people: "
        f"{', '.join(own)}."
        for table, own in headings.items()
    ]


def _may_be_name(text: str) -> bool:
    """Return whether a text is made of words, and is none of a study's usual answers."""
    is_words = bool(_WORDS.fullmatch(text) or _JOINED_NAME.fullmatch(text))
    return is_words and not _ANSWER.fullmatch(text.replace("_", " "))
