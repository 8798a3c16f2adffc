"""Small complete models on mrseg.em. Each module has a `fit` and a `plot`."""

from importlib import import_module
from types import ModuleType

__all__ = ["clustering", "lines", "mixing_weight", "ranking", "variance"]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
