"""Keep people out of what mrseg prints, and out of the folder for temporary files."""

from __future__ import annotations

import os
import re
import shutil
import signal
import tempfile
import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from anyascii import anyascii

from mrseg.io.atomic import locked

_SHORT = 4  # letters; a shorter name must be a whole word, so that a Ms Sag leaves "sagittal" alone
_MOST_ACCENTS = 6  # each triples the ways in which a name may match
_LONGEST_TEXT = 256  # DICOM allows these fields 64 characters
_PREFIX = "mrseg-dicom-"


@lru_cache(maxsize=1024)  # a series' files all ask the same
def impersonal(text: str, personal: tuple[str, ...], birth_date: str) -> str:
    """Return the text less the `personal` words however spelt, and any date or long number.

    >>> impersonal("T1 Mueller jose AB1234 Schädel", ("Müller^José", "AB-12-34"), "")
    'T1 * * Schädel'
    """
    text = unicodedata.normalize("NFC", text[:_LONGEST_TEXT])
    letters = [(index, letter) for index, each in enumerate(text) for letter in _plain(each)]
    plain = "".join(letter for _, letter in letters)
    blanked = list(text)
    for secret in _secrets(personal, birth_date):
        for match in re.finditer(f"(?=({_spellings(secret)}))", plain):
            start, stop = letters[match.start()][0], letters[match.end(1) - 1][0] + 1
            is_word = not (text[start - 1 : start].isalnum() or text[stop : stop + 1].isalnum())
            if is_word or len(_plain(secret)) >= _SHORT:
                blanked[start:stop] = "*" * (stop - start)
    text = re.sub(r"\*+|\d{1,4}[-./]\d\d?[-./]\d{2,4}|\d{6,}", "*", "".join(blanked))
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _plain(text: str) -> str:
    """Return the text in lower-case ASCII letters and digits alone."""
    return re.sub("[^a-z0-9]", "", anyascii(text).lower())


def _secrets(personal: tuple[str, ...], birth_date: str) -> set[str]:
    whole = [unicodedata.normalize("NFC", each[:_LONGEST_TEXT]) for each in personal]
    parts = [part for each in whole for part in re.findall(r"[^\W_]{3,}|[^\W\d_]{2}", each)]
    parts += [name for each in whole for name in re.split("[=^]", each) if len(name) > 1]
    numbers = [re.sub(r"\D", "", each).lstrip("0") for each in whole]
    year, month, day = birth_date[:4], birth_date[4:6], birth_date[6:8]
    dates = [start + end for start in (day + month, month + day) for end in (year, year[2:])]
    long = [each for each in (*numbers, *dates, birth_date[:8]) if len(each) >= _SHORT]
    return {each for each in (*whole, *parts, *long) if _plain(each)}


def _spellings(secret: str) -> str:
    """Return a pattern for a word in plain text, where an accent may be lost or garbled."""
    plain = re.sub("([aou])e", r"\1", _plain(secret))
    pattern = re.sub("[aou]", r"\g<0>e?", plain).replace("ae?", "a[ae]?")  # ü as ue, å as aa
    kept = [_plain(part) for part in re.split(r"[^\0-\x7f]+", secret)]
    if sum(map(len, kept)) >= _SHORT and len(kept) <= _MOST_ACCENTS:
        pattern += "|" + ".{0,2}".join(filter(None, kept))
    return pattern


@contextmanager
def private_folder() -> Iterator[Path]:
    """Yield a folder for copies of DICOM. After a kill, `remove_abandoned` removes it."""
    with _unwinding_on_sigterm():
        home = Path(tempfile.mkdtemp(prefix=_PREFIX))
        try:
            with locked(home / "lock"):
                (home / "files").mkdir()  # only once the lock is held, so no other run is misled
                try:
                    yield home / "files"
                finally:
                    shutil.rmtree(home / "files", ignore_errors=True)
        finally:
            shutil.rmtree(home, ignore_errors=True)


def remove_abandoned() -> None:
    """Remove the private folders of this user's runs that were killed."""
    with suppress(OSError):
        for home in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
            with suppress(OSError):  # a living run's lock times out
                is_own = not hasattr(os, "getuid") or home.lstat().st_uid == os.getuid()
                if is_own and not home.is_symlink() and (home / "files").exists():
                    from filelock import FileLock

                    with FileLock(home / "lock", timeout=0, fallback_to_soft=False):
                        shutil.rmtree(home / "files")
                    shutil.rmtree(home)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Let SIGTERM run the block's clean-up first, unless the program has its own handler."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    received = []

    def unwind(number: int, _frame: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            signal.raise_signal(signal.SIGTERM)
