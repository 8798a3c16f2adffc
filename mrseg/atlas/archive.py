"""The atlas's file: a zip of maps in 8 bits, each on its own grid, so that one is read alone."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from isal import isal_zlib

from mrseg.image.lattice import Field

ARCHIVE = Path(__file__).parents[1] / "data" / "atlas.zip"


def read_map(name: str) -> Field:
    with zipfile.ZipFile(ARCHIVE) as archive:
        content = io.BytesIO(isal_zlib.decompress(archive.read(name)))
    affine, (low, step), codes = (np.load(content) for _ in range(3))
    data = codes * np.float32(step)
    if low:
        data += np.float32(low)
    return Field(data, affine)


def write_maps(maps: Mapping[str, tuple[Field, int]], path: Path = ARCHIVE) -> None:
    """Each map comes with the number of steps that its range is cut into, 255 at most."""
    import zlib

    with zipfile.ZipFile(path, "w") as archive:
        for name, (field, steps) in maps.items():
            low, step = float(field.data.min()), float(np.ptp(field.data)) / steps
            codes = np.ascontiguousarray(np.rint((field.data - low) / step), np.uint8)
            content = io.BytesIO()
            for array in field.affine, np.array([low, step]), codes:
                np.save(content, array)
            archive.writestr(zipfile.ZipInfo(name), zlib.compress(content.getvalue(), 9))
