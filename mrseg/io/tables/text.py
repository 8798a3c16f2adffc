"""From the bytes of a table to its text, in the encodings that spreadsheets save."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Iterator

from mrseg.io.remarks import Remarks

SAVE_AS_CSV = 'Save it as "CSV UTF-8".'
WESTERN = "cp1252"

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Not left to charset-normalizer: from the few accents in a table of names, it guesses a code page
# that misspells even Søren and Muñoz.
_CODE_PAGES = (
    *(WESTERN, "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("cp1257", "cp932", "gbk", "cp949", "cp950"),
)
_NOT_TEXT = (
    (b"\x1f\x8b", "compressed"),
    (b"%PDF", "a PDF document"),
    (b"{\\rtf", "a rich text document"),
)


def decode_unicode(raw: bytes, remarks: Remarks) -> str | None:
    """The text, if the bytes show their encoding. None means some legacy code page."""
    for magic, what in _NOT_TEXT:
        if raw.startswith(magic):
            raise remarks.refusal(f"is {what}, not a text table. {SAVE_AS_CSV}")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 10:  # a stray NUL is damage
        even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None and 0 not in raw:
            return None
        raise remarks.refusal(f"is damaged, or is not a text table. {SAVE_AS_CSV}") from error
    if "\0" in text:
        raise remarks.refusal(f"is damaged, or is not a text table. {SAVE_AS_CSV}")
    return text


def legacy_readings(raw: bytes) -> Iterator[tuple[str, str]]:
    """Each code page that can decode the bytes, the likeliest first, with its text."""
    for code_page in _CODE_PAGES:
        try:
            yield code_page, raw.decode(code_page)
        except UnicodeDecodeError:
            continue


def looks_western(cell: str) -> bool:
    """False for what other alphabets, or UTF-8, turn into when read as Windows-1252.

    >>> [looks_western(name.encode(page).decode(WESTERN))
    ...  for name, page in [("Müller", WESTERN), ("Иванов", "cp1251"), ("Müller", "utf-8")]]
    [True, False, False]
    """
    if re.search(r"[^\x00-\x7f]{4}|[ÂÃ][^\x00-\x7f]|[a-z][À-ÞŠŒŽ]|[A-Z][À-ÞŠŒŽ][a-z]|Ÿ", cell):
        return False
    in_words = re.findall(r"(?<=[^\W\d_])[^\x00-\x7f’´·–—\xa0](?=[^\W\d_])", cell)
    return all(unicodedata.category(character) in ("Ll", "Lu") for character in in_words)
