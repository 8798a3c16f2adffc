"""Checking results: figures, quality measures, comparisons and the cohort's report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mrseg.qa.comparison import Comparison, LabelComparison, compare
    from mrseg.qa.layer_figure import draw_layer
    from mrseg.qa.viewer import view

# Imported on first use, because every run of mrseg passes through this package.
_HOMES = {
    "Comparison": "comparison",
    "LabelComparison": "comparison",
    "compare": "comparison",
    "draw_layer": "layer_figure",
    "view": "viewer",
}

__all__ = ["Comparison", "LabelComparison", "compare", "draw_layer", "view"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
