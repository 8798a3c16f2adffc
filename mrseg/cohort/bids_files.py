"""The files beside the results that make a folder a valid BIDS derivatives data set."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from mrseg._version import __version__
from mrseg.errors import OutputError
from mrseg.io.atomic import explained, write_bytes
from mrseg.io.results.outputs import name_pattern, output_of
from mrseg.io.results.sidecar import Sidecar

BIDS_VERSION = "1.10.0"
DESCRIPTION_NAME = "dataset_description.json"

_NOT_IN_BIDS = ("*_overlay.png", "/volumes.tsv", "/volumes.json", "/report.html", "/report_files")
_README = """Brain tissue segmentations made by mrseg.

Under sub-*/[ses-*/]anat/, each scan has its labels (*_dseg.nii.gz, named in *_dseg.tsv), a map for
each tissue (*_probseg.nii.gz), and a record of its inputs, settings and warnings (*_dseg.json).
volumes.tsv has a row for each scan, volumes.json explains its columns, and report.html shows them.
"""


def check_is_ours(output: Path) -> None:
    path = output / DESCRIPTION_NAME
    if not path.exists():
        return
    try:
        makers = [entry["Name"] for entry in json.loads(path.read_bytes())["GeneratedBy"]]
    except (OSError, ValueError, LookupError, TypeError):
        makers = []
    if "mrseg" not in makers:
        raise OutputError(
            f"{output} holds a data set that mrseg did not make. "
            f"Give it a folder of its own, such as {output / 'derivatives' / 'mrseg'}."
        )


def describe_dataset(output: Path, source: Path) -> None:
    """Add what is missing. What the user has added to these files stays."""
    description = {
        "Name": "mrseg tissue segmentations",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mrseg", "Version": __version__}],
        "SourceDatasets": [{"URL": source.as_uri()}],
    }
    if not (output / DESCRIPTION_NAME).exists():
        write_bytes(_json(description), output / DESCRIPTION_NAME)
    if not any(output.glob("README*")):
        write_bytes(_README.encode(), output / "README")
    with explained(ignore := output / ".bidsignore"):
        lines = ignore.read_bytes().splitlines() if ignore.exists() else []
    if missing := [name.encode() for name in _NOT_IN_BIDS if name.encode() not in lines]:
        write_bytes(b"\n".join([*lines, *missing, b""]), ignore)


def describe_images(sidecar: Sidecar) -> None:
    """Give each corrected image and field the JSON that BIDS requires; remove those of none."""
    wanted = {
        path.with_name(path.name.removesuffix(".nii.gz") + ".json"): output.description
        for role, path in sidecar.files.items()
        if (output := output_of(role)) and output.description
    }
    ours = name_pattern(sidecar.content["stem"])
    with explained(sidecar.path.parent):
        for path in sidecar.path.parent.glob("*_desc-*.json"):
            image = path.with_suffix(".nii.gz")
            if ours.fullmatch(image.name) and not image.exists():
                path.unlink(missing_ok=True)
        for path, description in wanted.items():
            content = _json({"Description": description, "SkullStripped": True})
            if not path.exists() or path.read_bytes() != content:
                write_bytes(content, path)


def _json(document: dict[str, Any]) -> bytes:
    return (json.dumps(document, indent=2) + "\n").encode()
