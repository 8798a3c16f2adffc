"""The JSON sidecar: all of a result but its images. Stored ones must open in every release."""

from __future__ import annotations

import importlib.metadata
import json
import math
import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from mrseg._version import __version__
from mrseg.errors import InputError
from mrseg.io.files import LARGEST_JSON, read_whole, tree
from mrseg.io.remarks import Remarks
from mrseg.io.results import release1
from mrseg.io.results.names import SIDECAR_ENDING
from mrseg.io.results.outputs import OUTPUTS, output_of
from mrseg.io.results.packed_mask import pack
from mrseg.record import Acquisition, Findings, Histogram, Record, Source, Stage
from mrseg.settings import Settings
from mrseg.warning_codes import CodedWarning

FORMAT_VERSION = 1

_LIBRARIES = "numpy", "scipy", "scikit-image", "onnxruntime", "numba", "nibabel", "dcm2niix"
_KEYS = {"structure_table": "structures", "parcel_table": "parcels"}  # where not the field's name


class ForeignSidecarError(InputError):
    """This error says that another program wrote a *_dseg.json."""


@dataclass(frozen=True)
class Sidecar:
    """A sidecar holds what is known of a stored result without opening an image."""

    path: Path
    files: Mapping[str, Path]  # by role, as `save` returned them
    content: Mapping[str, Any]  # the fields of its Record that are not images
    mrseg_version: str
    packed_intracranial: Mapping[str, Any] | None = None
    seals: Mapping[str, str] = field(default_factory=dict)  # of the editable files, by role
    metadata: Mapping[str, object] = field(default_factory=dict)  # BIDS's keys

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.content["sources"]

    @property
    def settings(self) -> Settings:
        return self.content["settings"]

    def missing_files(self) -> list[str]:
        """Return the names of its images that have since been removed."""
        return [
            path.name
            for role, path in self.files.items()
            if (output := output_of(role))
            and (output.is_image or output.per_hemisphere)
            and not path.exists()
        ]


def sidecar_bytes(
    record: Record, names: Mapping[str, str], metadata: Mapping[str, object]
) -> bytes:
    """Return a result's sidecar, given its files' names by role and any further keys."""
    document = {
        "format_version": FORMAT_VERSION,
        "mrseg_version": __version__,
        "model_version": record.model_version,
        "software": _software(),
        "stem": record.stem,
        **metadata,
        "volumes_ml": record.volumes,
        "excluded_ml": record.excluded_ml,
        "icv_ml": record.icv_ml,
        "intracranial_csf_ml": record.intracranial_csf_ml,
        "warnings": record.warnings,
        "warning_codes": record.warning_codes,
        "notes": record.notes,
        "edits": record.edits,
        "quality": record.quality,
        "inputs": record.sources,
        "protocol": _stored(record.acquisition),  # pybids takes "acquisition" for a name's acq-
        "settings": record.settings.as_dict(),
        "contrasts": record.contrasts,
        "masking": record.masking,
        "atlas_used": record.atlas_used,
        "atlas": record.atlas,
        "shapes": record.shapes,
        "files": names,
        "classes": record.classes,
        "structures": record.structure_table,
        "parcels": record.parcel_table,
        "lesions": record.lesions,
        "regions": record.regions,
        "visit": record.visit,
        "lesion_changes": record.lesion_changes,
        "rejected_changes": record.rejected_changes,
        "parameters": record.parameters,
        "converged": record.converged,
        "trace": record.trace,
        "stages": {name: stage._asdict() for name, stage in record.stages.items()},
        "histogram": record.histogram,
        "intracranial": None if record.intracranial is None else pack(record.intracranial),
    }
    return (json.dumps(_strict(document), indent=1, allow_nan=False) + "\n").encode()


def read_sidecar(path: Path) -> Sidecar:
    """Read a result's sidecar. Raise InputError if it is damaged, too new or not mrseg's."""
    raw = read_whole(str(path), Remarks.on_file(str(path)), LARGEST_JSON)
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise _damaged(path, "it is not JSON") from error
    if not isinstance(document, dict) or not {"format_version", "mrseg_version"} & set(document):
        raise ForeignSidecarError(f"{path} was not written by mrseg. Give one of its results.")
    version = document.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise _damaged(path, f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer mrseg; this one ({__version__}) "
            f"reads up to version {FORMAT_VERSION}. Upgrade mrseg."
        )
    try:
        return Sidecar(
            path,
            _files(document, path),
            _content(document),
            str(document["mrseg_version"]),
            document.get("intracranial"),
            dict(document.get("seals", {})),
            {key: value for key, value in document.items() if key[:1].isupper()},
        )
    except KeyError as error:
        raise _damaged(path, f"it lacks {error}") from error
    except (AttributeError, TypeError, ValueError) as error:
        raise _damaged(path, str(error).rstrip(".")) from error


def find_sidecars(
    folder: Path, unreadable: list[tuple[Path, str]] | None = None, *, also: tuple[str, ...] = ()
) -> list[Path]:
    """Return every *_dseg.json in a folder and below it, in order, but not in hidden folders.

    Links are followed. What cannot be looked into is appended to `unreadable`, with the reason.
    Files with one of the endings in `also` are returned too.
    """
    found = []
    for parent, folders, names in tree(folder, unreadable):
        folders[:] = filter(may_hold_results, folders)
        found += [
            Path(parent, name)
            for name in names
            if name.endswith((SIDECAR_ENDING, *also)) and not name.startswith("._")  # macOS's twins
        ]
    return sorted(found)


def may_hold_results(folder_name: str) -> bool:
    """Return false for a hidden folder, and for BIDS's link to the data set that results are of."""
    return not folder_name.startswith(".") and folder_name != "sourcedata"


def _files(document: dict[str, Any], path: Path) -> dict[str, Path]:
    names = document["files"]
    classes = [entry["name"] for entry in document["classes"]]
    needed = [role for each in OUTPUTS if each.essential for role in each.names("", classes)]
    files = {role: path.with_name(names[role]) for role in (*needed, *names)}
    if names["sidecar"].casefold() != path.name.casefold() and path.name.isascii():
        raise ValueError(f"it was renamed from {names['sidecar']}")
    return files


def _content(document: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a Record that are not images, with defaults for what old files lack."""
    stored = document | {name: document.get(key, ()) for name, key in _KEYS.items()}
    if (visit := document.get("visit")) and "protocol_changed" in document.get("warning_codes", ()):
        stored["visit"] = {"protocol_since": visit["number"]} | visit  # release 3 only warned
    findings = _reader(Findings)(stored)
    sources = tuple(map(_reader(Source), document["inputs"]))
    if not findings.classes or not sources:
        raise ValueError("it lists no classes or no inputs")
    histogram = _known(document["histogram"], Histogram)
    return {
        "stem": str(document["stem"]),
        **vars(findings),
        "model_version": int(document.get("model_version", release1.MODEL_VERSION)),
        "contrasts": tuple(document["contrasts"]),
        "masking": document["masking"],
        "atlas_used": bool(document["atlas_used"]),
        "atlas": dict(document.get("atlas", {})),
        "shapes": dict(document.get("shapes", {})),
        "stages": {
            name: Stage(_array(stage["trace"]), bool(stage["converged"]))
            for name, stage in document.get("stages", {}).items()
        },
        "parameters": document["parameters"],
        "trace": _array(document["trace"]),
        "converged": bool(document["converged"]),
        "histogram": Histogram(**{key: _array(row) for key, row in histogram.items()}),
        "quality": dict(document["quality"]),
        "warnings": _warnings(document),
        "notes": tuple(map(str, document["notes"])),
        "edits": {role: str(text) for role, text in document.get("edits", {}).items()},
        "settings": Settings(**release1.as_behaved(_known(document["settings"], Settings))),
        "sources": sources,
        "acquisition": _reader(Acquisition)(document.get("protocol", {})),
    }


@cache
def _software() -> dict[str, str | None]:
    """Return the versions of Python and of the libraries that the numbers depend on."""
    versions: dict[str, str | None] = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:  # it may go by another name, as in conda
            versions[name] = None
    return versions


def _stored(acquisition: Acquisition) -> dict[str, Any]:
    """Return an acquisition's fields but its identifiers, whose digests could be guessed."""
    return {name: value for name, value in vars(acquisition).items() if name != "identifiers"}


def _warnings(document: dict[str, Any]) -> tuple[CodedWarning, ...]:
    texts = [str(text) for text in document["warnings"]]
    codes: list[Any] = [str(code) for code in document.get("warning_codes", ())]
    if len(codes) != len(texts):
        codes = [release1.code_of_warning(text) for text in texts]
    return tuple(map(CodedWarning, codes, texts))


@cache
def _reader(kind: Any) -> Callable[[Any], Any]:
    """Return the function that makes a value of an annotated type from its JSON."""
    origin, parts = get_origin(kind), get_args(kind)
    if is_dataclass(kind):
        readers = {name: _reader(hint) for name, hint in get_type_hints(kind).items()}
        make: Any = kind
        return lambda entry: make(
            **{k: read(entry[k]) for k, read in readers.items() if k in entry}
        )
    if len(parts) == 2 and parts[1] is type(None):
        return lambda value: None if value is None else _reader(parts[0])(value)
    if origin is tuple and parts[-1] is ...:
        return lambda values: tuple(map(_reader(parts[0]), values))
    if origin is tuple:
        return lambda values: tuple(_reader(p)(v) for p, v in zip(parts, values, strict=True))
    if origin is Mapping:
        return lambda entry: {key: _reader(parts[1])(value) for key, value in entry.items()}
    if kind is float:
        return lambda value: math.nan if value is None else float(value)
    return int if kind is int else lambda value: value


def _array(values: list[Any]) -> Any:
    array = np.array(values)
    return array if array.dtype.kind == "i" else array.astype(float)  # null becomes NaN


def _known(entry: dict[str, Any], kind: Any) -> dict[str, Any]:
    """Return the keys that are a class's fields. A later release may have added others."""
    return {each.name: entry[each.name] for each in fields(kind) if each.name in entry}


def _strict(value: Any) -> Any:
    """Return plain Python values, with None where JSON has no such number."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged: {cause}. Restore it, or segment the scan again with --overwrite."
    )
