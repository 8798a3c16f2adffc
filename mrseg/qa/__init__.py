"""Checking results: figures, quality measures, comparisons and the cohort's report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mrseg.qa.comparison.scores import Comparison, LabelComparison, compare
    from mrseg.qa.figures.layer_figure import draw_layer
    from mrseg.qa.figures.viewer import view

# Imported on first use, because every run of mrseg passes through this package.
_HOMES = {
    "Comparison": "comparison.scores",
    "LabelComparison": "comparison.scores",
    "compare": "comparison.scores",
    "draw_layer": "figures.layer_figure",
    "view": "figures.viewer",
}

__all__ = ["Comparison", "LabelComparison", "compare", "draw_layer", "view"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
