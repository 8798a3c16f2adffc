"""The few facts about one DICOM file that sort it into a series."""

from __future__ import annotations

import re
import sys
import warnings
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

_MR_IMAGE_CLASSES = ("1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1")
_NOT_MAGNITUDE = {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"}
_PERSONAL = (
    *("PatientName", "OtherPatientNames", "PatientBirthName", "PatientID", "OtherPatientIDs"),
    *("PatientBirthDate", "AccessionNumber"),
)
_READ = (
    *("SeriesInstanceUID", "SeriesNumber", "StudyInstanceUID", "StudyDate", "InstanceNumber"),
    *("SeriesDescription", "ProtocolName", "BodyPartExamined", "Modality", "ImageType"),
    *("Rows", "Columns", "SamplesPerPixel", "NumberOfFrames", "ImagesInAcquisition"),
    *("ImagePositionPatient", "ImageOrientationPatient", "EchoTime", "SOPInstanceUID"),
    *("ScanningSequence", "EchoPlanarPulseSequence", "AcquisitionContrast"),
    *("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"),
    *_PERSONAL,
)


class Frame(NamedTuple):
    """One slice. Without a place in space, its position and orientation are empty."""

    position: tuple[float, ...]
    orientation: tuple[float, ...]
    echo_ms: float
    is_magnitude: bool


class SeriesId(NamedTuple):
    """Sorts as a listing should."""

    study_date: str = ""
    study_uid: str = ""
    number: int = 0
    uid: str = ""


@dataclass(frozen=True, kw_only=True)
class Header:
    """That of a file which is no image has no frames."""

    is_damaged: bool = False
    series: SeriesId = field(default_factory=SeriesId)
    instance_uid: str = ""
    instance_number: int | None = None
    images_stated: int = 0
    description: str = field(default="", repr=False)  # typed by people: print it, never store it
    body_part: str = ""
    modality: str = ""
    kinds: frozenset[str] = frozenset()  # the words of its image type and sequence
    size: tuple[int, int] = (0, 0)
    is_colour: bool = False
    frames: tuple[Frame, ...] = ()


def read_header(file: IO[bytes]) -> Header:
    if "pydicom" in sys.modules and sys.modules["pydicom"] is None:  # see cli/process.py
        del sys.modules["pydicom"]
    from pydicom import dcmread

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _header(
                dcmread(file, stop_before_pixels=True, force=True, specific_tags=[*_READ])
            )
        except Exception:  # pydicom answers damage with any exception
            return Header(is_damaged=True)


def _header(data: Any) -> Header:
    if not data.get("Rows"):
        stated = data.file_meta.get("MediaStorageSOPClassUID")
        return Header(is_damaged=stated is None or stated in _MR_IMAGE_CLASSES)
    kinds = {
        word.upper()
        for name in ("ImageType", "ScanningSequence", "AcquisitionContrast")
        for word in _words(data.get(name))
    }
    if data.get("EchoPlanarPulseSequence") == "YES":
        kinds.add("EP")
    numbers = _numbers(data, "InstanceNumber", 1)
    return Header(
        series=SeriesId(
            str(data.get("StudyDate") or ""),
            str(data.get("StudyInstanceUID") or ""),
            abs(int(sum(_numbers(data, "SeriesNumber", 1)))),
            str(data.get("SeriesInstanceUID") or ""),
        ),
        instance_uid=str(data.get("SOPInstanceUID") or ""),
        instance_number=int(numbers[0]) if numbers else None,
        images_stated=int(sum(_numbers(data, "ImagesInAcquisition", 1))),
        description=_impersonal(data.get("SeriesDescription") or data.get("ProtocolName"), data),
        body_part=re.sub("[^A-Z]", "", str(data.get("BodyPartExamined") or "").upper()),
        modality=re.sub("[^A-Z]", "", str(data.get("Modality") or "").upper())[:8],
        kinds=frozenset(kinds),
        size=(int(data.Columns), int(data.Rows)),
        is_colour=(data.get("SamplesPerPixel") or 1) > 1,
        frames=_frames(data, is_magnitude=kinds.isdisjoint(_NOT_MAGNITUDE)),
    )


def _frames(data: Any, *, is_magnitude: bool) -> tuple[Frame, ...]:
    shared = data.get("SharedFunctionalGroupsSequence") or []

    def frame(own: Any) -> Frame:
        def group(name: str) -> Any:
            """A multi-frame file states a fact for the frame or for all; a classic one, on top."""
            return next((each.get(name)[0] for each in (own, *shared) if each.get(name)), data)

        echo = _numbers(group("MREchoSequence"), "EffectiveEchoTime", 1)
        part = group("MRImageFrameTypeSequence").get("ComplexImageComponent")
        return Frame(
            _numbers(group("PlanePositionSequence"), "ImagePositionPatient", 3),
            _numbers(group("PlaneOrientationSequence"), "ImageOrientationPatient", 6),
            round(sum(echo or _numbers(data, "EchoTime", 1)), 1),
            part not in _NOT_MAGNITUDE if part else is_magnitude,
        )

    return tuple(map(frame, data.get("PerFrameFunctionalGroupsSequence") or [{}]))


def _words(value: Any) -> list[str]:
    if not value:
        return []
    return [str(each) for each in value] if hasattr(value, "append") else [str(value)]


def _numbers(data: Any, name: str, count: int) -> tuple[float, ...]:
    """Empty unless the field holds that many numbers: anonymisers blank and garble fields."""
    try:
        value = data.get(name)
        numbers = tuple(map(float, value if count > 1 else [value]))
    except (TypeError, ValueError):
        return ()
    return numbers if len(numbers) == count and all(abs(x) < 1e12 for x in numbers) else ()


def _impersonal(description: Any, data: Any) -> str:
    """Without the header's personal fields, and without anything like a date or a long number."""
    text = " ".join(_words(description))
    personal = [each for name in _PERSONAL for each in _words(data.get(name))]
    parts = [part for each in personal for part in re.findall(r"[^\W_]{3,}|[^\W\d_]{2}", each)]
    for part in sorted({*personal, *parts}, key=len, reverse=True):
        is_short = len(part) < 4  # so that a Ms Sag leaves "sagittal" alone
        pattern = rf"(?<![^\W_]){re.escape(part)}(?![^\W_])" if is_short else re.escape(part)
        text = re.sub(pattern, "*", text, flags=re.IGNORECASE)
    text = re.sub(r"\d{1,4}[-./]\d\d?[-./]\d{2,4}|\d{6,}", "*", text)
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
