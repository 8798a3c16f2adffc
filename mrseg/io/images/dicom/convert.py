"""One series as an image, through dcm2niix. Only its voxels and their place leave this module."""

from __future__ import annotations

import hashlib
import json
import math
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import nibabel

from mrseg.io.files import CHUNK
from mrseg.io.images.dicom.address import Address
from mrseg.io.images.dicom.kinds import why_unreadable
from mrseg.io.images.dicom.members import each_opened, unpacking
from mrseg.io.images.dicom.series import Series
from mrseg.io.images.dicom.slices import check_slices
from mrseg.io.images.formats.unread import UnreadImage, check_voxel_count, parsed_as, pieces_of
from mrseg.io.remarks import COPY_AGAIN, Remarks

# Ignore the user's own defaults; no compression; an anonymous sidecar; no comment in the header.
_OPTIONS = ("-g", "i", "-z", "n", "-b", "y", "-ba", "y", "-c", "", "-f", "scan")
_NOT_MAGNITUDE = re.compile(r"_(ph|phMag|real|imaginary|ADC|fieldmaphz)(_|$)")


def open_series(address: Address, series: Series, remarks: Remarks, max_voxels: int) -> UnreadImage:
    if what := why_unreadable(series):
        raise remarks.refusal(f"is {what}. Give a structural MRI series.")
    check_slices(series, remarks)
    check_voxel_count((*series.header.size, len(series.frames)), max_voxels, remarks)
    with unpacking(address.container), tempfile.TemporaryDirectory(prefix="mrseg-") as temporary:
        path = _chosen_echo(_convert(address, series, Path(temporary), remarks), address, remarks)
        with parsed_as("DICOM", remarks):
            image: Any = nibabel.load(path, mmap=False)
            stored = image.dataobj.get_unscaled()
    # dcm2niix passes over a file that it cannot read, and converts the rest.
    if (
        math.prod(stored.shape[:3]) != math.prod(series.shape)
        and "MOSAIC" not in series.header.kinds
    ):
        raise remarks.refusal(f"has files that are truncated or damaged. {COPY_AGAIN}")
    return UnreadImage(
        header=image.header,
        affine=image.affine,
        shape=stored.shape,
        dtype=stored.dtype,
        slope=float(image.dataobj.slope),
        inter=float(image.dataobj.inter),
        pieces=lambda volume: pieces_of(stored, volume),
    )


def sha256_of_series(address: Address, series: Series) -> str:
    """Of its files' content, whatever their names, and whether or not they are zipped."""
    digests = []
    with unpacking(address.container):
        for file in each_opened(address.container, series.stack):
            digest = hashlib.sha256()
            while chunk := file.read(CHUNK):
                digest.update(chunk)
            digests.append(digest.digest())
    return hashlib.sha256(b"".join(sorted(digests)) + b"%d" % (_echo(address) or 1)).hexdigest()


def _convert(address: Address, series: Series, folder: Path, remarks: Remarks) -> list[Path]:
    """The images that dcm2niix makes of the series, one an echo, the earliest first."""
    import dcm2niix

    (folder / "dicom").mkdir()
    for number, file in enumerate(each_opened(address.container, series.stack)):
        with open(folder / "dicom" / f"{number:06}.dcm", "wb") as copy:
            shutil.copyfileobj(file, copy)
    try:
        # What it prints may quote the header, so none of that is passed on.
        command = [dcm2niix.bin, *_OPTIONS, "-o", ".", "dicom"]
        done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True)
    except OSError as error:
        raise remarks.refusal(
            f"needs dcm2niix, which does not start: {error.strerror}. Install it again with pip."
        ) from None
    images = sorted(folder.glob("*.nii"))
    if done.returncode or not images:
        raise remarks.refusal(
            "has files that are truncated, damaged or compressed in a way that dcm2niix cannot "
            f"read (its exit status was {done.returncode}). Run dcm2niix on it to see why."
        )
    images = [path for path in images if not _NOT_MAGNITUDE.search(path.stem)] or images
    by_echo = {_echo_time(path): path for path in images}
    if len(by_echo) < len(images):
        raise remarks.refusal(
            f"holds {len(images)} images that are not echoes, such as one a coil. Convert it with "
            "dcm2niix, and give the one that you want."
        )
    return [by_echo[time] for time in sorted(by_echo)]


def _echo_time(image: Path) -> float:
    try:
        text = image.with_suffix(".json").read_text("latin-1")
        return float(json.loads(text, strict=False)["EchoTime"])
    except (OSError, ValueError, KeyError):
        return 0


def _echo(address: Address) -> int:
    return int(address.series.partition("e")[2] or 0)


def _chosen_echo(images: list[Path], address: Address, remarks: Remarks) -> Path:
    echo = _echo(address)
    if echo > len(images):
        raise remarks.refusal(
            f"has {len(images)} echo(es), so no echo {echo}. Pick one that it has."
        )
    if not echo and len(images) > 1:
        remarks.note(
            f"has {len(images)} echoes. The first was used: add e2 to the series' number for the "
            "second."
        )
    return images[(echo or 1) - 1]
