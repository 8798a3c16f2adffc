"""Users' names and numbers, made fit to show."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

# A folder's name may hold spaces, so a path ends only at a file's extension or the next path.
_FILE_END = r"""\.(?:nii|gz|mgz|mnc|hdr|img|nrrd|zip|dcm|[ct]sv|xlsx|json)[.,:;)'"]*\s"""
_NAME = rf"(?:(?!{_FILE_END})[^/\\\n])+"
_FOLDERS = re.compile(rf"""(?<![^\s'"(=])(?:[A-Za-z]:)?[/\\]+(?:{_NAME}(?<![\s'"(])[/\\]+)+""")


def without_folders(text: str) -> str:
    """Return the text with each absolute path cut to its last name, as folders often name people.

    >>> without_folders("/data/Dr. Ann Lee/a.nii and/or '/x/b.nii' is 1/2 empty.")
    "a.nii and/or 'b.nii' is 1/2 empty."
    """
    return _FOLDERS.sub("", text)


def printable(text: str) -> str:
    """Return the text without control characters, or the stray bytes of a name not in UTF-8."""
    return "".join(char if char.isprintable() else " " if char.isspace() else "�" for char in text)


def shorten(text: str, length: int) -> str:
    """Return the text cut to a length, in the middle, because names differ at their ends.

    >>> shorten("sub-0001_ses-02", 9)
    'sub-…s-02'
    """
    if len(text) <= length:
        return text
    head = (length - 1) // 2
    return f"{text[:head]}…{text[head + 1 - length :]}"


def amount(value: float) -> str:
    """Return a volume or thickness to three digits, since a rescan already moves the third.

    >>> amount(1234.56), amount(4.1), amount(99.96), amount(0.012345), amount(0)
    ('1,235', '4.10', '100', '0.0123', '0')
    """
    return f"{value:,.0f}" if abs(value) >= 99.95 or value == 0 else f"{value:#.3g}"


def number(value: float) -> str:
    """Return a quality measure as text, to two or three digits.

    >>> number(0.4567), number(23.456), number(0.0123)
    ('0.46', '23.5', '0.012')
    """
    return f"{value:.{1 if value >= 10 else 2 if value >= 0.1 else 3}f}"


def listed(names: Sequence[str], most: int = 5) -> str:
    """Return the first few names, and how many more there are.

    >>> listed("abcd", 2)
    'a, b and 2 more'
    """
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def minorities(protocols: Mapping[str, Mapping[str, str]]) -> str:
    """Return in words how the protocols of scans, by id, differ, and name the scans that are odd.

    >>> minorities({"a": {"coil": "H12"}, "b": {"coil": "H32"}, "c": {"coil": "H12"}})
    'coil H12 (2), H32 (1). Odd scans: b (H32)'
    """
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for protocol in protocols.values():
        for name, value in protocol.items():
            counts[name][value] += 1
    mixed = {name: seen.most_common() for name, seen in counts.items() if len(seen) > 1}
    odd = []
    for scan_id, protocol in protocols.items():
        own = [
            fact for name, fact in protocol.items() if name in mixed and fact != mixed[name][0][0]
        ]
        odd += [f"{scan_id} ({', '.join(own)})"] if own else []
    facts = "; ".join(
        f"{name} {listed([f'{fact} ({count})' for fact, count in seen], 3)}"
        for name, seen in mixed.items()
    )
    return facts and f"{facts}. Odd scans: {listed(odd, 10)}"
