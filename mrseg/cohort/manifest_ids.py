"""Which columns of a manifest name its scans."""

from __future__ import annotations

import re
import unicodedata

from mrseg.errors import InputError
from mrseg.io.tables.read import Table

ID_COLUMNS = {
    "id": (
        *("scan id", "participant id", "subject id", "participant", "subject", "case"),
        *("patient id", "ptid", "sub", "sub id", "subj", "subj id", "case id", "pat id", "pid"),
        *("src subject id", "rid", "eid", "pseudonym"),
    ),
    "person": ("patient", "name"),  # may be a real name, so it comes last
    "session": (
        *("session id", "ses", "ses id", "visit", "visit id", "visit code", "viscode"),
        *("time point", "wave", "event name"),
    ),
    "run": ("run id",),
}
_OTHER_ID = re.compile(r"(?i:.*[\W_\d](id|code|no|nr|number)|code)\W*|.*(ID|[a-z]Id)")


def ids_of(table: Table, path: str) -> list[str]:
    """Each row's id; all "" if no column gives any. Session and run are added if ids repeat."""
    ids = _best_column(table)
    if ids is None:
        return [""] * len(table)
    if "" in ids:
        raise InputError(f"{path} has no id on line {table[ids.index('')].line}. Add one.")
    for column in "session", "run":
        if len(set(ids)) < len(ids):
            pairs = zip(ids, (row[column] for row in table), strict=True)
            ids = ["_".join(filter(None, pair)) for pair in pairs]
    return [unicodedata.normalize("NFC", each) for each in ids]


def _best_column(table: Table) -> list[str] | None:
    if "id" in table.columns:
        return [row["id"] for row in table]
    if "person" not in table.columns:
        return None
    names = [row["person"] for row in table]
    for other in table[0].others:
        codes = [row.others[other] for row in table]
        # One for each person, which a site's or a scanner's id is not.
        if _OTHER_ID.fullmatch(table.headings[other]) and len(set(codes)) >= len(set(names)):
            return codes
    return names
