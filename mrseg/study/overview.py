"""What was read of a study, in lines that users can check before any scan is fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from mrseg.study.facts import Fact, ScanFacts

_PEOPLE_SHOWN = 5
_COLUMNS_SHOWN = 50


def overview_of(scans: Mapping[str, ScanFacts], *, longitudinal: bool) -> list[str]:
    """Return lines that say which source gave each fact of these scans, by id, and its range.

    With `longitudinal`, the scans are in the order of their visits, and the lines show that too.
    """
    records = list(scans.values())
    people: dict[str, list[str]] = {}
    for scan_id, facts in scans.items():
        people.setdefault(facts.subject or scan_id, []).append(scan_id)
    followed = {subject: ids for subject, ids in people.items() if len(ids) > 1}
    lines = [f"Read {len(scans):,} scan(s) of {len(people):,} person(s)."]
    if followed:
        later = [scans[each] for ids in followed.values() for each in ids[1:]]
        lines += _lines("Time since the first visit", [facts.years for facts in later])
    lines += _lines("Age", [facts.age for facts in records])
    lines += _lines("Sex", [facts.sex for facts in records])
    headings = list(dict.fromkeys(heading for facts in records for heading in facts.covariates))
    more = f" and {len(headings) - _COLUMNS_SHOWN:,} more" if headings[_COLUMNS_SHOWN:] else ""
    copied = ", ".join(map(repr, headings[:_COLUMNS_SHOWN])) or "none"
    lines.append(f"  Columns copied into the tables: {copied}{more}")
    for subject in list(followed)[:_PEOPLE_SHOWN] if longitudinal else ():
        order = scans[followed[subject][-1]].order
        basis = f"by {order.source}" if order else "as listed"
        lines.append(f"  Order of visits, {basis}: {', '.join(followed[subject])}")
    return lines


def _lines(title: str, facts: Iterable[Fact | None]) -> Iterator[str]:
    """Yield a line for each source of these facts with their range, and one for the unknown."""
    by_source: dict[tuple[str, str], list] = {}
    for fact in facts:
        by_source.setdefault((fact.source, fact.unit) if fact else ("", ""), []).append(fact)
    for (source, unit), known in sorted(by_source.items(), reverse=True):
        if not source:
            yield f"  {title}: not known for {len(known):,} scan(s)"
        elif isinstance(known[0].value, str):
            counts = sorted(Counter(fact.value for fact in known).items())
            yield f"  {title}: {', '.join(f'{n} {sex}' for sex, n in counts)}, from {source}"
        else:
            values = [fact.value for fact in known]
            span = " to ".join(dict.fromkeys(f"{end:.2f}" for end in (min(values), max(values))))
            yield f"  {title}: {span} years, from {source}" + (f" ({unit})" if unit else "")
