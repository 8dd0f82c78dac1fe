#!/usr/bin/env python3
"""Make the demo's input and the manual's pictures again.

The page's needs Chromium, and napari's a screen: `xvfb-run scripts/make_assets.py`.
Name some to make only those.
"""

import functools
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from scipy import ndimage, signal
from simulation import filaments, imaged
from skimage import data

from tvrestore import deblur, fuse
from tvrestore.psf import specs
from tvrestore.psf.optics import Optics
from tvrestore.view.choices import Flags
from tvrestore.view.server import serving

ASSETS = Path(__file__).resolve().parents[1] / "assets"
PICTURES = ASSETS.with_name("docs") / "pictures"
VOXEL = 0.25, 0.1, 0.1


def shake(side: int = 25) -> np.ndarray:
    """A hooked trail, as an unsteady hand leaves."""
    t = np.linspace(-1, 1, 4000)
    trail = np.stack([7 * np.sin(2.6 * t + 0.9), 9 * t + 2 * np.sin(4 * t)])
    trail -= trail.mean(1, keepdims=True)
    kernel = np.histogram2d(*trail, bins=side, range=[[-side / 2, side / 2]] * 2)[0]
    kernel = ndimage.gaussian_filter(kernel, 0.4)
    return kernel / kernel.sum()


def shaken() -> None:
    blurred = signal.fftconvolve(data.astronaut().astype(float), shake()[..., None], "valid")
    noise = np.random.default_rng(0).normal(scale=1.0, size=blurred.shape)
    pixels = (blurred + noise).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(pixels).save(ASSETS / "shaken.png", optimize=True)


def fused() -> None:
    scene, random, shots = Image.fromarray(data.astronaut()), np.random.default_rng(0), []
    for turns, (degrees, shift) in enumerate(((0, (0, 0)), (1.5, (9, -6)), (-1, (-7, 8)))):
        moved = np.asarray(scene.rotate(degrees, Image.Resampling.BICUBIC, translate=shift), float)
        blurred = signal.fftconvolve(moved, np.rot90(shake(), turns)[..., None], "same")
        noisy = blurred + random.normal(scale=2.0, size=blurred.shape)
        shots.append(noisy[30:-30, 30:-30].round().clip(0, 255).astype(np.uint8))
    shots.append(fuse(shots, channel_axis=-1, base=0))
    strip = np.hstack([shot[:280, 80:320] for shot in shots])
    Image.fromarray(strip).save(PICTURES / "fused.jpg", quality=92)


def page() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        source = Path(shutil.copy(ASSETS / "shaken.png", folder))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 940, "height": 668})
        with serving(source, Flags()) as server:
            tab.goto(server.url)
            expect(tab.locator("#command")).not_to_be_empty(timeout=120_000)
            expect(tab.locator("#busy")).to_be_hidden(timeout=120_000)
            expect(tab.locator("#guesses img:not([src])")).to_have_count(0, timeout=120_000)
            tab.locator("#divider").fill("46")
            tab.screenshot(path=PICTURES / "page.jpg", quality=90)


@functools.cache
def stacks() -> dict[str, np.ndarray]:
    spec, shape = "widefield:1.4,520,1.515", (32, 128, 128)
    truth = filaments(shape, 25)
    stack = imaged(truth, Optics.from_spec(spec).completed().psf(VOXEL, shape))
    return {"recorded": stack, "restored": deblur(stack, spec, spacing=VOXEL), "truth": truth}


def microscopy() -> None:
    volumes = stacks()
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    columns = figure.subplots(2, 3, height_ratios=(128, 80)).T
    for (top, side), (name, volume) in zip(columns, volumes.items(), strict=True):
        style = {"cmap": "gray", "vmin": 0, "vmax": np.quantile(volume, 0.9995)}
        top.imshow(volume[16], **style)
        side.imshow(volume[:, 60], aspect=VOXEL[0] / VOXEL[2], **style)
        top.set(title=name, xticks=[], yticks=[], ylabel="XY")
        side.set(xticks=[], yticks=[], ylabel="XZ")
    figure.savefig(PICTURES / "microscopy.jpg", dpi=100, pil_kwargs={"quality": 90})


@functools.cache
def skies() -> dict[str, np.ndarray]:
    """Stars that grow longer towards the corners, on a cloud with a dark lane."""
    random, (rows, columns) = np.random.default_rng(4), np.mgrid[-160:160, -160:160]
    waves = (ndimage.gaussian_filter(random.standard_normal(rows.shape), s) * s for s in (2, 5, 12))
    cloud = 300 * np.exp(1.6 * sum(waves) - (np.hypot(rows, 0.8 * columns) / 80) ** 3)
    light = (
        signal.fftconvolve(cloud * (abs(rows - 0.4 * columns) > 3), specs.moffat(3.3, 3), "same")
        + 500
    )
    for place in random.uniform(-152, 152, (110, 2)):
        distance = np.hypot(*place)
        offsets = np.stack([rows - place[0], columns - place[1]], -1)
        along, across = offsets @ place / distance, offsets @ (place[::-1] * [1, -1]) / distance
        length = 3.2 + 2.2 * (distance / 200) ** 2
        profile = (1 + (along / length) ** 2 + (across / 3.2) ** 2) ** -3
        light += 10 ** random.uniform(3.4, 5.3) * profile / profile.sum()
    frame = np.float32(random.poisson(light))
    frames = {"recorded": frame, "restored": deblur(frame)}
    return {name: np.arcsinh((values - 450) / 150) / 3.5 for name, values in frames.items()}


def astronomy() -> None:
    figure = Figure(figsize=(9, 4.7), layout="constrained")
    for panel, (name, values) in zip(figure.subplots(1, 2), skies().items(), strict=True):
        panel.imshow(values, cmap="gray", vmin=0, vmax=1)
        panel.set(title=name, xticks=[], yticks=[])
    figure.savefig(PICTURES / "astronomy.jpg", dpi=100, pil_kwargs={"quality": 90})


def overview() -> None:
    """Before above, and after below."""
    photograph = np.asarray(Image.open(ASSETS / "shaken.png"))
    planes = [stacks()[name][16] for name in ("recorded", "restored")]
    pairs = {
        "photograph": [p[:300, 70:370] for p in (photograph, deblur(photograph, channel_axis=-1))],
        "star field": [sky[10:310, 10:310] for sky in skies().values()],
        "microscope stack": [plane / np.quantile(plane, 0.999) for plane in planes],
    }
    figure = Figure(figsize=(9.3, 6.3), layout="constrained")
    panels = figure.subplots(2, 3)
    for column, (name, pair) in zip(panels.T, pairs.items(), strict=True):
        column[0].set(title=name)
        for panel, values in zip(column, pair, strict=True):
            panel.imshow(values, cmap="gray", vmin=0, vmax=1)
            panel.set(xticks=[], yticks=[])
    for panel, name in zip(panels[:, 0], ("before", "after"), strict=True):
        panel.set_ylabel(name, fontsize=12)
    figure.savefig(PICTURES / "overview.jpg", dpi=100, pil_kwargs={"quality": 90})


def plugin() -> None:
    import napari
    from qtpy.QtWidgets import QApplication

    viewer = napari.Viewer()
    viewer.window.resize(1200, 720)
    viewer.add_image(stacks()["recorded"], name="cells", scale=VOXEL)
    widget = viewer.window.add_plugin_dock_widget("tvrestore")[1]
    widget.run.native.click()
    while not widget.run.enabled:
        QApplication.processEvents()
        time.sleep(0.05)
    viewer.canvas.grid.enabled = True
    viewer.reset_view()
    for _ in range(10):
        QApplication.processEvents()
    shot = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False))
    shot.convert("RGB").save(PICTURES / "napari.jpg", quality=90)
    viewer.close()


if __name__ == "__main__":
    for make in (shaken, fused, page, microscopy, astronomy, overview, plugin):
        if make.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            make()
