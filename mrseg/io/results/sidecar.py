"""The JSON sidecar: all of a result but its images. Stored ones must open in every release."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from mrseg._version import __version__
from mrseg.errors import InputError
from mrseg.io.files import LARGEST_JSON, read_whole, tree
from mrseg.io.remarks import Remarks
from mrseg.io.results import release1
from mrseg.io.results.names import SIDECAR_ENDING
from mrseg.io.results.outputs import OUTPUTS, output_of
from mrseg.io.results.packed_mask import pack
from mrseg.record import (
    Acquisition,
    Change,
    Findings,
    Histogram,
    Lesion,
    LesionChange,
    Parcel,
    Record,
    RegionVolumes,
    Source,
    Stage,
    Structure,
    TissueClass,
    Visit,
)
from mrseg.settings import Settings
from mrseg.warning_codes import CodedWarning

__all__ = ["FORMAT_VERSION", "Sidecar", "find_sidecars", "read_sidecar"]

FORMAT_VERSION = 1


class ForeignSidecarError(InputError):
    """A *_dseg.json that another program wrote."""


@dataclass(frozen=True)
class Sidecar:
    """A stored result, as far as it is known without opening an image."""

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

    @property
    def findings(self) -> Findings:
        return Findings(**_known(dict(self.content), Findings))

    def missing_files(self) -> list[str]:
        """The names of its images that have since been removed."""
        return [
            path.name
            for role, path in self.files.items()
            if (output := output_of(role)) and output.is_image and not path.exists()
        ]


def sidecar_bytes(
    record: Record, names: Mapping[str, str], metadata: Mapping[str, object]
) -> bytes:

    document = {
        "format_version": FORMAT_VERSION,
        "mrseg_version": __version__,
        "model_version": record.model_version,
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
        "inputs": [asdict(source) for source in record.sources],
        "protocol": asdict(record.acquisition),  # pybids takes "acquisition" for a name's acq-
        "settings": record.settings.as_dict(),
        "contrasts": record.contrasts,
        "masking": record.masking,
        "atlas_used": record.atlas_used,
        "atlas": record.atlas,
        "files": names,
        "classes": [asdict(entry) for entry in record.classes],
        "structures": [asdict(entry) for entry in record.structure_table],
        "parcels": [asdict(entry) for entry in record.parcel_table],
        "lesions": None if record.lesions is None else [asdict(each) for each in record.lesions],
        "regions": [asdict(entry) for entry in record.regions],
        "visit": record.visit and asdict(record.visit),
        "lesion_changes": record.lesion_changes and list(map(asdict, record.lesion_changes)),
        "parameters": record.parameters,
        "converged": record.converged,
        "trace": record.trace,
        "stages": {name: stage._asdict() for name, stage in record.stages.items()},
        "histogram": vars(record.histogram),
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


def find_sidecars(folder: Path, unreadable: list[tuple[Path, str]] | None = None) -> list[Path]:
    """Return every *_dseg.json in a folder and below it, in order, but not in hidden folders.

    Links are followed. What cannot be looked into is appended to `unreadable`, with the reason.
    """
    found = []
    for parent, folders, names in tree(folder, unreadable):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [
            Path(parent, name)
            for name in names
            if name.endswith(SIDECAR_ENDING) and not name.startswith("._")  # macOS's twins
        ]
    return sorted(found)


def _files(document: dict[str, Any], path: Path) -> dict[str, Path]:
    names = document["files"]
    classes = [entry["name"] for entry in document["classes"]]
    needed = [role for each in OUTPUTS if each.essential for role in each.names("", classes)]
    files = {role: path.with_name(names[role]) for role in (*needed, *names)}
    if names["sidecar"].casefold() != path.name.casefold() and path.name.isascii():
        raise ValueError(f"it was renamed from {names['sidecar']}")
    return files


def _content(document: dict[str, Any]) -> dict[str, Any]:
    classes = tuple(_tissue_class(entry) for entry in document["classes"])
    sources = tuple(Source(**_known(entry, Source)) for entry in document["inputs"])
    if not classes or not sources:
        raise ValueError("it lists no classes or no inputs")
    histogram = _known(document["histogram"], Histogram)
    lesions = document.get("lesions")
    visit, changed = document.get("visit"), document.get("lesion_changes")
    return {
        "stem": str(document["stem"]),
        "classes": classes,
        "structure_table": tuple(map(_structure, document.get("structures", ()))),
        "parcel_table": tuple(map(_parcel, document.get("parcels", ()))),
        "lesions": None if lesions is None else tuple(map(_lesion, lesions)),
        "regions": tuple(map(_region, document.get("regions", ()))),
        "visit": None if visit is None else _visit(visit),
        "lesion_changes": None if changed is None else tuple(map(_lesion_change, changed)),
        "excluded_ml": _number(document["excluded_ml"]),
        "icv_ml": _number(document.get("icv_ml")),
        "intracranial_csf_ml": _number(document.get("intracranial_csf_ml")),
        "model_version": int(document.get("model_version", release1.MODEL_VERSION)),
        "contrasts": tuple(document["contrasts"]),
        "masking": document["masking"],
        "atlas_used": bool(document["atlas_used"]),
        "atlas": dict(document.get("atlas", {})),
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
        "acquisition": _acquisition(document.get("protocol", {})),
    }


def _warnings(document: dict[str, Any]) -> tuple[CodedWarning, ...]:
    texts = [str(text) for text in document["warnings"]]
    codes: list[Any] = [str(code) for code in document.get("warning_codes", ())]
    if len(codes) != len(texts):
        codes = [release1.code_of_warning(text) for text in texts]
    return tuple(map(CodedWarning, codes, texts))


def _acquisition(entry: dict[str, Any]) -> Acquisition:
    sizes = tuple(map(float, entry.get("voxel_mm") or ()))
    return Acquisition(**_known(entry | {"voxel_mm": sizes or None}, Acquisition))


def _tissue_class(entry: dict[str, Any]) -> TissueClass:
    numbers: dict[str, Any] = {
        key: tuple(math.nan if x is None else float(x) for x in entry[key])
        for key in ("mean", "sd")
    }
    numbers["volume_ml"] = float(entry["volume_ml"])
    return TissueClass(**_known(entry, TissueClass) | numbers)


def _structure(entry: dict[str, Any]) -> Structure:
    return Structure(**_measured(entry, Structure))


def _parcel(entry: dict[str, Any]) -> Parcel:
    numbers = {"thickness_mm": _number(entry["thickness_mm"]), "area_mm2": float(entry["area_mm2"])}
    return Parcel(**_measured(entry | numbers, Parcel))


def _lesion(entry: dict[str, Any]) -> Lesion:
    x, y, z = map(float, entry["centre"])
    return Lesion(**_measured(entry | {"centre": (x, y, z)}, Lesion))


def _lesion_change(entry: dict[str, Any]) -> LesionChange:
    return LesionChange(kind=entry["kind"], **vars(_lesion(entry)))


def _visit(entry: dict[str, Any]) -> Visit:
    rows: dict[str, Any] = {
        key: tuple(Change(**_known(row, Change)) for row in entry[key])
        for key in ("since_previous", "since_first")
    }
    rows["fitted_with"] = tuple(entry["fitted_with"])
    return Visit(**_known(entry, Visit) | rows)


def _region(entry: dict[str, Any]) -> RegionVolumes:
    volumes = {name: float(ml) for name, ml in entry["volumes"].items()}
    return RegionVolumes(index=int(entry["index"]), name=str(entry["name"]), volumes=volumes)


def _measured(entry: dict[str, Any], kind: Any) -> dict[str, Any]:
    return _known(entry | {"volume_ml": float(entry["volume_ml"])}, kind)


def _number(value: Any) -> float | None:
    return None if value is None else float(value)


def _array(values: list[Any]) -> Any:

    array = np.array(values)
    return array if array.dtype.kind == "i" else array.astype(float)  # null becomes NaN


def _known(entry: dict[str, Any], kind: Any) -> dict[str, Any]:
    """A later release may add keys without raising the format version."""
    return {each.name: entry[each.name] for each in fields(kind) if each.name in entry}


def _strict(value: Any) -> Any:
    """Plain Python values, with null where JSON has no such number."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged: {cause}. Restore it, or segment the scan again with --overwrite."
    )
