"""The files beside the results that make a folder a valid BIDS derivatives data set."""

from __future__ import annotations

import copy
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from nibabel import Nifti1Image
from nibabel.affines import voxel_sizes

from mrseg._version import __version__
from mrseg.errors import OutputError
from mrseg.io.atomic import explained, write_bytes
from mrseg.io.images.acquisition import merged_json
from mrseg.io.ownership import is_ours
from mrseg.io.results.names import BIDS_VERSION, entities_of
from mrseg.io.results.outputs import Output, name_pattern, output_of
from mrseg.io.results.sidecar import Sidecar

DESCRIPTION_NAME = "dataset_description.json"

_INPUT = "raw"  # the input data set's name in a BIDS URI
_GENERATED_BY_MRSEG = re.compile(rb'(?s).*"GeneratedBy".*"Name"\s*:\s*"mrseg"')
_NOT_IN_BIDS = (
    "*_overlay.png",
    "*_change.*",
    "/volumes.tsv",
    "/volumes.json",
    "/change.tsv",
    "/change.json",
    "/report.html",
    "/report_files",
    "/*ratings*",
    "*lesion-decisions*",
    "*_unedited.tar",
    "*_edits-*",
    "*_lesions.tsv",
    "*_regions.tsv",
    "/region_volumes.tsv",
    "*_xfm.*",
    "*.gii",
    "*_itksnap.txt",
    "*_slicer.ctbl",
    "/measures.tsv",
    "/methods.md",
    "/norms_used.json",
    "/person_pages",
    "/surface_atlases",
)
_README = """Brain tissue segmentations made by mrseg.

Under sub-*/[ses-*/]anat/, each scan has its labels (*_dseg.nii.gz, named in *_dseg.tsv), a map for
each tissue (*_probseg.nii.gz), and a record of its inputs, settings and warnings (*_dseg.json).
volumes.tsv has a row for each scan, volumes.json explains its columns, and report.html shows them.
"""


def check_is_ours(output: Path) -> None:
    path = output / DESCRIPTION_NAME
    if path.exists() and not is_ours(path, _GENERATED_BY_MRSEG):
        raise OutputError(
            f"{output} holds a data set that mrseg did not make. "
            f"Give it a folder of its own, such as {output / 'derivatives' / 'mrseg'}."
        )


def describe_dataset(output: Path, source: Path) -> None:
    """Add to the data set's description and README what they lack, and keep users' additions."""
    path, link = output / DESCRIPTION_NAME, _link_to(source, output)
    with explained(path):
        before = json.loads(path.read_bytes()) if path.exists() else {}
    this_release = {"Name": "mrseg", "Version": __version__}
    description: dict[str, Any] = {
        "Name": "mrseg tissue segmentations",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [],
        "SourceDatasets": [{"URL": link}],
        "DatasetLinks": {},
    } | copy.deepcopy(before)
    if not any(this_release.items() <= entry.items() for entry in description["GeneratedBy"]):
        description["GeneratedBy"].append(this_release)
    with suppress(AttributeError, TypeError):  # what the user has reshaped is theirs
        description["DatasetLinks"].setdefault(_INPUT, link)
        for entry in description["SourceDatasets"]:
            if entry.get("URL", "").startswith("file:///"):  # as release 1 wrote it
                entry["URL"] = link
    if description != before:
        write_bytes(_json(description), path)
    if not any(output.glob("README*")):
        write_bytes(_README.encode(), output / "README")
    hide_from_validator(output)


def hide_from_validator(output: Path) -> None:
    with explained(ignore := output / ".bidsignore"):
        lines = ignore.read_bytes().splitlines() if ignore.exists() else []
    if missing := [name.encode() for name in _NOT_IN_BIDS if name.encode() not in lines]:
        write_bytes(b"\n".join([*lines, *missing, b""]), ignore)


def _link_to(source: Path, output: Path) -> str:
    """Return a link to the input data set that names none of the folders above it."""
    source, output = source.resolve(), output.resolve()
    if source.is_relative_to(output) or output.is_relative_to(source.parent):
        return quote(Path(os.path.relpath(source, output)).as_posix())
    return f"sourcedata/{_INPUT}"


def provenance(name: str, image: Nifti1Image, sources: Sequence[PurePath]) -> dict[str, Any]:
    """Return what BIDS asks about an image. `sources` lie in the input data set, its scan first."""
    uris = [f"bids:{_INPUT}:{source.as_posix()}" for source in sources]
    fields: dict[str, Any] = {"Sources": uris}
    entities = entities_of(name)
    if "res" in entities:
        sizes = " x ".join(f"{size:.4g}" for size in voxel_sizes(image.affine))
        fields["Resolution"] = f"{sizes} mm"
    if "space" in entities and entities["space"] == entities_of(sources[0].name).get("space"):
        fields["SpatialReference"] = uris[0]
    return fields


def describe_images(sidecar: Sidecar, sources: Sequence[PurePath], *, anew: bool) -> None:
    """Give each image the JSON that BIDS asks for, and remove those of images that are gone."""
    ours = name_pattern(sidecar.content["stem"])
    with explained(sidecar.path.parent):
        for path in sidecar.path.parent.glob("*.json"):
            gone = path.with_suffix(".nii.gz")
            if path != sidecar.path and ours.fullmatch(gone.name) and not gone.exists():
                path.unlink(missing_ok=True)
    for role, image in sidecar.files.items():
        output = output_of(role)
        path = image.with_name(image.name.removesuffix(".nii.gz") + ".json")
        if output and output.is_image and path != sidecar.path:
            about = _about(output, image, sources)
            if anew or not path.exists():
                write_bytes(_json(about), path)
            elif "SkullStripped" in about.keys() - (before := merged_json([path])).keys():
                write_bytes(_json(about | before), path)  # release 3 left it out for some images


def _about(output: Output, image: Path, sources: Sequence[PurePath]) -> dict[str, Any]:
    fields = provenance(image.name, Nifti1Image.from_filename(image), sources)
    if output.description:
        fields["Description"] = output.description
    if output.role == "mask":
        fields["Type"] = "Brain"
    elif re.search(r"_{(contrast|first)}\.", output.ending):  # any image with a scan's suffix
        fields["SkullStripped"] = output.role != "converted"
    return fields


def _json(document: dict[str, Any]) -> bytes:
    return (json.dumps(document, indent=2) + "\n").encode()
