"""How wide a picture's strongest edges are. It needs no kernel."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage, special
from torch import Tensor

# Edge widths, in pixels. A good lens gives up to the first, and a soft one up to the second.
CRISP, SOFT = 0.5, 0.92
_FINE, _COARSE = 0.7, 1.6
_CELL = 12
_STRONGEST, _LEAST_RATIO = 0.15, 0.95
_WIDEST = 8.0
_PAPER = 0.2
_FAINTEST = 0.25  # of a strong edge's slope
_SHADING, _PLAIN = 3, 0.01  # a width in pixels, and a share of the picture's range
_EDGES, _MONOTONE = 400, 0.93


@dataclass(frozen=True)
class EdgeWidths:
    """Standard deviations in pixels, as if each edge were a step under a Gaussian blur."""

    usual: float  # the median
    narrow: float  # one strong edge in ten is sharper than this
    widest_way: float  # the median in the direction that is most blurred

    @property
    def softness(self) -> float:
        """A straight trail leaves the edges along it sharp, so the widest way counts too."""
        return max(self.usual, (self.usual + self.widest_way) / 2)


def edge_widths(grey: np.ndarray, clipped: np.ndarray) -> EdgeWidths:
    """A sharp step loses more of its slope to a further blur than a soft one does."""
    # Clipping steepens the edge of a light. So much of it as in print is paper, and has to count.
    counted = ~ndimage.maximum_filter(clipped, 7) | (clipped.mean() > _PAPER)
    fine, coarse = (
        [counted * slope for slope in _slopes(grey, sigma)] for sigma in (_FINE, _COARSE)
    )
    overall = _widths(_lengths(*fine), _lengths(*coarse))
    turns = [(math.cos(angle), math.sin(angle)) for angle in np.arange(4) * math.pi / 4]
    by_direction = [
        np.median(_widths(*(abs(cos * down + sin * right) for down, right in (fine, coarse))))
        for cos, sin in turns
    ]
    narrow, usual = np.quantile(overall, [0.1, 0.5])
    return EdgeWidths(float(usual), float(narrow), float(max(by_direction)))


def cell_widths(grey: np.ndarray) -> np.ndarray:
    """The width of the strongest edge in each square cell, or NaN where there is none."""
    fine, coarse = (_peaks(_lengths(*_slopes(grey, sigma))) for sigma in (_FINE, _COARSE))
    has_edge = coarse > _FAINTEST * np.quantile(coarse, 1 - _STRONGEST / 3)
    return np.where(has_edge, _from_slopes(fine, coarse), np.nan)


def is_plain(grey: np.ndarray) -> bool:
    """Whether it is only shading and noise, as a clear sky is, and so cannot show any blur."""
    fine = ndimage.gaussian_filter(grey, _SHADING)[::2, ::2]  # It has nothing finer left.
    coarse = ndimage.gaussian_filter(fine, _SHADING * 3**0.5 / 2)  # twice as wide in all
    rim = min(2 * _SHADING, min(fine.shape) // 4)
    noise = np.median(abs(np.diff(grey[::2], 2))) / 1.65
    detail = abs(fine - coarse)[rim:-rim, rim:-rim].max()
    # White noise reaches 0.4 of its deviation in this band.
    return bool(detail < 0.5 * noise + _PLAIN * np.ptp(coarse))


def isotropy(grey: np.ndarray) -> float:
    """The energy of the slopes in the weakest direction, over that in the strongest."""
    slopes = np.reshape(np.gradient(ndimage.gaussian_filter(grey, 1)), (2, -1))
    least, most = np.linalg.eigvalsh(np.cov(slopes))
    return float(least / most) if most > 0 else 1.0


def skew(grey: np.ndarray, clipped: np.ndarray, width: float) -> float:
    """How much longer the bright tail of a typical edge is than its dark one.

    A round blur gives both the same length, so this is 0 unless a tone curve came after it.
    """
    down, right = (
        ndimage.gaussian_filter(grey, max(width / 2, _FINE), o) for o in ((1, 0), (0, 1))
    )
    slope = np.hypot(down, right) * ~ndimage.maximum_filter(clipped, int(6 * width) | 1)
    peaks = np.argwhere((slope == ndimage.maximum_filter(slope, 5)) & (slope > 0))
    at = tuple(peaks[np.argsort(-slope[*peaks.T])[:_EDGES]].T)
    steps = np.linspace(-3, 3, 25)[:, None] * width / slope[at]
    places = [at[0] + steps * down[at], at[1] + steps * right[at]]
    profiles = ndimage.map_coordinates(grey, places, order=1, mode="nearest")
    rise = profiles[-1] - profiles[0]
    is_step = rise > _MONOTONE * abs(np.diff(profiles, axis=0)).sum(0)
    if is_step.sum() < _EDGES / 10:
        return 0.0
    shares = (profiles - profiles[0])[:, is_step] / rise[is_step]
    dark, middle, bright = (special.expit(30 * (at - shares)).sum(0) for at in (0.15, 0.5, 0.85))
    return float(np.median((dark + bright - 2 * middle) / (bright - dark)))


def _slopes(grey: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Down and across, under a Gaussian. Adding whole rows takes half of SciPy's time."""
    reach = round(4 * sigma)
    point = np.eye(2 * reach + 1)[reach]
    bell, slope = (
        ndimage.gaussian_filter1d(point, sigma, order=n, mode="constant") for n in (0, 1)
    )
    wide = torch.from_numpy(np.pad(grey, reach, "symmetric"))

    def filtered(image: Tensor, taps: np.ndarray, axis: int) -> Tensor:
        first, *others = image.unfold(axis, len(taps), 1).unbind(-1)[::-1]
        total = first * taps[0]
        for shifted, tap in zip(others, taps[1:], strict=True):
            total.add_(shifted, alpha=tap)
        return total

    down, across = (filtered(filtered(wide, a, 0), b, 1) for a, b in ((slope, bell), (bell, slope)))
    return down.numpy(), across.numpy()


def _lengths(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.sqrt(down * down + across * across)  # `hypot` takes six times as long.


def _peaks(slopes: np.ndarray) -> np.ndarray:
    rows, columns = (n // _CELL for n in slopes.shape)
    # Down the rows first: one reduction over both axes takes ten times as long.
    strips = slopes[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns * _CELL).max(1)
    return strips.reshape(rows, columns, _CELL).max(2)


def _widths(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    fine, coarse = _peaks(fine), _peaks(coarse)
    # Smoothing steepens no edge. Where it seems to, it has reached across to a clipped one.
    is_edge = fine > _LEAST_RATIO * coarse
    if not is_edge.any():
        return np.zeros(1)
    strong = is_edge & (coarse >= np.quantile(coarse[is_edge], 1 - _STRONGEST))
    return _from_slopes(fine[strong], coarse[strong])


def _from_slopes(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    ratio = (fine / coarse.clip(1e-12)) ** 2
    variance = (_COARSE**2 - ratio * _FINE**2) / (ratio - 1).clip(1e-6)
    return np.sqrt(variance.clip(0, _WIDEST**2))
