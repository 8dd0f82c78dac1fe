"""How good a result is, judged from the data alone: its resolution, and what it leaves over."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tvrestore.blind import points
from tvrestore.imaging import units
from tvrestore.limits import MAX_ESTIMATED_SIDE
from tvrestore.restore import applying, tiling
from tvrestore.restore.pieces import Piece, Reader
from tvrestore.restore.plan import Plan
from tvrestore.restore.tiling import Region, Tile

_FOR_RINGS = {2: (256, 256), 3: (32, 96, 96)}
_FOR_RESIDUAL = {2: (512, 512), 3: (48, 160, 160)}
_FOR_STARS = (768, 768)
_THRESHOLD = 1 / 7  # of the correlation, by custom (Nieuwenhuizen et al. 2013)
_RINGS, _FEWEST_STARS = 24, 3


def _middle(frame: Sequence[int], sides: Sequence[int]) -> Region:
    whole = tuple(slice(0, size) for size in frame)
    part = tuple(slice(0, min(pair)) for pair in zip(frame, sides, strict=True))
    return tiling.moved_to(part, whole, frame)


def residual(plan: Plan, read: Reader) -> np.ndarray:
    """In the middle of one image: the data less the blurred result, `(h, w)`."""
    region = _middle(plan.image_shape[1:], _FOR_RESIDUAL[len(plan.image_shape) - 1])
    left = applying.residual(plan, Tile(region, region), read(region))[0].mean(0)
    return (left if left.ndim == 2 else left[len(left) // 2]).cpu().numpy()


def star_width(read: Reader, frame: Sequence[int]) -> float | None:
    """The FWHM in pixels of the stars in the middle of a plane, if it has some."""
    piece = read(_middle(frame, _FOR_STARS))
    grey = torch.where(piece.mask(), units.to_working(piece.pixels), torch.nan)[0].mean(0).numpy()
    try:
        found = points.measure([points.Window(grey, (0, 0))], math.inf, MAX_ESTIMATED_SIDE, frame)
    except ValueError:
        return None
    return round(float(np.mean(found.widths)), 2) if found.grey.count >= _FEWEST_STARS else None


def ring_resolutions(plan: Plan, read: Reader) -> tuple[float, float]:
    """By Fourier ring correlation across the frame: the finest period in pixels, before and after.

    It needs two images whose noise is independent. Adding and subtracting a draw of the sensor's
    own noise gives two, each as noisy as half the exposure, and both are restored.
    """
    assert plan.sensor is not None
    region = _middle(plan.image_shape[1:], _FOR_RINGS[len(plan.image_shape) - 1])
    values, scale = read(region).filled().to(plan.scale), plan.scale[0]
    draw = np.random.default_rng(0).standard_normal(values.shape)
    noise = values.new_tensor(draw) * plan.sensor.variance(values / scale).sqrt() * scale
    halves = values + noise, values - noise
    restored = [applying.apply(plan, Tile(region, region), Piece(one)).pixels for one in halves]
    return _finest_period(*halves), _finest_period(*map(units.to_working, restored))


def _finest_period(first: Tensor, second: Tensor) -> float:
    height, width = first.shape[-2:]
    taper = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1])
    planes = (one.cpu().numpy().reshape(-1, height, width) for one in (first, second))
    a, b = (np.fft.rfft2((one - one.mean()) * taper) for one in planes)
    rings = (2 * _RINGS * np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width))).round()

    def by_ring(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        products = (left * right.conj()).real.sum(0).ravel()
        return np.bincount(rings.astype(int).ravel(), products, _RINGS + 1)[: _RINGS + 1]

    powers = by_ring(a, a) * by_ring(b, b)
    used = np.flatnonzero(powers > 0)  # A small image leaves some rings empty.
    correlation = by_ring(a, b)[used] / np.sqrt(powers[used])
    under = np.flatnonzero(correlation[1:] < _THRESHOLD) + 1
    if not len(under):
        return 2.0
    around = [under[0], under[0] - 1]
    return round(
        2 * _RINGS / max(float(np.interp(_THRESHOLD, correlation[around], used[around])), 1), 2
    )
