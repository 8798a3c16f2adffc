"""The norms as JSON. It holds coefficients, counts and ranges, and no one's id or values."""

from __future__ import annotations

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mrseg._version import __version__
from mrseg.errors import InputError
from mrseg.io.files import LARGEST_JSON, read_whole
from mrseg.io.remarks import Remarks
from mrseg.measures.rows import Measure
from mrseg.norms.model import Key, Norm, Norms
from mrseg.norms.people import Subject
from mrseg.norms.regression import NormativeCurve

FORMAT_VERSION = 1
BEGINNING = b'{\n "mrseg_norms"'


def norms_bytes(norms: Norms, **leading: object) -> bytes:
    document = {
        **leading,
        "mrseg_norms": FORMAT_VERSION,
        "mrseg_version": __version__,
        "controls": norms.controls,
        "ages": norms.ages,
        "sexes": norms.sexes,
        "protocol": norms.protocol,
        "protocol_counts": norms.protocol_counts,
        "models": [
            {"region": region, "side": side, "measure": measure, **asdict(norm)}
            for (region, side, measure), models in norms.models.items()
            for norm in models
        ],
    }
    return (json.dumps(document, indent=1, default=np.ndarray.tolist) + "\n").encode()


def read_norms(file: str | os.PathLike[str]) -> Norms:
    """Read the norms that `mrseg norms` wrote, or raise an InputError that names the file."""
    path, remedy = Path(file).expanduser(), "Give a file that `mrseg norms` wrote."
    raw = read_whole(str(path), Remarks.on_file(str(path)), LARGEST_JSON)
    try:
        document = json.loads(raw)
        version = int(document["mrseg_norms"])
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"{path} holds no norms of mrseg, or is cut short. {remedy}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} is from a newer mrseg than this ({__version__}). Upgrade mrseg.")
    try:
        return norms_from(document)
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged ({error}). Make it again: mrseg norms.") from error


def norms_from(document: dict[str, Any]) -> Norms:
    """Return the norms that the parsed JSON of `norms_bytes` describes."""
    models: dict[Key, list[Norm]] = {}
    for entry in document["models"]:
        key = str(entry["region"]), str(entry["side"]), str(entry["measure"])
        models.setdefault(key, []).append(_norm(entry))
    youngest, oldest = map(int, document["ages"])
    return Norms(
        controls=int(document["controls"]),
        ages=(youngest, oldest),
        sexes={sex: int(count) for sex, count in document["sexes"].items()},
        protocol={name: [*map(str, seen)] for name, seen in document["protocol"].items()},
        models=models,
        protocol_counts={
            name: {value: int(counts[value]) for value in document["protocol"][name]}
            for name, counts in document.get("protocol_counts", {}).items()
        },
    )


def _norm(entry: dict[str, Any]) -> Norm:
    fit, size = entry["regression"], entry["log_icv"]
    youngest, oldest = map(int, entry["ages"])
    norm = Norm(
        controls=int(entry["controls"]),
        ages=(youngest, oldest),
        sexes=tuple(entry["sexes"]),
        mean_age=float(entry["mean_age"]),
        knots=tuple(map(float, entry["knots"])),
        log_icv=None if size is None else (float(size[0]), float(size[1])),
        shift=None if entry["shift"] is None else float(entry["shift"]),
        regression=NormativeCurve(
            np.array(fit["coefficients"], float),
            np.array(fit["covariance"], float),
            float(fit["spread"]),
            float(fit["widening"]),
            float(fit["widening_variance"]),
            int(fit["dof"]),
        ),
    )
    # One trial shows whether its parts fit together.
    icv = Measure("icv", "", "volume", 1500, "mL", "")
    someone = Subject(id="", age=youngest, sex=norm.sexes[0], measures=(icv,))
    with np.errstate(all="ignore"):
        if min(fit["dof"], fit["spread"]) <= 0 or not 0 <= norm.centile(someone, 1) <= 100:
            raise ValueError(f"the model of {entry['region']} gives no centiles")
    return norm
