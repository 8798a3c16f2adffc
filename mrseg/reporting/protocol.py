"""How a scan was acquired and processed, in words that can be compared between scans."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

from mrseg.measures.rows import with_asymmetries
from mrseg.norms.people import Subject
from mrseg.qa.text import minorities
from mrseg.reporting.rows import Row
from mrseg.study.facts import value_of

_NOMINAL_SHARE = 0.04  # a 3 T scanner may state 2.89 T
_EQUIPMENT = {
    "SoftwareVersions": "software",
    "ReceiveCoilName": "receive coil",
    "NonlinearGradientCorrection": "distortion correction",
}


def acquisition_of(row: Row) -> dict[str, str]:
    """Return in words what is known of a scan's contrast, voxels and scanner."""
    scan = row.acquisition
    voxel = " × ".join(f"{mm:.3g}" for mm in scan.voxel_mm or ())
    tesla = scan.field_t or 0
    nominal = round(2 * tesla) / 2
    facts = {
        "contrast": row.contrast,
        "voxel size": voxel and f"{voxel} mm",
        "scanner make": scan.manufacturer,
        "scanner model": scan.model,
        "field strength": tesla
        and f"{nominal if abs(tesla - nominal) < _NOMINAL_SHARE * tesla else tesla:.3g} T",
    }
    return {name: fact for name, fact in facts.items() if fact}


def acquisitions_of(rows: Sequence[Row]) -> dict[str, Counter[str]]:
    """Return how many scans have each contrast, each voxel size, and so on."""
    seen: dict[str, Counter[str]] = defaultdict(Counter)
    for row in rows:
        for name, fact in acquisition_of(row).items():
            seen[name][fact] += 1
    return seen


def protocol_of(row: Row) -> dict[str, str]:
    """Return a scan's acquisition, coarsely rounded, and all the processing that moves measures.

    Norms store these words, so a change of wording would make every scan unlike its controls.
    """
    facts, scan = acquisition_of(row), row.acquisition
    if scan.voxel_mm:
        sizes = (f"{round(mm, 1 if mm > 0.45 else 2):g}" for mm in scan.voxel_mm)
        facts["voxel size"] = f"{' × '.join(sizes)} mm"
    if scan.field_t:
        facts["field strength"] = (
            f"{round(2 * scan.field_t) / 2 if scan.field_t > 1 else scan.field_t:.2g} T"
        )
    return {
        **facts,
        "model version": str(row.model_version),
        "brain mask": row.masking,
        "fit": "with other visits" if row.visit else "alone",
        "excluded voxels": "some" if row.excluded_ml else "none",
        **{f"option {name}": _in_words(value) for name, value in sorted(row.method)},
    }


def subject_of(row: Row) -> Subject:
    """Return a scan as the norms see it: the person's age and sex, its measures and protocol."""
    age = row.facts.age
    return Subject(
        id=row.id,
        age=value_of(age),
        sex=value_of(row.facts.sex),
        measures=with_asymmetries(row.measures),
        protocol=protocol_of(row),
        age_caveat=age.caveat if age else "",
    )


def mixed_protocols(rows: Sequence[Row]) -> list[str]:
    """Return a list with one notice that names the scans of another protocol, if there are any."""
    mixed = minorities({row.id: acquisition_of(row) | _equipment_of(row) for row in rows})
    notice = f"The scans are of mixed protocols: {mixed}. Allow for that in a comparison."
    return [notice] if mixed else []


def _equipment_of(row: Row) -> dict[str, str]:
    """Return the software, coil and distortion correction that a scan states."""
    stated = row.acquisition.parameters
    return {name: str(stated[field]) for field, name in _EQUIPMENT.items() if stated.get(field)}


def _in_words(value: object) -> str:
    """Return a setting's value as the norms store it, such as "on" for True."""
    if isinstance(value, tuple):
        return "+".join(value) or "none"
    if isinstance(value, bool):
        return "on" if value else "off"
    return "unset" if value is None else str(value)
