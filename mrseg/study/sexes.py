"""Each person's sex, from columns in several languages."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

from mrseg.study.facts import Fact
from mrseg.study.options import TableOptions
from mrseg.study.tables import Cells, Column, Reading, words_of

_WHOSE = "(pt|patient|subject|participant|bio|biological|birth)?s?"
_SEX_HEADING = re.compile(rf"{_WHOSE}(sex[eo]?|sesso|geschlecht|geslacht)(atbirth|mf|fm)?|mf|fm")
_GENDER_HEADING = re.compile(rf"{_WHOSE}gender(mf|fm)?")
_WORDS = {
    "F": "f|w|v|female|woman|weiblich|frau|femme|feminino?|femenino|mujer|femmina|donna|vrouw",
    "M": "m|h|male|man|mae?nnlich|mann|homme|masculino?|hombre|maschio|uomo",
}
# The letters for female and for male, which are usual under any heading or only under this one.
_LETTERS = {"": ("fm", "wm", "fh"), "geslacht": ("vm",), "sexo": ("mh", "mv")}


def sex_named(text: str) -> str:
    """Return "F" or "M" for a word or letter that means one, and else "".

    Numbers mean neither, since 1 is male in one table and female in the next.

    >>> [sex_named(text) for text in ("f", "Männlich", "1")]
    ['F', 'M', '']
    """
    plain = words_of(text.lower())
    return next((sex for sex, words in _WORDS.items() if re.fullmatch(words, plain)), "")


def sex_readings(columns: Mapping[Column, Cells], options: TableOptions) -> Iterator[Reading]:
    """Yield a reading for each column of sexes. One of genders serves only where there is none."""
    chosen = [column for column in columns if column.is_named(options.sex_column)]
    sexes, genders = (
        [column for column in columns if heading.fullmatch(column.name)]
        for heading in (_SEX_HEADING, _GENDER_HEADING)
    )
    for column in chosen or sexes or genders:
        cells = columns[column]
        legend = [*re.findall(r"(\w+) ?[=:] ?(\w+)", column.heading), *column.levels]
        meanings = _letters_of(column, cells) | {code.lower(): word for code, word in legend}
        facts, faults = {}, {}
        for scan, cell in cells.items():
            code = cell.lower().removesuffix(".0").removesuffix(".")
            if sex := sex_named(meanings.get(code, cell)):
                facts[scan] = Fact(sex, str(column), column.heading, is_chosen=bool(chosen))
            else:
                faults[scan] = (
                    f"{column} has a cell that is neither F nor M for certain. For codes, give "
                    "their meaning in the heading, as in sex (1=M, 2=F)."
                )
        yield Reading(facts, faults)


def _letters_of(column: Column, cells: Cells) -> dict[str, str]:
    """Return "F" or "M" for each single letter in a column, or "" if it may mean either.

    M is male beside F, but "mujer" beside H, and beside V it depends on the language.
    """
    letters = {cell.lower().removesuffix(".") for cell in cells.values()}
    usual = [pair for word, pairs in _LETTERS.items() if word in column.name for pair in pairs]
    others = [pair for pairs in _LETTERS.values() for pair in pairs]
    whole = [[pair for pair in pairs if set(pair) <= letters] for pairs in (usual, others)]
    meanings = {}
    for letter in letters & set("".join(others)):
        sexes = {
            "FM"[pair.index(letter)] for pair in whole[0] or whole[1] or usual if letter in pair
        }
        meanings[letter] = sexes.pop() if len(sexes) == 1 else ""
    return meanings


def settle_sex(readings: Sequence[Reading]) -> tuple[Fact[str] | None, str]:
    """Return one person's sex if all readings of all visits agree, or None and the reason not."""
    known = [each for each in readings if each.facts]
    known = [each for each in known if each.example.is_chosen][-1:] or known
    by_sex = {fact.value: fact for each in known for fact in each.facts.values()}
    if len(by_sex) < 2:
        return next(iter(by_sex.values()), None), ""
    female, male = by_sex["F"], by_sex["M"]
    if female.source == male.source:
        return None, f"{female.source} has both F and M for this person. Correct it."
    flags = dict.fromkeys(f"--sex-column {fact.column!r}" for fact in (female, male))
    return None, (
        f"{female.source} gives F, but {male.source} gives M. Correct the wrong one, or add "
        f"{' or '.join(flags)}."
    )
