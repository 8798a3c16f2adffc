"""Whether a stored result is still what these inputs and settings would give."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mrseg.errors import InputError
from mrseg.io.results.sidecar import Sidecar, read_sidecar
from mrseg.settings import Inputs, Settings

_LIMITS = ("max_voxels",)  # decides whether a scan is read, not what becomes of it


def why_stale(path: Path, inputs: Inputs, settings: Settings) -> str:
    """The reason, or "" for a result that is up to date. Content counts, not paths or times."""
    try:
        sidecar = read_sidecar(path)
    except InputError as error:
        return str(error)
    changes = [f"{name} is missing" for name in sidecar.missing_files()]
    changes += _changed_inputs(sidecar, inputs)
    earlier = sidecar.settings.as_dict()
    changes += [
        f"the setting {name} was {earlier[name]!r} and is now {value!r}"
        for name, value in settings.as_dict().items()
        if earlier[name] != value and name not in _LIMITS
    ]
    return (
        f"Since it was segmented, {'; '.join(changes)}. Redo it with --overwrite."
        if changes
        else ""
    )


def _changed_inputs(sidecar: Sidecar, inputs: Inputs) -> list[str]:
    from mrseg.io.images.read import checksum
    from mrseg.io.parcellation import names_file, names_source

    def sha256(role: str, path: Any) -> str:
        return names_source(path).sha256 if role == "region names" else checksum(path)

    then = _by_role((source.role, source.sha256) for source in sidecar.sources)
    now = _by_role(
        [
            ("image", inputs.image),
            *(("channel", channel) for channel in inputs.channels),
            ("mask", inputs.mask),
            ("exclude", inputs.exclude),
            ("regions", inputs.regions),
            ("region names", inputs.regions and names_file(str(inputs.regions))),
            *((f"prior:{name}", prior) for name, prior in inputs.priors.items()),
        ]
    )
    changes = [f"the {role} is no longer given" for role in then if role not in now]
    for role, path in now.items():
        try:
            if role not in then:
                changes.append(f"the {role} {path} has been added")
            elif sha256(role, path) != then[role]:
                changes.append(f"the {role} {path} has changed")
        except (InputError, OSError):
            changes.append(f"the {role} {path} can no longer be read")
    if not changes and inputs.priors:
        order = [entry.name for entry in sidecar.content["classes"]]
        if order != list(inputs.priors):
            changes.append("the order of the priors has changed")
    return changes


def _by_role(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    roles = {}
    channels = 1
    for role, value in pairs:
        if role == "channel":
            channels += 1
            role = f"channel no. {channels}"
        if value is not None:
            roles[role] = value
    return roles
