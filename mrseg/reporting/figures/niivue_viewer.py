"""A result in ipyniivue's viewer, with its controls, a readout and a legend.

The images go to the browser as bytes through the kernel, so nothing is fetched from anywhere.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from html import escape
from typing import Any, NamedTuple

import ipyniivue
import ipywidgets as widgets
import numpy as np
from nibabel import GiftiImage, Nifti1Image
from nibabel.affines import apply_affine
from nibabel.gifti import GiftiDataArray

from mrseg.image.boxes import bounding_box
from mrseg.image.lattice import Array, voxel_sizes
from mrseg.io.encode import gzip_chunks
from mrseg.io.images.grid import voxels_of
from mrseg.qa.text import number, printable
from mrseg.qa.twins import gyrus_of, is_outlined, kind_of
from mrseg.record import CHANGE_CODES, CHANGE_COLORS, LESION, Record
from mrseg.reporting.colors import SURFACE_LEGEND, SURFACES, outline_color, rgb
from mrseg.reporting.figures.notebook import remarks_html
from mrseg.reporting.figures.paint import Scene

_HEIGHT = 440  # pixels
_NARROW = {"width": "auto", "margin": "0 1em 0 0"}
_OPACITY = 0.5
_MARGIN_MM = 15  # around the brain; the neck and the air beyond would only slow the viewer
# Unlike the option drag_mode, this leaves the wheel to go through the slices.
_PAN = ipyniivue.DragMode.PAN.value
_MOUSE = {
    "leftButton": {"primary": ipyniivue.DragMode.CROSSHAIR.value, "withShift": _PAN},
    "centerButton": _PAN,
    "rightButton": _PAN,
}
_HELP = "Click or drag to move the crosshair, scroll through slices, and drag with Shift to pan."


class LabelLayer(NamedTuple):
    """This is a label image that the viewer can lay over the scan."""

    name: str
    values: Array
    labels: Mapping[int, tuple[str, str]]  # each code's name, and its colour or "" if it is clear


def label_layers(record: Record) -> Iterator[LabelLayer]:
    """Yield a layer for each label image that a result has."""
    tissues = voxels_of(record.labels)
    classes = {each.index: (each.name, each.color) for each in record.classes}
    yield LabelLayer("tissues", tissues, classes)
    if record.structures is not None:
        labels = {
            each.index: (each.name, outline_color(each) if is_outlined(each.name) else "")
            for each in record.structure_table
        }
        yield LabelLayer("structures", voxels_of(record.structures), labels)
    if record.parcels is not None:
        labels = {each.index: (each.name, each.color) for each in record.parcel_table}
        yield LabelLayer("parcels", voxels_of(record.parcels), labels)
    if record.lesions is not None and LESION in record.names:
        code = record.names.index(LESION) + 1
        yield LabelLayer("lesions", tissues, {code: classes[code]})
    if record.change_labels is not None:
        labels = {n: (f"{kind} lesion", CHANGE_COLORS[kind]) for kind, n in CHANGE_CODES.items()}
        yield LabelLayer("lesion changes", voxels_of(record.change_labels), labels)


class NiivueViewer:
    """This builds the viewer of one result, and keeps its controls and its canvas in step."""

    def __init__(self, record: Record) -> None:
        self._record, self._affine = record, record.labels.affine
        margins = np.ceil(_MARGIN_MM / voxel_sizes(self._affine)).astype(int)
        self._box = bounding_box(voxels_of(record.mask) != 0, margins)
        self._layers = list(label_layers(record))
        self._volumes: dict[str, ipyniivue.Volume] = {}  # of the layers that have been shown
        image = record.scan if record.scan is not None else next(iter(record.corrected), None)
        self._scan = np.nan_to_num(voxels_of(record.mask if image is None else image))
        self._canvas = canvas = ipyniivue.NiiVue(
            height=_HEIGHT,
            multiplanar_show_render=ipyniivue.ShowRender.NEVER,
            multiplanar_layout=ipyniivue.MultiplanarType.ROW,
            is_nearest_interpolation=True,
            is_slice_mm=True,  # surfaces are in mm, and fit an oblique scan only so
            crosshair_width=0.7,
            crosshair_color=(0.3, 1.0, 0.76, 0.8),
            font_color=(1.0, 1.0, 1.0, 1.0),
            drag_and_drop_enabled=False,
        )
        low, high = Scene.of(record).window
        scan = self._volume(
            "scan", self._scan, np.int16, colormap="gray", cal_min=low, cal_max=high
        )
        canvas.load_volumes([scan])

        names = [*(layer.name for layer in self._layers), *["surfaces"] * bool(record.surfaces)]
        first = next((name for name in ("lesions", "structures") if name in names), "tissues")
        self._shown = {
            name: widgets.Checkbox(name == first, description=name, indent=False, layout=_NARROW)
            for name in names
        }
        self._opacity = widgets.FloatSlider(_OPACITY, max=1, step=0.05, description="opacity")
        self._zoom = widgets.FloatSlider(1, min=1, max=8, step=0.25, description="zoom")
        least, most = min(low, self._scan.min()), high + (high - low) / 2
        self._window = widgets.FloatRangeSlider(
            value=(low, high),
            min=least,
            max=most,
            step=(most - least) / 200,
            description="window",
            readout_format=".3g",
        )
        self._crosshair: list[float] | None = None
        self._readout, self._hovered = widgets.Label(_HELP), widgets.Label()
        self._legend = widgets.HTML()

        for control in *self._shown.values(), self._opacity:
            control.observe(self._show_layers, "value")
        self._window.observe(self._set_window, "value")
        self._zoom.observe(self._set_zoom, "value")
        # NiiVue ignores this option if it is given at the start.
        canvas.on_canvas_attached(lambda: setattr(canvas.opts, "mouse_event_config", _MOUSE))
        canvas.on_location_change(self._name_place)
        canvas.on_hover_idx_change(self._name_hovered)
        self._show_layers()
        wrapping = {"flex_flow": "row wrap"}
        self.widget = widgets.VBox(
            [
                widgets.HTML(remarks_html("Warning", record.warnings)),
                widgets.HBox(list(self._shown.values()), layout=wrapping),
                widgets.HBox([self._opacity, self._window, self._zoom], layout=wrapping),
                canvas,
                self._readout,
                self._hovered,
                self._legend,
            ]
        )

    def _volume(self, name: str, values: Array, dtype: type, **look: Any) -> ipyniivue.Volume:
        """Return values on the result's grid as a volume. nibabel scales them to fit the type."""
        image = Nifti1Image(values, self._affine, dtype=dtype).slicer[self._box]
        data = b"".join(gzip_chunks([image.to_bytes()]))
        return ipyniivue.Volume(data=data, name=f"{name}.nii.gz", **look)

    def _overlay(self, layer: LabelLayer) -> ipyniivue.Volume:
        """Return a layer as a volume in its colours, with its labels numbered from 1."""
        numbers = np.zeros(max(int(layer.values.max()), *layer.labels) + 1, np.uint8)
        numbers[list(layer.labels)] = range(1, len(layer.labels) + 1)
        volume = self._volume(
            layer.name, numbers[layer.values], np.uint8, opacity=self._opacity.value
        )
        colors = ["", *(color for _, color in layer.labels.values())]
        rgba = ((*rgb(color), 255) if color else (0, 0, 0, 0) for color in colors)
        volume.set_colormap_label(
            dict(zip("RGBA", map(list, zip(*rgba, strict=True)), strict=True))
        )
        return volume

    def _show_layers(self, _change: object = None) -> None:
        """Show the layers that are ticked, and list their colours in the legend.

        A layer goes to the browser when it is first ticked, since each one slows the viewer.
        """
        keys: dict[str, str] = {}
        for layer in self._layers:
            is_shown = self._shown[layer.name].value
            if layer.name in self._volumes:
                self._volumes[layer.name].opacity = self._opacity.value * is_shown
            elif is_shown:
                self._volumes[layer.name] = self._overlay(layer)
                self._canvas.add_volume(self._volumes[layer.name])
            for name, color in layer.labels.values() if is_shown else ():
                keys[gyrus_of(kind_of(name))] = color
        if self._record.surfaces and self._shown["surfaces"].value and not self._canvas.meshes:
            shader = self._canvas.mesh_shader_names().index("Crosscut")  # a line in full colour
            self._canvas.load_meshes(list(_meshes(self._record, shader)))
        for mesh in self._canvas.meshes:
            mesh.visible = self._shown["surfaces"].value
            keys |= SURFACE_LEGEND if mesh.visible else {}
        self._legend.value = " ".join(_key(name, color) for name, color in keys.items() if color)

    def _set_window(self, _change: object) -> None:
        """Show the chosen range of intensities from black to white."""
        scan = self._canvas.volumes[0]
        scan.cal_min, scan.cal_max = self._window.value

    def _set_zoom(self, _change: object) -> None:
        """Zoom the slices about the crosshair."""
        middle = apply_affine(self._affine, [(box.start + box.stop - 1) / 2 for box in self._box])
        zoom, place = self._zoom.value, np.array(self._crosshair or middle)
        self._canvas.scene.pan2d_xyzmm = [*(place * (1 - zoom)).tolist(), zoom]

    def _name_place(self, location: Mapping[str, Any]) -> None:
        """Write the crosshair's coordinates, its intensity and its labels below the slices."""
        self._crosshair = mm = location["mm"][:3]
        voxel = tuple(np.rint(apply_affine(np.linalg.inv(self._affine), mm)).astype(int))
        parts = ["x {:.1f}, y {:.1f}, z {:.1f} mm".format(*mm)]
        if all(0 <= at < size for at, size in zip(voxel, self._scan.shape, strict=True)):
            parts.append(f"intensity {number(self._scan[voxel])}")
            found = (layer.labels.get(int(layer.values[voxel])) for layer in self._layers)
            parts += dict.fromkeys(printable(label[0]) for label in found if label)
        self._readout.value = " · ".join(parts)

    def _name_hovered(self, hover: Mapping[str, Any]) -> None:
        """Write the labels that lie under the pointer."""
        (values,) = hover.values()  # its key is not the one that ipyniivue documents
        numbers, names = {each["id"]: each["idx"] for each in values}, []
        for layer in self._layers:
            if (volume := self._volumes.get(layer.name)) and (
                at := int(numbers.get(volume.id) or 0)
            ):
                names.append(printable(list(layer.labels.values())[at - 1][0]))
        self._hovered.value = f"Under the pointer: {' · '.join(dict.fromkeys(names))}" * bool(names)


def _meshes(record: Record, shader: int) -> Iterator[ipyniivue.Mesh]:
    """Yield each hemisphere's white and pial surface in its colour."""
    for side, surfaces in record.surfaces.items():
        for name, color in SURFACES.items():
            arrays = [
                GiftiDataArray(np.asarray(getattr(surfaces, name), np.float32), "pointset"),
                GiftiDataArray(np.asarray(surfaces.faces, np.int32), "triangle"),
            ]
            data = GiftiImage(darrays=arrays).to_bytes()
            mesh = ipyniivue.Mesh(data=data, name=f"{side}-{name}.gii", rgba255=[*rgb(color), 255])
            mesh.mesh_shader_index = shader
            yield mesh


def _key(name: str, color: str) -> str:
    """Return the HTML of one entry of the legend."""
    swatch = f"<span style='color: rgb{rgb(color)}'>■</span>"
    return f"<span style='white-space: nowrap; margin-right: 1em'>{swatch} {escape(name)}</span>"
