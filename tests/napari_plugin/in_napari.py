"""The plug-in, in napari itself. It needs a screen, which `test_widget.py` sees to."""

import contextlib
import threading
import time

import numpy as np
import pytest
from samples import psnr
from scipy import ndimage
from simulation import filaments, imaged

from tvrestore import deblur
from tvrestore.model import in_place
from tvrestore.psf.specs import gaussian

pytestmark = pytest.mark.filterwarnings("ignore:::(?!tvrestore)", "ignore::ResourceWarning")


@pytest.fixture(scope="module")
def window(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as stack:
        for folder in ("XDG_CONFIG_HOME", "XDG_CACHE_HOME"):
            patch.setenv(folder, str(tmp_path_factory.mktemp("napari")))
        import napari

        viewer = napari.Viewer(show=False)
        stack.callback(viewer.close)
        yield viewer, viewer.window.add_plugin_dock_widget("tvrestore")[1]


@pytest.fixture
def plugin(window):
    window[0].layers.clear()
    window[1].strength.value = 0
    return window


def finished(widget, button=None):
    from qtpy.QtWidgets import QApplication

    if button is not None:
        button.native.click()
    while not widget.run.enabled:
        QApplication.processEvents()
        time.sleep(0.005)
    return widget.status.value


def test_a_volume_is_restored_from_optics_as_the_function_does_it(plugin):
    viewer, widget = plugin
    stack = imaged(filaments((8, 32, 36), 4), np.ones((3, 3, 3)) / 27) + 100
    layer = viewer.add_image(stack, name="cells", translate=(1, 2, 3), colormap="green")
    widget.source.value, widget.microscope.value = "Optics", "confocal"
    assert "set the layer's scale" in finished(widget, widget.run)
    layer.scale, layer.units = (300, 100, 100), "nm"
    assert "0.1 x 0.1 x 0.3 µm" in finished(widget, widget.run)
    result = viewer.layers["cells deblurred"]
    expected = deblur(stack, "confocal:1.4,520", spacing=(0.3, 0.1, 0.1))
    np.testing.assert_allclose(result.data, expected, atol=1e-3 * expected.max())
    assert result.colormap.name == "green" and result.units == layer.units
    np.testing.assert_array_equal(result.extent.world, layer.extent.world)


def test_a_preview_is_the_crop_in_view_of_the_result_and_strength_sharpens_it(plugin):
    viewer, widget = plugin
    truth = ndimage.zoom(np.random.default_rng(0).random((2, 6, 90)), (1, 8, 8), order=0)
    viewer.add_image(ndimage.gaussian_filter(truth, (0, 1.5, 1.5)), name="a", scale=(1, 2, 2))
    viewer.add_image(100 + 1000 * np.pad(gaussian(1.5), 8), name="psf", scale=(2, 2))
    widget.is_volume.value, widget.source.value = False, "A layer"
    assert "holds the PSF" in finished(widget, widget.preview)
    widget.psf_layer.value = viewer.layers["psf"]
    viewer.dims.set_point(0, 1)
    viewer.scene.camera.center = 0, 40, 800
    crops = []
    for widget.strength.value in (-4, 0):
        assert "subtracted a background" in finished(widget, widget.preview)
        crops.append(viewer.layers["a preview"].data[0])
    assert list(viewer.layers["a preview"].translate) == [1, 0, 2 * 208]
    assert psnr(crops[1], truth[1, :, 208:592]) > psnr(crops[0], truth[1, :, 208:592])
    finished(widget, widget.run)
    assert [layer.name for layer in viewer.layers] == ["a", "psf", "a deblurred"]
    assert psnr(crops[1], viewer.layers[-1].data[1, :, 208:592]) > 40


def test_the_psf_is_measured_from_the_beads_of_another_layer(plugin):
    viewer, widget = plugin
    rng, points = np.random.default_rng(0), np.zeros((96, 96))
    points[16::30, 16::30] = 2e5
    beads = rng.poisson(ndimage.gaussian_filter(points, 2) + 100).astype("u2")
    viewer.add_image(beads[:48, :48], name="a")
    viewer.add_image(beads, name="beads")
    widget.source.value, widget.psf_layer.value = "Beads in a layer", viewer.layers["beads"]
    assert "the mean of 9 points, FWHM 4.7" in finished(widget, widget.run)
    assert viewer.layers[-1].data.max() > 1.5 * beads.max()


def test_work_is_off_the_interfaces_thread_and_can_be_cancelled(plugin, monkeypatch):
    viewer, widget = plugin
    threads, begun, solve = [], threading.Event(), in_place.solve

    def endless(*arguments, **options):
        threads.append(threading.get_ident())
        begun.set()
        return solve(*arguments, **options | {"max_iter": 10**6, "tol": 0})

    monkeypatch.setattr(in_place, "solve", endless)
    viewer.add_image(np.random.default_rng(0).random((40, 40)), scale=(0.1, 0.1))
    widget.source.value = "Optics"
    widget.run.native.click()
    assert begun.wait(30) and threads != [threading.get_ident()]
    assert finished(widget, widget.cancel) == "Cancelled." and len(viewer.layers) == 1
