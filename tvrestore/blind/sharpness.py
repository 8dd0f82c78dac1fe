"""How wide a picture's strongest edges are. It needs no kernel, so it can overrule one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_FINE, _COARSE = 0.7, 1.6
_CELL = 12
_STRONGEST = 0.15
_WIDEST = 8.0
_PAPER = 0.2


@dataclass(frozen=True)
class EdgeWidths:
    """Standard deviations in pixels, as if each edge were a step under a Gaussian blur."""

    usual: float  # the median
    narrow: float  # one strong edge in ten is sharper than this
    widest_way: float  # the median in the direction that is most blurred


def edge_widths(grey: np.ndarray, clipped: np.ndarray) -> EdgeWidths:
    """A sharp step loses more of its slope to a further blur than a soft one does."""
    # Clipping steepens the edge of a light. So much of it as in print is paper, and has to count.
    counted = ~ndimage.maximum_filter(clipped, 7) | (clipped.mean() > _PAPER)
    fine, coarse = (
        [counted * ndimage.gaussian_filter(grey, sigma, order) for order in ((1, 0), (0, 1))]
        for sigma in (_FINE, _COARSE)
    )
    overall = _widths(np.hypot(*fine), np.hypot(*coarse))
    turns = [(math.cos(angle), math.sin(angle)) for angle in np.arange(4) * math.pi / 4]
    by_direction = [
        np.median(_widths(*(abs(cos * down + sin * right) for down, right in (fine, coarse))))
        for cos, sin in turns
    ]
    narrow, usual = np.quantile(overall, [0.1, 0.5])
    return EdgeWidths(float(usual), float(narrow), float(max(by_direction)))


def _widths(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    rows, columns = (n // _CELL for n in fine.shape)
    fine, coarse = (
        slopes[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL).max((1, 3))
        for slopes in (fine, coarse)
    )
    strong = coarse >= np.quantile(coarse, 1 - _STRONGEST)
    ratio = (fine[strong] / coarse[strong].clip(1e-12)) ** 2
    variance = (_COARSE**2 - ratio * _FINE**2) / (ratio - 1).clip(1e-6)
    return np.sqrt(variance.clip(0, _WIDEST**2))
