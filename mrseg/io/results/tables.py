"""The tables of a result, as the bytes of their files."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from mrseg.record import Lesion, Structure, TissueClass

CLASS_HEADING = "index\tname\tcolor\tvolume_ml\tvoxels"
STRUCTURE_HEADING = "index\tname\tcolor\tvolume_ml\n"
LESION_HEADING = "index\tvolume_ml\tx\ty\tz\tlocation\n"
_BIDS_LABELS = {"GM": 1, "WM": 2, "CSF": 3, "BONE": 4, "LESION": 7}  # its standard numbers


def class_table(classes: Sequence[TissueClass]) -> bytes:
    """The look-up table of the labels. Channels after the first have mean_2, sd_2 and so on."""
    endings = ["", *(f"_{channel + 1}" for channel in range(1, len(classes[0].mean)))]
    moments = "".join(f"\tmean{ending}\tsd{ending}" for ending in endings)
    rows = (
        [
            *(entry.index, entry.name, entry.color, entry.volume_ml, entry.voxels),
            *(x for pair in zip(entry.mean, entry.sd, strict=True) for x in pair),
            *(entry.name, _BIDS_LABELS.get(entry.name.upper(), "n/a")),
        ]
        for entry in classes
    )
    return _table(f"{CLASS_HEADING}{moments}\tabbreviation\tmapping\n", rows)


def structure_table(structures: Sequence[Structure]) -> bytes:
    rows = ([each.index, each.name, each.color, each.volume_ml] for each in structures)
    return _table(STRUCTURE_HEADING, rows)


def lesion_table(lesions: Sequence[Lesion]) -> bytes:
    rows = (
        [each.index, each.volume_ml, *(round(mm, 2) for mm in each.centre), each.location]
        for each in lesions
    )
    return _table(LESION_HEADING, rows)


def _table(heading: str, rows: Iterable[Sequence[object]]) -> bytes:
    return (heading + "".join("\t".join(map(_cell, row)) + "\n" for row in rows)).encode()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.8g}" if math.isfinite(value) else "n/a"
    return str(value)
