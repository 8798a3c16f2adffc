"""Brain MRI tissue segmentation by expectation-maximisation. For research, not for diagnosis."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrseg._version import __version__
from mrseg.errors import FitError, InputError, MrsegError, OutputError

if TYPE_CHECKING:
    from mrseg.pipeline.run import brain_mask, segment
    from mrseg.result import Segmentation, load
    from mrseg.sample import sample_path

# Imported on first use, so that `mrseg.em` and `mrseg --help` do not pay for the image stack.
_HOMES = {
    "Segmentation": "mrseg.result",
    "brain_mask": "mrseg.pipeline.run",
    "load": "mrseg.result",
    "sample_path": "mrseg.sample",
    "segment": "mrseg.pipeline.run",
}

__all__ = [
    "FitError",
    "InputError",
    "MrsegError",
    "OutputError",
    "Segmentation",
    "__version__",
    "brain_mask",
    "load",
    "sample_path",
    "segment",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in ("cohort", "em", "examples", "qa"):
        return import_module(f"mrseg.{name}")
    raise AttributeError(f"module 'mrseg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
