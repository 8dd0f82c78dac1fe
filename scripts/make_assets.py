#!/usr/bin/env python3
"""Make the demo's input and the manual's pictures again. The page's needs Chromium."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from scipy import ndimage, signal
from simulation import filaments, imaged
from skimage import data

import tvrestore
from tvrestore.psf import specs
from tvrestore.psf.optics import Optics
from tvrestore.view.choices import Flags
from tvrestore.view.server import serving

ASSETS = Path(__file__).resolve().parents[1] / "assets"


def shake(side: int = 25) -> np.ndarray:
    """A hooked trail, as an unsteady hand leaves."""
    time = np.linspace(-1, 1, 4000)
    trail = np.stack([7 * np.sin(2.6 * time + 0.9), 9 * time + 2 * np.sin(4 * time)])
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
    shots.append(tvrestore.fuse(shots, channel_axis=-1, base=0))
    strip = np.hstack([shot[:280, 80:320] for shot in shots])
    Image.fromarray(strip).save(ASSETS / "fused.jpg", quality=92)


def page() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        source = Path(shutil.copy(ASSETS / "shaken.png", folder))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 940, "height": 668})
        with serving(source, Flags()) as server:
            tab.goto(server.url)
            expect(tab.locator(".leaflet-after-pane img")).to_be_attached(timeout=120_000)
            tab.locator("#divider").fill("46")
            tab.screenshot(path=ASSETS / "page.jpg", quality=90)


def microscopy() -> None:
    spec, voxel, shape = "widefield:1.4,520,1.515", (0.25, 0.1, 0.1), (32, 128, 128)
    truth = filaments(shape, 25)
    stack = imaged(truth, Optics.from_spec(spec).completed().psf(voxel, shape))
    volumes = {
        "recorded": stack,
        "restored": tvrestore.deblur(stack, spec, spacing=voxel),
        "truth": truth,
    }
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    columns = figure.subplots(2, 3, height_ratios=(128, 80)).T
    for (top, side), (name, volume) in zip(columns, volumes.items(), strict=True):
        style = {"cmap": "gray", "vmin": 0, "vmax": np.quantile(volume, 0.9995)}
        top.imshow(volume[16], **style)
        side.imshow(volume[:, 60], aspect=voxel[0] / voxel[2], **style)
        top.set(title=name, xticks=[], yticks=[], ylabel="XY")
        side.set(xticks=[], yticks=[], ylabel="XZ")
    figure.savefig(ASSETS / "microscopy.jpg", dpi=100, pil_kwargs={"quality": 90})


def astronomy() -> None:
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
    figure = Figure(figsize=(9, 4.7), layout="constrained")
    frames = {"recorded": frame, "restored": tvrestore.deblur(frame)}
    for panel, (name, values) in zip(figure.subplots(1, 2), frames.items(), strict=True):
        panel.imshow(np.arcsinh((values - 450) / 150), cmap="gray", vmin=0, vmax=3.5)
        panel.set(title=name, xticks=[], yticks=[])
    figure.savefig(ASSETS / "astronomy.jpg", dpi=100, pil_kwargs={"quality": 90})


if __name__ == "__main__":
    for make in (shaken, fused, page, microscopy, astronomy):
        make()
