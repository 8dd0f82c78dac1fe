#!/usr/bin/env python3
"""Make the demo's input and the README's picture again, from scikit-image's astronaut."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal
from skimage import data

import tvrestore

ASSETS = Path(__file__).resolve().parents[1] / "assets"


def shake(side: int = 25) -> np.ndarray:
    """A hooked trail, as an unsteady hand leaves."""
    time = np.linspace(-1, 1, 4000)
    trail = np.stack([7 * np.sin(2.6 * time + 0.9), 9 * time + 2 * np.sin(4 * time)])
    trail -= trail.mean(1, keepdims=True)
    kernel = np.histogram2d(*trail, bins=side, range=[[-side / 2, side / 2]] * 2)[0]
    kernel = ndimage.gaussian_filter(kernel, 0.4)
    return kernel / kernel.sum()


def main() -> None:
    blurred = signal.fftconvolve(data.astronaut().astype(float), shake()[..., None], "valid")
    noise = np.random.default_rng(0).normal(scale=1.0, size=blurred.shape)
    shaken = (blurred + noise).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(shaken).save(ASSETS / "shaken.png", optimize=True)
    restored = tvrestore.deblur(shaken, channel_axis=-1)
    gap = np.full((len(shaken), 6, 3), 255, np.uint8)
    pair = np.hstack([shaken, gap, restored])[:330]
    Image.fromarray(pair).save(ASSETS / "before_after.jpg", quality=93, subsampling=0)


if __name__ == "__main__":
    main()
