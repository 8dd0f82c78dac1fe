"""The widget: it reads layers, has `restoring` work in a thread, and adds the result as a layer."""

import threading
from collections.abc import Generator

import napari
import numpy as np
from magicgui import widgets
from napari.layers import Image
from napari.qt.threading import create_worker

from tvrestore.jobs.outcome import cause_of
from tvrestore.napari.restoring import Beads, Picture, Restored, restore
from tvrestore.runtime.threads import Cancelled, cancellable

OPTICS, BEADS, LAYER, ESTIMATED = "Optics", "Beads in a layer", "A layer", "Estimated"
_MICROSCOPES = [("Widefield", "widefield"), ("Confocal", "confocal"), ("Two-photon", "twophoton")]


class DeblurWidget(widgets.Container):
    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer, self._stop = viewer, threading.Event()
        self._preview: Image | None = None
        self.image = widgets.ComboBox(label="Image", choices=self._images)
        self.is_volume = widgets.CheckBox(text="The third axis from the end is Z")
        self.voxel = widgets.Label(label="Voxel size", tooltip="It is the layer's scale.")
        self.source = widgets.ComboBox(label="PSF", choices=[OPTICS, BEADS, LAYER, ESTIMATED])
        self.microscope = widgets.ComboBox(label="Microscope", choices=_MICROSCOPES)
        self.aperture = widgets.FloatSpinBox(label="NA", value=1.4, min=0.01, max=1.7, step=0.05)
        self.wavelength = widgets.SpinBox(label="Wavelength, nm", value=520, min=100, max=3000)
        self.psf_layer = widgets.ComboBox(label="Layer", choices=self._images)
        self.strength = widgets.FloatSlider(label="Strength", value=0, min=-4, max=4, step=0.25)
        self.preview = widgets.PushButton(text="Preview the middle of the view")
        self.run = widgets.PushButton(text="Restore")
        self.cancel = widgets.PushButton(text="Cancel")
        self.progress = widgets.ProgressBar(label="", max=100)
        self.status = widgets.TextEdit(label="")
        self.status.read_only = True
        super().__init__(widgets=[w for w in vars(self).values() if isinstance(w, widgets.Widget)])
        self.image.changed.connect(self._show_layer)
        self.is_volume.changed.connect(self._show_choices)
        self.source.changed.connect(self._show_choices)
        self.preview.clicked.connect(lambda: self._start(is_preview=True))
        self.run.clicked.connect(lambda: self._start(is_preview=False))
        self.cancel.clicked.connect(lambda: self._stop.set())
        self.native.destroyed.connect(lambda: self._stop.set())
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.reset_choices)
        self._show_layer()
        self._set_running(False)

    def _images(self, _: object = None) -> list[tuple[str, Image]]:
        layers = (one for one in self._viewer.layers if one is not self._preview)
        return [(layer.name, layer) for layer in layers if isinstance(layer, Image)]

    def _show_layer(self) -> None:
        layer = self.image.value
        self.is_volume.enabled = self.is_volume.value = layer is not None and layer.ndim > 2
        if layer is not None:
            layer.events.scale.connect(self._show_choices)
        self._show_choices()

    def _show_choices(self) -> None:
        for one in (self.microscope, self.aperture, self.wavelength):
            one.visible = self.source.value == OPTICS
        self.psf_layer.visible = self.source.value in (BEADS, LAYER)
        if self.image.value is not None:
            picture = self._picture(self.image.value)
            sizes = " x ".join(f"{size:.3g}" for size in picture.scale[-picture.rank :])
            self.voxel.value = f"{sizes} µm"

    def _set_running(self, is_running: bool) -> None:
        self.preview.enabled = self.run.enabled = not is_running
        self.cancel.enabled = self.progress.visible = is_running

    def _picture(self, layer: Image) -> Picture:
        """A scale with no unit of length is taken to be in micrometres."""
        microns = [
            abs(float((size * unit).m_as("um") if unit.is_compatible_with("um") else size))
            for size, unit in zip(layer.scale, layer.units, strict=True)
        ]
        values = layer.data[0] if layer.multiscale else layer.data
        return Picture(values, microns, layer.rgb, self.is_volume.value and layer.ndim > 2)

    def _psf(self, picture: Picture) -> str | Picture | Beads:
        if self.source.value == OPTICS:
            if set(picture.scale) == {1}:
                raise ValueError("Optics need the voxel size: set the layer's scale, in µm.")
            return f"{self.microscope.value}:{self.aperture.value},{self.wavelength.value}"
        if self.source.value == ESTIMATED:
            return "auto"
        other = self._picture(self.psf_layer.value)
        if self.source.value == LAYER and self.psf_layer.value is self.image.value:
            raise ValueError("Choose the layer that holds the PSF.")
        return Beads(other) if self.source.value == BEADS else other

    def _start(self, is_preview: bool) -> None:
        try:
            if (layer := self.image.value) is None:
                raise ValueError("Open an image first.")
            picture = self._picture(layer)
            psf = self._psf(picture)
        except ValueError as error:
            self.status.value = str(error)
            return
        around = self._middle_of_view(layer) if is_preview else None
        self._stop = threading.Event()
        steps = restore(picture, psf, self.strength.value, around)
        worker = create_worker(_until, self._stop, steps, _start_thread=False, _ignore_errors=True)
        worker.yielded.connect(lambda share: self.progress.set_value(round(100 * share)))
        worker.returned.connect(lambda restored: self._add(layer, restored, is_preview))
        worker.errored.connect(lambda error: self.status.set_value(cause_of(error)))
        worker.finished.connect(lambda: self._set_running(False))
        self.status.value, self.progress.value = "Working", 0
        self._set_running(True)
        worker.start()

    def _middle_of_view(self, layer: Image) -> list[float]:
        dims, point = self._viewer.dims, list(self._viewer.dims.point)
        for axis, at in zip(
            dims.displayed[::-1], self._viewer.scene.camera.center[::-1], strict=False
        ):
            point[axis] = at
        return list(layer.world_to_data(point))

    def _add(self, layer: Image, restored: Restored | None, is_preview: bool) -> None:
        if restored is None:
            self.status.value = "Cancelled."
            return
        if self._preview in self._viewer.layers:
            self._viewer.layers.remove(self._preview)
        state = layer.as_layer_data_tuple()[1]
        kept = (
            "scale",
            "rotate",
            "shear",
            "affine",
            "units",
            "rgb",
            "colormap",
            "gamma",
            "blending",
        )
        result = Image(
            restored.values,
            name=f"{layer.name} {'preview' if is_preview else 'deblurred'}",
            translate=layer.translate + layer.rotate @ np.multiply(layer.scale, restored.corner),
            **{name: state[name] for name in kept},
        )
        self._preview = result if is_preview else None
        self._viewer.add_layer(result)
        self.status.value = "\n".join(restored.notes)


def _until(
    stop: threading.Event, steps: Generator[float, None, Restored]
) -> Generator[float, None, Restored | None]:
    """None if it was stopped."""
    try:
        with cancellable(stop):
            return (yield from steps)
    except Cancelled:
        return None
