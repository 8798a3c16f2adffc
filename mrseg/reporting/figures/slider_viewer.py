"""A notebook's viewer that needs only ipywidgets: the kernel draws the slices."""

from __future__ import annotations

from functools import cache, partial

import ipywidgets as widgets
from PIL import Image

from mrseg.qa.text import number
from mrseg.record import Record
from mrseg.reporting.figures.details import details_of
from mrseg.reporting.figures.layers import layer_names, layer_of
from mrseg.reporting.figures.mosaic import Cut, arrange
from mrseg.reporting.figures.paint import OPACITY, Scene
from mrseg.reporting.figures.raster import encoded
from mrseg.warning_codes import sides_are_known

_WIDTH, _HEIGHT = 1200, 520


def slider_viewer(record: Record) -> widgets.VBox:
    """Return three slices with sliders, and a choice of labels, outlines or a map over them."""
    scene = Scene.of(record)
    layer_named = cache(partial(layer_of, record))
    details = {detail.name: detail for detail in details_of(record, scene)}
    sliders = {
        plane: widgets.IntSlider(
            value=scene.slice_at(plane, 0.45),
            min=int(scene.spans[plane.through, 0]),
            max=int(scene.spans[plane.through, 1]),
            description=plane.name,
        )
        for plane in scene.planes
    }
    choice = widgets.Dropdown(
        options=["labels", *details, *layer_names(record)], description="layer"
    )
    opacity = widgets.FloatSlider(value=OPACITY, max=1, step=0.02, description="opacity")
    key = widgets.Label()
    screen = widgets.Image(format="png", layout={"max_width": "100%", "object_fit": "contain"})

    def picture(cut: Cut, scale: float) -> Image.Image:
        """Draw one slice with the layer and the opacity that are chosen."""
        if choice.index == 0:
            return scene.picture(cut.frame, cut.index, scale, opacity=opacity.value)
        if choice.index <= len(details):
            # A thin line needs its full colour at the opacity that suits a filled label.
            strength = min(1, opacity.value / OPACITY)
            return details[choice.value].picture(cut, scale, opacity=strength)
        return layer_named(choice.value).picture(scene, cut, scale, opacity=opacity.value)

    def redraw(_change: object = None) -> None:
        """Draw the three slices again, after a control has changed."""
        cuts = [Cut(scene.frame(plane), slider.value) for plane, slider in sliders.items()]
        mosaic = arrange([cuts], width=_WIDTH, max_height=_HEIGHT)
        composed = mosaic.compose(partial(picture, scale=mosaic.scale))
        known = sides_are_known(record.warning_codes)
        screen.value = encoded(mosaic.with_sides(composed, known=known))
        shown = layer_named(choice.value) if choice.index > len(details) else None
        key.value = f"{shown.title}: {number(shown.low)} to {number(shown.high)}" if shown else ""

    for control in (*sliders.values(), choice, opacity):
        control.observe(redraw, "value")
    redraw()
    return widgets.VBox(
        [widgets.HBox([choice, opacity, key]), screen, widgets.HBox(list(sliders.values()))]
    )
