"""From the bytes of a table to its text."""

from __future__ import annotations

import codecs
import math
import re
import unicodedata

from mrseg.io.remarks import Remarks

SAVE_AS_CSV = 'Save it as "CSV UTF-8".'

_WESTERN = "cp1252"
_ADVICE = 'Name its encoding with --encoding, or save it as "CSV UTF-8".'
_NOT_TEXT = {b"\x1f\x8b": "compressed", b"%PDF": "a PDF document", b"{\\rtf": "rich text"}


def detect_encoding(raw: bytes, remarks: Remarks) -> str:
    """Return the name of the bytes' encoding: Unicode, or else Windows-1252 with a warning."""
    from charset_normalizer import from_bytes

    for magic, what in _NOT_TEXT.items():
        if raw.startswith(magic):
            raise remarks.refusal(f"is {what}, not a text table. {SAVE_AS_CSV}")
    # Left free, the library misspells Søren and Muñoz, and takes short files for UTF-16.
    allowed = ["utf_8", "utf_16", "utf_32", _WESTERN]
    if raw.count(0) > len(raw) / 10:
        allowed += ["utf_16_le", "utf_16_be"]
    # Its threshold is meant for prose, and would reject a table of paths and numbers.
    matches = from_bytes(raw, cp_isolation=allowed, threshold=math.inf, preemptive_behaviour=False)
    if not (texts := [match for match in matches if "\0" not in str(match)]):
        raise remarks.refusal(f"is damaged, or is neither Unicode nor Windows-1252. {_ADVICE}")
    best = min(texts, key=lambda match: match.encoding == _WESTERN)
    if best.encoding == _WESTERN and (letters := re.search(r"[^\x00-\x7f]{1,8}", str(best))):
        line = len(raw[: letters.end()].splitlines())
        remarks.warn(
            "other",
            f"is not in Unicode. It was read as Windows-1252, in which line {line} has "
            f"{letters[0]!r}. If that is wrong, name its encoding with --encoding.",
        )
    return best.encoding


def decode_text(raw: bytes, remarks: Remarks, encoding: str | None = None) -> str:
    """Return the text of a file's bytes, in the given encoding or else in the detected one."""
    encoding = encoding or detect_encoding(raw, remarks)
    try:
        is_utf8 = codecs.lookup(encoding).name.startswith("utf-8")
        text = raw.decode(encoding)
    except LookupError:
        raise remarks.refusal(
            f"cannot be read as {encoding!r}, which is no known encoding. Give --encoding a name "
            "such as utf-8, cp1250 or shift-jis."
        ) from None
    except ValueError:
        text = None
    if text is None or "\0" in text or (raw.startswith(codecs.BOM_UTF8) and not is_utf8):
        raise remarks.refusal(f"is damaged, or is not in {encoding}. {_ADVICE}")
    return text.removeprefix("\ufeff")


def without_accents(text: str) -> str:
    """Return the text with the accents taken off its letters."""
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
