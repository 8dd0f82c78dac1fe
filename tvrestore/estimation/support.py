"""Small operations on a kernel in the making: resizing, pruning and centring."""

import math

import numpy as np
from scipy import ndimage


def resampled(kernel: np.ndarray, zoom: float, margin: int, reach: int) -> np.ndarray:
    """Magnify, in a frame `margin` wider than the kernel needs but within `reach` of the centre."""
    centre = np.array(kernel.shape) // 2
    extents = abs(np.argwhere(kernel > 0) - centre).max(0)
    halves = [min(math.ceil(extent * zoom + margin), reach) for extent in extents]
    places = [np.arange(-h, h + 1) / zoom + c for h, c in zip(halves, centre, strict=True)]
    grid = np.meshgrid(*places, indexing="ij")
    return _unit(ndimage.map_coordinates(kernel, grid, order=1, mode="grid-constant"))


def shrunk(kernel: np.ndarray, factor: int) -> np.ndarray:
    """The same blur as it acts on a picture `factor` times smaller: its low frequencies."""
    if factor == 1:
        return kernel
    down, across = (
        np.sinc(
            np.arange(-(n // factor // 2) - 3, n // factor // 2 + 4)[:, None]
            - (np.arange(n) - n // 2) / factor
        )
        for n in kernel.shape
    )
    return _unit(down @ kernel @ across.T)


def pruned(kernel: np.ndarray, faintest: float, lightest: float) -> np.ndarray:
    """Drop values below `faintest` of the peak, and islands below `lightest` of the total."""
    kernel = np.where(kernel >= faintest * kernel.max(), kernel, 0)
    islands, _ = ndimage.label(kernel > 0, np.ones((3, 3)))
    masses = np.bincount(islands.ravel(), kernel.ravel()) / kernel.sum()
    return _unit(np.where((masses >= min(lightest, masses.max()))[islands], kernel, 0))


def cohesion(kernel: np.ndarray) -> float:
    """The share of the mass in one trail, allowing short gaps. A camera cannot jump."""
    trails, _ = ndimage.label(ndimage.maximum_filter(kernel > 0, 3), np.ones((3, 3)))
    return float(np.bincount(trails.ravel(), kernel.ravel()).max() / kernel.sum())


def offset(kernel: np.ndarray) -> np.ndarray:
    """The centre of mass, from the frame's centre."""
    return np.array(ndimage.center_of_mass(kernel)) - np.array(kernel.shape) // 2


def centred(kernel: np.ndarray) -> np.ndarray:
    """Pad the frame so that its centre is the pixel nearest the centre of mass."""
    shifts = offset(kernel).round().astype(int)
    return np.pad(kernel, [(max(-2 * shift, 0), max(2 * shift, 0)) for shift in shifts])


def spread(kernel: np.ndarray) -> np.ndarray:
    """The standard deviations along the principal axes, least first."""
    places = np.indices(kernel.shape).reshape(2, -1)
    return np.sqrt(np.linalg.eigvalsh(np.cov(places, aweights=kernel.ravel(), ddof=0)).clip(0))


def _unit(kernel: np.ndarray) -> np.ndarray:
    if kernel.sum() > 0:
        return kernel / kernel.sum()
    kernel[kernel.shape[0] // 2, kernel.shape[1] // 2] = 1
    return kernel
