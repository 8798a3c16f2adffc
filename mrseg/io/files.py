"""Open an input file, or say what is in its place."""

from __future__ import annotations

from mrseg.io.remarks import Remarks


def read_whole(path: str, remarks: Remarks) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise remarks.refusal(f"cannot be read: {error.strerror}. Check the path.") from error
