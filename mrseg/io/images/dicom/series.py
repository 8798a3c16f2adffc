"""Sort DICOM files into series, and find the one that a path names."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrseg.errors import InputError
from mrseg.io.images.dicom.address import Address, is_zip, split
from mrseg.io.images.dicom.headers import Frame, Header, SeriesId
from mrseg.io.images.dicom.members import Member, digests, members_among, members_of
from mrseg.io.remarks import COPY_AGAIN

_PARALLEL = 0.01  # the most by which direction cosines of one stack differ
_MOST_LISTED = 60


@dataclass(frozen=True, eq=False)
class Series:
    members: tuple[Member, ...]
    has_damaged_neighbour: bool

    @cached_property
    def stack(self) -> tuple[Member, ...]:
        """Return the files of the scan itself, without a reference picture or phase images."""
        commonest = Counter(each.header.size for each in self.members).most_common(1)[0][0]
        sized = [each for each in self.members if each.header.size == commonest]
        frames = set(_scan_among([frame for each in sized for frame in each.header.frames]))
        return tuple(each for each in sized if not frames.isdisjoint(each.header.frames))

    @cached_property
    def frames(self) -> list[Frame]:
        return _scan_among([frame for each in self.stack for frame in each.header.frames])

    @property
    def frames_off_stack(self) -> int:
        """Count the frames of the scan's kind that lie in other planes, or have another size."""
        kind = self.frames[0].is_magnitude
        frames = (frame for each in self.members for frame in each.header.frames)
        return sum(frame.is_magnitude == kind for frame in frames) - len(self.frames)

    @property
    def header(self) -> Header:
        return self.stack[0].header

    @cached_property
    def depths(self) -> Counter[float]:
        """Count the frames at each depth in the stack, in mm."""
        if not self.frames[0].orientation or not all(frame.position for frame in self.frames):
            return Counter()
        depths = np.sort(self._frame_depths)
        starts = np.append(True, np.diff(depths) > 0.01)
        return Counter(depths[starts][np.cumsum(starts) - 1].tolist())

    @cached_property
    def slice_indices(self) -> NDArray[Any]:
        """Return which of the depths each frame lies at, counted from the lowest."""
        return np.searchsorted(sorted(self.depths), self._frame_depths, side="right") - 1

    @cached_property
    def _frame_depths(self) -> NDArray[Any]:
        orientation = self.frames[0].orientation
        normal = np.cross(orientation[:3], orientation[3:])
        return np.array([frame.position for frame in self.frames]) @ normal

    @property
    def echoes(self) -> int:
        """Count the echoes of a slice. Some scanners state a slightly different time for each."""
        times = len({frame.echo_ms for frame in self.frames})
        return min(times, max(self.depths.values(), default=1))

    @property
    def volumes(self) -> int:
        return max(self.depths.values(), default=1) // self.echoes

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.header.size, len(self.depths) or len(self.frames))

    @property
    def size(self) -> str:
        counts = {"echoes": self.echoes, "volumes": self.volumes}
        repeats = [f"{count} {what}" for what, count in counts.items() if count > 1]
        return ", ".join([" x ".join(map(str, self.shape)), *repeats])


def _scan_among(frames: list[Frame]) -> list[Frame]:
    frames = [frame for frame in frames if frame.is_magnitude] or frames
    ways = Counter(frame.orientation for frame in frames)
    rounded = Counter(tuple(round(x, 1) + 0.0 for x in frame.orientation) for frame in frames)
    rough = rounded.most_common(1)[0][0]
    main = max(ways, key=lambda way: (_is_near(way, rough, 0.06), ways[way]))
    return [frame for frame in frames if _is_near(frame.orientation, main, _PARALLEL)]


def _is_near(a: tuple[float, ...], b: tuple[float, ...], tolerance: float) -> bool:
    return len(a) == len(b) and all(abs(x - y) < tolerance for x, y in zip(a, b, strict=True))


def group(members: Sequence[Member]) -> list[Series]:
    """Return the series of images, in the order of their studies and numbers."""
    damaged = {member.folder for member in members if member.header.is_damaged}
    found: dict[SeriesId, dict[str, list[Member]]] = defaultdict(lambda: defaultdict(list))
    for member in members:
        if member.header.frames:
            found[member.header.series][member.folder].append(member)
    return [
        Series(tuple(files), any(member.folder in damaged for member in files))
        for series in sorted(found)
        for files in _without_resent([*_joined([*map(_without_copies, found[series].values())])])
    ]


def _without_copies(files: list[Member]) -> list[Member]:
    """Return the files less any slice that was sent twice, as its pixels show."""
    by_place = defaultdict(list)
    for each in files:
        by_place[each.header.frames].append(each)
    if len(by_place) == len(files):
        return files
    # Two volumes may both have a blank slice, so there a copy must have the same number too.
    middle = sorted(by_place)[len(by_place) // 2]
    has_volumes = len(set(_pictures(by_place[middle]))) > 1
    by_slice = defaultdict(list)
    for each in sorted(files, key=lambda each: each.header.instance_number or 0):
        by_slice[each.header.frames, has_volumes and each.header.instance_number].append(each)
    repeated = [each for alike in by_slice.values() if len(alike) > 1 for each in alike]
    pictures = dict(zip(repeated, _pictures(repeated), strict=True))
    kept = set()
    for alike in by_slice.values():
        if len({each.header.instance_uid for each in alike}) == 1:  # it may have been repacked
            plainest = min(each.header.encoding for each in alike)
            alike = [each for each in alike if each.header.encoding == plainest]
        kept |= {*{pictures.get(each): each for each in reversed(alike)}.values()}
    return [each for each in files if each in kept]


def _without_resent(copies: list[list[Member]]) -> list[list[Member]]:
    """Return a series' copies, less those that only repeat a few of its slices."""
    whole = max(copies, key=len)
    by_place = {each.header.frames: each for each in whole}

    def is_resent(files: list[Member]) -> bool:
        originals = [
            by_place[each.header.frames] for each in files if each.header.frames in by_place
        ]
        return len(originals) == len(files) < len(whole) and _pictures(files) == _pictures(
            originals
        )

    return [files for files in copies if not is_resent(files)]


def _pictures(files: Sequence[Member]) -> list[object]:
    scalings = (each.header.scaling for each in files)
    return list(zip(digests(files, pixels_only=True), scalings, strict=True))


def _joined(folders: list[list[Member]]) -> Iterator[list[Member]]:
    """Yield each copy of a series, joining the folders that a disc has split it over."""
    joined: list[Member] = []
    held: set[object] = set()
    for files in folders:
        images = {
            (each.header.instance_number or frame.position, frame.echo_ms, frame.is_magnitude)
            for each in files
            for frame in each.header.frames
        }
        if not held.isdisjoint(images):
            yield joined
            joined, held = [], set()
        joined += files
        held |= images
    yield joined


def by_number(series: Sequence[Series]) -> dict[str, Series]:
    """Return the series by number. A repeated one gives 5.1, 5.2 and so on, the earliest first."""
    totals = Counter(each.header.series.number for each in series)
    seen: Counter[int] = Counter()
    numbered = {}
    for each in series:
        seen[number := each.header.series.number] += 1
        numbered[f"{number}.{seen[number]}" if totals[number] > 1 else str(number)] = each
    return numbered


def listing(numbered: dict[str, Series]) -> str:
    rows = [(key, each.header.description or "-", each.size) for key, each in numbered.items()]
    rows = [("Series", "Description", "Size"), *rows[:_MOST_LISTED]]
    first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
    lines = [f"  {key:>{first}}  {text:<{second}}  {size}" for key, text, size in rows]
    if len(numbered) > _MOST_LISTED:
        lines.append(f"  and {len(numbered) - _MOST_LISTED} more")
    return "\n".join(lines)


def series_in(container: str) -> dict[str, Series]:
    """Return the series of a folder or a zip by number, and refuse one that has none."""
    members = members_of(container)
    if numbered := by_number(group(members)):
        return numbered
    if any(member.header.is_damaged for member in members):
        raise InputError(f"{container} holds only damaged DICOM files. {COPY_AGAIN}")
    if members:
        raise InputError(f"{container} holds DICOM files, but no image. Export the scan itself.")
    if is_zip(container):
        raise InputError(
            f"{container} is a zip archive without DICOM files. Unpack it, and name the image "
            "in it."
        )
    raise InputError(f"{container} is a folder without DICOM files. Name a file in it.")


def find_series(path: str) -> tuple[Address, Series]:
    """Return the address, by a folder or a zip, and the series that `path` names."""
    container, wanted = split(path)
    if not os.path.isdir(container) and not is_zip(container):
        if not wanted and os.path.basename(container).upper() != "DICOMDIR":
            return _series_of_file(container)
        container = os.path.dirname(container)
    numbered = series_in(container)
    number = wanted.partition("e")[0]
    if not wanted and len(numbered) == 1:
        return Address(container), next(iter(numbered.values()))
    if number in numbered:
        return Address(container, wanted), numbered[number]
    problem = f"has no series {number}" if wanted else f"holds {len(numbered)} DICOM series"
    raise InputError(
        f"{container} {problem}. Pick one with --series N, or add #N to the path.\n"
        + listing(numbered)
    )


def _series_of_file(path: str) -> tuple[Address, Series]:
    folder = os.path.dirname(path)
    header = members_among([path])[0].header
    if header.is_damaged:
        raise InputError(f"{path} is a damaged DICOM file. {COPY_AGAIN}")
    if not header.frames:
        raise InputError(f"{path} is a DICOM file, but not an image. Name its folder instead.")
    try:
        beside = {os.path.join(folder, name) for name in os.listdir(folder)}
    except OSError:
        beside = set()
    numbered = by_number(group(members_among(sorted({path, *beside}))))
    number = next(key for key, each in numbered.items() if each.header.series == header.series)
    return Address(folder, number if len(numbered) > 1 else ""), numbered[number]
