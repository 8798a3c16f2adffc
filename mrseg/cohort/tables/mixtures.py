"""What to say about a folder whose results were not all made alike, or repeat a scan."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from mrseg._version import MODEL_VERSION
from mrseg.reporting.rows import Row


def notices_on(rows: Sequence[Row]) -> list[str]:
    """Return the notices that a reader needs before comparing or counting the table's rows."""
    checks = mixed_models, mixed_settings, repeated_scans, without_covariates
    return [notice for check in checks if (notice := check(rows))]


def mixed_models(rows: Sequence[Row]) -> str:
    """Return a notice if several versions of the model made the results, or else ""."""
    counts = Counter(row.model_version for row in rows if row.model_version is not None)
    if len(counts) < 2:
        return ""
    parts = ", ".join(f"{counts[version]} of version {version}" for version in sorted(counts))
    upgrade = "Upgrade mrseg, then run" if max(counts) > MODEL_VERSION else "Run"
    return (
        f"These results are of mixed models ({parts}), whose volumes are not comparable. "
        f"{upgrade} the cohort again with --redo-older."
    )


def mixed_settings(rows: Sequence[Row]) -> str:
    """Return a notice if the results differ in a setting that moves volumes, or else ""."""
    kinds = Counter(row.method for row in rows if row.status == "ok")
    if len(kinds) < 2:
        return ""
    (usual, _), (unusual, _) = kinds.most_common(2)
    differing = ", ".join(sorted({name for name, _ in set(usual) ^ set(unusual)}))
    example = next(row.id for row in rows if row.method == unusual)
    return (
        f"The results in this folder were not all made alike: {example}, for one, differs from "
        f"most in {differing}. Their volumes may not be comparable."
    )


def repeated_scans(rows: Sequence[Row]) -> str:
    """Return a notice if two results are of the same image, or else ""."""

    def key(row: Row) -> tuple[str, object]:
        return row.checksum, dict(row.method).get("volume")

    first: dict[object, str] = {}
    repeats = [
        (earlier, row.id)
        for row in rows
        if row.checksum and (earlier := first.setdefault(key(row), row.id)) != row.id
    ]
    if not repeats:
        return ""
    return (
        f"{len(repeats)} row(s) repeat the scan of another row: {' and '.join(repeats[0])}, for "
        "one, are of the same image. Remove the result that is too many, or it counts twice."
    )


def without_covariates(rows: Sequence[Row]) -> str:
    """Return a notice if only some of the results have covariates, or else ""."""
    bare = [row.id for row in rows if row.status == "ok" and not row.facts.covariates]
    if not bare or not any(row.facts.covariates for row in rows):
        return ""
    return (
        f"{len(bare)} result(s), such as {bare[0]}, have no covariates, as others do. Give each a "
        "row in the manifest, or in the table of participants."
    )
