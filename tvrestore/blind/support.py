"""Small operations on a kernel in the making: resizing, pruning and centring."""

import math

import numpy as np
from scipy import fft, ndimage

SPECK = np.outer([1, 6, 1], [1, 6, 1]) / 64  # where a search starts: hardly any blur
USUAL_EVENNESS = 0.5  # A search that has failed leaves less.


def resampled(kernel: np.ndarray, zoom: float, margin: int, reach: int) -> np.ndarray:
    """Magnify, in a frame `margin` wider than the kernel needs but within `reach` of the centre."""
    centre = np.array(kernel.shape) // 2
    extents = abs(np.argwhere(kernel > 0) - centre).max(0)
    halves = [min(math.ceil(extent * zoom + margin), reach) for extent in extents]
    places = [np.arange(-h, h + 1) / zoom + c for h, c in zip(halves, centre, strict=True)]
    grid = np.meshgrid(*places, indexing="ij")
    return _unit(ndimage.map_coordinates(kernel, grid, order=1, mode="grid-constant"))


def magnified(kernel: np.ndarray, zoom: float, longest: int) -> np.ndarray:
    """From a reduced copy to the picture itself, without the skirt that interpolation adds."""
    kernel = resampled(kernel, zoom, math.ceil(zoom), (longest - 1) // 2)
    return tight(pruned(kernel, 0.05, 0))


def narrowed(kernel: np.ndarray, sigma: float) -> np.ndarray:
    """With a Gaussian of `sigma` taken out, by Richardson-Lucy, which keeps it non-negative."""
    kernel = narrow = np.pad(kernel, 3)
    for _ in range(30):
        ratio = kernel / (ndimage.gaussian_filter(narrow, sigma, mode="constant") + 1e-12)
        narrow = narrow * ndimage.gaussian_filter(ratio, sigma, mode="constant")
    return tight(pruned(narrow, 0.01, 0))


def shrunk(kernel: np.ndarray, factor: float) -> np.ndarray:
    """The same blur as it acts on a picture `factor` times smaller: its low frequencies."""
    if math.isclose(factor, 1):
        return kernel
    down, across = (
        np.sinc(
            np.arange(-int(n / factor / 2) - 3, int(n / factor / 2) + 4)[:, None]
            - (np.arange(n) - n // 2) / factor
        )
        for n in kernel.shape
    )
    return _unit(down @ kernel @ across.T)


def typical(kernel: np.ndarray) -> float:
    """Like the peak, but not set by the one place where the camera paused."""
    return float(2 * (kernel**2).sum() / kernel.sum())


def evenness(kernel: np.ndarray) -> float:
    """1 if all of its values but the zeros are alike, and near 0 if one outweighs the rest."""
    return 2 / typical(kernel) / np.count_nonzero(kernel) * float(kernel.sum())


def pruned(kernel: np.ndarray, faintest: float, lightest: float) -> np.ndarray:
    """Drop values below `faintest` of the typical one, and islands below `lightest` of the sum."""
    kernel = np.where(kernel >= faintest * typical(kernel), kernel, 0)
    islands, _ = ndimage.label(kernel > 0, np.ones((3,) * kernel.ndim))
    masses = np.bincount(islands.ravel(), kernel.ravel()) / kernel.sum()
    return _unit(np.where((masses >= min(lightest, masses.max()))[islands], kernel, 0))


def cohesion(kernel: np.ndarray) -> float:
    """The share of the mass in one trail, allowing short gaps. A camera cannot jump."""
    trails, _ = ndimage.label(ndimage.maximum_filter(kernel > 0, 3), np.ones((3,) * kernel.ndim))
    return float(np.bincount(trails.ravel(), kernel.ravel()).max() / kernel.sum())


def likeness(one: np.ndarray, other: np.ndarray) -> float:
    """The correlation of two kernels at their best shift."""
    one, other = (ndimage.gaussian_filter(np.pad(k, 2), 0.6) for k in (one, other))
    room = [fft.next_fast_len(int(n)) for n in np.add(one.shape, other.shape)]
    overlap = fft.irfft2(fft.rfft2(one, room) * fft.rfft2(other, room).conj(), room).max()
    return float(overlap / np.linalg.norm(one) / np.linalg.norm(other))


def are_alike(one: np.ndarray, other: np.ndarray, least: float) -> bool:
    """Whether two kernels have about one length, and a `likeness` over `least`."""
    short, long = sorted(spread(kernel)[1] for kernel in (one, other))
    return bool(long < 1.4 * short) and likeness(one, other) > least


def offset(kernel: np.ndarray) -> np.ndarray:
    """The centre of mass, from the frame's centre."""
    return np.array(ndimage.center_of_mass(kernel)) - np.array(kernel.shape) // 2


def centred(kernel: np.ndarray) -> np.ndarray:
    """Pad the frame so that its centre is the pixel nearest the centre of mass."""
    kernel = np.pad(kernel, [(0, 1 - n % 2) for n in kernel.shape])
    shifts = offset(kernel).round().astype(int)
    return np.pad(kernel, [(max(-2 * shift, 0), max(2 * shift, 0)) for shift in shifts])


def tight(kernel: np.ndarray) -> np.ndarray:
    """Centred, in the smallest frame that holds it."""
    return resampled(centred(kernel), 1, 0, max(kernel.shape))


def trimmed(field: np.ndarray, longest: int) -> np.ndarray:
    """A grid of kernels without their faintest values, in the least frame within `longest`."""
    centre = np.array(field.shape[2:]) // 2

    def within(kernels: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return kernels[
            :,
            *(
                slice(c - r, c + r + 1)
                for c, r in zip(np.array(kernels.shape[1:]) // 2, reach, strict=True)
            ),
        ]

    flat = within(field.reshape(-1, *field.shape[2:]), np.minimum(centre, (longest - 1) // 2))
    flat = np.stack([pruned(_unit(kernel.clip(0)), 0.03, 0) for kernel in flat])
    flat = within(flat, abs(np.argwhere(flat.any(0)) - np.array(flat.shape[1:]) // 2).max(0))
    return flat.reshape(*field.shape[:2], *flat.shape[1:])


def spread(kernel: np.ndarray) -> np.ndarray:
    """The standard deviations along the principal axes, least first."""
    places = np.indices(kernel.shape).reshape(2, -1)
    return np.sqrt(np.linalg.eigvalsh(np.cov(places, aweights=kernel.ravel(), ddof=0)).clip(0))


def _unit(kernel: np.ndarray) -> np.ndarray:
    if kernel.sum() > 0:
        return kernel / kernel.sum()
    kernel[tuple(n // 2 for n in kernel.shape)] = 1
    return kernel
