"""A night scene without its lights, so that the rest of it has a say in the blur."""

import numpy as np
import torch
from scipy import fft, ndimage

from tvrestore.blind.picture import Picture, luminance
from tvrestore.imaging.tone import STRAIGHT

_FADE, _NEIGHBOURHOOD = 4, 8  # standard deviations, in pixels
_QUIETEST = 0.1  # of the mean energy: a flatter place is raised no further


def away_from(clipped: np.ndarray) -> np.ndarray:
    """0 on and beside clipped pixels, rising smoothly to 1."""
    near = ndimage.maximum_filter(clipped, 5).astype(np.float32)
    return (1 - 2 * ndimage.gaussian_filter(near, _FADE)).clip(0) * (1 - near)


def levelled(picture: Picture) -> Picture:
    """Slopes are faded out round clipped pixels and evened out elsewhere, then integrated.

    A gain that changes slowly commutes with the blur, near enough, so the kernel stays the same.
    """
    grey = luminance(picture.values).numpy()
    gain = away_from(picture.clipped.numpy())
    down, right = (np.diff(grey, axis=a, append=grey.take([-1], a)) * gain for a in (0, 1))
    energy = ndimage.gaussian_filter(down**2 + right**2, _NEIGHBOURHOOD)
    gain = (energy / (energy.mean() + 1e-20) + _QUIETEST) ** -0.5
    divergence = np.diff(down * gain, axis=0, prepend=0) + np.diff(right * gain, axis=1, prepend=0)
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in grey.shape)
    # The offset drops the slow swells that integrating leaves.
    level = fft.idctn(-fft.dctn(divergence) / (rows[:, None] + columns + 2e-3))
    values = torch.from_numpy(level).float()[None]
    return Picture(values, torch.zeros_like(picture.clipped), STRAIGHT, picture.grain)
