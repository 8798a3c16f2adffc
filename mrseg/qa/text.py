"""Users' names and numbers, made fit to show."""

from __future__ import annotations


def printable(text: str) -> str:
    """Without control characters, or the stray bytes of a file name that is not UTF-8."""
    return "".join(char if char.isprintable() else " " if char.isspace() else "�" for char in text)


def shorten(text: str, length: int) -> str:
    """Cut in the middle, because names differ at their ends.

    >>> shorten("sub-0001_ses-02", 9)
    'sub-…s-02'
    """
    if len(text) <= length:
        return text
    head = (length - 1) // 2
    return f"{text[:head]}…{text[head + 1 - length :]}"


def amount(value: float) -> str:
    """A volume with the digits that matter, for a mouse as for a human.

    >>> amount(1234.56), amount(0.012345), amount(0)
    ('1,234.6', '0.0123', '0.0')
    """
    return f"{value:,.1f}" if abs(value) >= 10 or value == 0 else f"{value:.3g}"


def number(value: float) -> str:
    """A quality measure.

    >>> number(0.4567), number(23.456), number(0.0123)
    ('0.46', '23.5', '0.012')
    """
    return f"{value:.{1 if value >= 10 else 2 if value >= 0.1 else 3}f}"
