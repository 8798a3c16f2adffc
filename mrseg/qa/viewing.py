"""The names that `mrseg.qa` has released for what `mrseg.reporting` draws."""

from mrseg.reporting.figures.layer_figure import draw_layer
from mrseg.reporting.figures.viewer import view

__all__ = ["draw_layer", "view"]
