"""A viewer for notebooks: NiiVue where it is installed, and else slices with sliders."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

from mrseg.errors import MrsegError
from mrseg.record import Record

__all__ = ["view"]


def view(record: Record, *, niivue: bool | None = None) -> Any:
    """Make a notebook widget in which to look through a result. It needs the `notebook` extra.

    Parameters
    ----------
    record
        A result of `mrseg.segment` or `mrseg.load`.
    niivue
        Whether to use ipyniivue, which needs WebGL 2 in the browser. By default it is used if it is
        installed.

    Returns
    -------
    ipywidgets.VBox
        With ipyniivue, a viewer with a crosshair, zoom, windowing and the result's labels and
        surfaces as layers. Without it, three slices with sliders, and one layer or map over them.
    """
    if niivue is None:
        niivue = find_spec("ipyniivue") is not None
    if not find_spec(needed := "ipyniivue" if niivue else "ipywidgets"):
        raise MrsegError(f"The viewer needs {needed}. Run: pip install {needed}")
    if niivue:
        from mrseg.reporting.figures.niivue_viewer import NiivueViewer

        return NiivueViewer(record).widget
    from mrseg.reporting.figures.slider_viewer import slider_viewer

    return slider_viewer(record)
