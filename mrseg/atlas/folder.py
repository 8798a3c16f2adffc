"""An atlas's folder: manifest.json, and a file for each map, in 8 bits on a grid of its own."""

from __future__ import annotations

import hashlib
import io
import json
import zlib
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from mrseg.atlas.model import ZONES, Atlas, AverageSurface, HeadClass, Part, Tissue
from mrseg.image.lattice import Field

MANIFEST = "manifest.json"
SHIPPED_FOLDER = Path(__file__).parents[1] / "data" / "atlas"


def load_atlas(folder: Path) -> Atlas:
    """Layers are found by their names in the manifest, whatever their order in the files."""
    content = (folder / MANIFEST).read_bytes()
    manifest = json.loads(content)
    tissues = tuple(Tissue(**entry) for entry in manifest["tissues"])
    files = {entry["code"]: entry["map"] for entry in manifest["structures"]}

    def read(name: str, layers: Sequence[str] = ()) -> Field:
        entry = manifest["maps"][name]
        if "mirror_of" in entry:
            return mirrored(read(entry["mirror_of"]))
        field = _read_map(folder / f"{name}.map")
        order = [entry["layers"].index(layer) for layer in layers]
        return field if order == list(range(len(order))) else field.like(field.data[order])

    return Atlas(
        name=manifest["name"],
        checksum=hashlib.sha256(content).hexdigest(),
        tissues=tissues,
        mixtures=tuple((first, second) for first, second in manifest["mixtures"]),
        parts=tuple(
            Part(**{key: value for key, value in entry.items() if key != "map"})
            for entry in manifest["structures"]
        ),
        log_priors=cache(partial(read, "log_priors", [*(t.name for t in tissues), *ZONES])),
        head=cache(partial(read, "head", [kind.name for kind in HeadClass])),
        depth=cache(partial(read, "depth")),
        template=partial(read, "template"),
        part=lambda code: read(files[code]),
        surface=lambda side: _read_surface(folder / f"surface-{side}.npz"),
        map=read,
    )


def mirrored(field: Field) -> Field:
    """Left for right."""
    affine = field.affine.copy()
    affine[0, 3] = -(affine[0, 3] + affine[0, 2] * (field.shape[2] - 1))
    return Field(np.ascontiguousarray(field.data[..., ::-1]), affine)


def write_map(folder: Path, name: str, field: Field, *, steps: int = 255, **entry: Any) -> None:
    """Cuts its range into so many `steps`, and lists it in the manifest with the `entry`."""
    low, step = float(field.data.min()), float(np.ptp(field.data)) / steps or 1.0
    codes = np.ascontiguousarray(np.rint((field.data - low) / step), np.uint8)
    content = io.BytesIO()
    for array in field.affine, np.array([low, step]), codes:
        np.save(content, array)
    (folder / f"{name}.map").write_bytes(zlib.compress(content.getvalue(), 9))
    checksum = hashlib.sha256(content.getvalue()).hexdigest()
    update_manifest(folder, maps={name: {**entry, "sha256": checksum}})


def write_surface(folder: Path, side: str, surface: AverageSurface) -> None:
    """Write one hemisphere's average surface, and list it in the manifest."""
    np.savez_compressed(folder / f"surface-{side}.npz", **surface._asdict())
    checksum = hashlib.sha256(b"".join(array.tobytes() for array in surface)).hexdigest()
    update_manifest(folder, maps={}, **{f"surface-{side}": {"sha256": checksum}})


def update_manifest(folder: Path, *, maps: Mapping[str, Any], **entries: Any) -> None:
    path = folder / MANIFEST
    manifest = (json.loads(path.read_bytes()) if path.exists() else {}) | entries
    manifest["maps"] = manifest.pop("maps", {}) | dict(maps)
    path.write_text(json.dumps(manifest, indent=1) + "\n")


def _read_surface(path: Path) -> AverageSurface:
    with np.load(path) as arrays:
        return AverageSurface(**arrays)


def _read_map(path: Path) -> Field:
    content = io.BytesIO(isal_zlib.decompress(path.read_bytes()))
    affine, (low, step), codes = (np.load(content) for _ in range(3))
    data = codes * np.float32(step)
    if low:
        data += np.float32(low)
    return Field(data, affine)
