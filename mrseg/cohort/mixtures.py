"""What to say about a folder whose results were not all made alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from mrseg._version import MODEL_VERSION
from mrseg.cohort.rows import Row


def mixed_models(rows: Sequence[Row]) -> str:
    """A notice, or "" if one version of the model made all the results."""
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
    """A notice, or "" if all the settings that move volumes are the same."""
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
