"""Ids for scans that were given without one."""

from __future__ import annotations

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from mrseg.io.images.dicom import address
from mrseg.io.results.names import stem_of, without_extensions
from mrseg.io.safe_names import folded

# Contrasts, sequences and the folders of any study, which do not say whose scan it is.
_ONLY_A_KIND = re.compile(
    r"(?i)((t[12]w?|pdw?|flair|mp2?rage|f?spgr|bravo|[23]d|anat|mri?|nii|nifti|dicom|"
    r"ses-[a-z0-9]+)([_ -]|$))+"
)


def choose_ids(images: Sequence[str], taken: set[str]) -> list[str]:
    """Return for each image the simplest name that tells it from the others and is not `taken`."""
    paths = [_as_file(image) for image in images]
    if not paths:
        return []
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    shared_depth = len(list(itertools.takewhile(lambda level: len(set(level)) == 1, levels)))
    stems = Counter(folded(stem_of(path)) for path in paths)
    names = Counter(folded(without_extensions(path.name)) for path in paths)
    # Where names repeat it is the folders that tell people apart, also for the odd unique name.
    by_folder = max(names.values()) > 1

    def candidates(path: Path) -> Iterator[str]:
        stem, name = stem_of(path), without_extensions(path.name)
        folders = path.parent.parts
        if stems[folded(stem)] == 1 and (stem != name or not by_folder):
            yield stem
        if names[folded(name)] == 1 and (stem != name or not by_folder):
            yield name
        for depth in range(max(shared_depth, 1), 0, -1):
            yield "_".join([*folders[depth:], name])
            if names[folded(name)] > 1:
                yield "_".join([*folders[depth:], path.name.replace(".", "_")])
        yield from (f"{name}_{number}" for number in itertools.count(2))

    used = set(map(folded, taken))
    ids = []
    for path in paths:
        ids.append(next(name for name in candidates(path) if name and folded(name) not in used))
        used.add(folded(ids[-1]))
    return ids


def with_own_folder(name: str, image: str, taken: set[str]) -> str:
    """Return a scan's id: its name, after the name of its folder if it says only what kind it is.

    >>> with_own_folder("T1w", "/raw/P1/anat/T1w.nii", set())
    'P1_anat_T1w'
    >>> with_own_folder("a", "/b/a.nii", set())
    'a'
    """
    if not _ONLY_A_KIND.fullmatch(name):
        return name
    path = _as_file(image)
    parts = [*path.parent.parts[1:], without_extensions(path.name)]
    longer = ("_".join(parts[start:]) for start in reversed(range(len(parts))))
    return next(
        (n for n in longer if not _ONLY_A_KIND.fullmatch(n) and folded(n) not in taken), name
    )


def possible_ids(image: str) -> set[str]:
    """Return the ids that an image's path can give it: its name, alone or led by its folders.

    These are the forms that `choose_ids` and `with_own_folder` choose among, less the numbered
    ones, which say nothing of the path.

    >>> sorted(possible_ids("/raw/P1/a.nii"))
    ['P1_a', 'P1_a_nii', 'a', 'a_nii', 'raw_P1_a', 'raw_P1_a_nii']
    """
    path = _as_file(image)
    folders = path.parent.parts[1:]
    names = stem_of(path), without_extensions(path.name), path.name.replace(".", "_")
    return {"_".join([*folders[at:], name]) for name in names for at in range(len(folders) + 1)}


def _as_file(image: str) -> Path:
    """Return an image's path, or for a DICOM series that of a file of its stem beside it."""
    if address.may_be_dicom(image):
        return Path(address.split(image).container).parent / f"{stem_of(image)}.nii"
    return Path(image)


def identity(image: str) -> str:
    """Return a path that is the same for all ways to one file, and both halves of a pair.

    A link to a file keeps its own name: DataLad links scans of equal content to one object.
    """
    folder, name = os.path.split(image)
    name = re.sub(r"\.img(\.gz)?$", r".hdr\1", name).replace(".IMG", ".HDR")
    return os.path.join(os.path.realpath(folder), name)
