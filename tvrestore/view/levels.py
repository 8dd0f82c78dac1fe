"""The levels that a plane is shown with, until the user sets others."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from tvrestore.imaging import profiles
from tvrestore.view.display import Box, Display, Levels, Read, depth_axis

_SAMPLED_PIXELS, _SAMPLED_PLANES = 250_000, 5
_ENDS, _HEADROOM = (0.001, 0.999), 1.2
# A quantile of the input, and the share of white at which it is shown at least.
_SKY, _SPECIMEN = (0.5, 0.15), (0.99, 0.6)


def automatic(shown: Display, restored: Read | None = None, side: int = 0) -> Levels:
    """Restoring makes a specimen's peaks several times brighter, and one scale has to show both.

    So white comes from the `restored` square of this `side` where the plane is brightest, and the
    shadows are lifted until the input can be read beside it.
    """
    series, kind = shown.planes.series, shown.planes.origin.likeliest
    if kind is None and series.pixels.dtype == np.uint8:
        return Levels()
    if kind is None and series.pixels.dtype == np.uint16 and series.colour == "rgb":
        return Levels(0, 2 ** (series.bits or 16) - 1)
    values = _sample(shown)
    low, high = map(float, np.quantile(values, _ENDS))
    high = low + _HEADROOM * ((high - low) or abs(low) or 1)
    if restored is not None and kind is profiles.MICROSCOPE:
        plane = replace(shown, row=None)
        peaks = plane.values(restored, _brightest(plane, side))
        high = max(high, float(np.quantile(np.nan_to_num(peaks.astype(float)), _ENDS[1])))
    quantile, goal = _SKY if kind is profiles.SKY else _SPECIMEN
    share = float(np.clip((np.quantile(values, quantile) - low) / (high - low), 1e-3, goal))
    lift = math.log2(goal / (1 - goal) * (1 - share) / share) if kind else 0
    digits = 4 + math.ceil(math.log10(1 + abs(high) / (high - low)))
    return Levels(float(f"{low:.{digits}g}"), float(f"{high:.{digits}g}"), round(4 * lift) / 4)


def _step(shown: Display) -> int:
    return math.ceil(math.sqrt(math.prod(shown.planes.shape[1:]) / _SAMPLED_PIXELS))


def _sample(shown: Display) -> np.ndarray:
    """Values from all through the stack, so that moving along it keeps the levels."""
    planes, positions = shown.planes, [shown.position]
    if (axis := depth_axis(planes)) is not None:
        depths = np.linspace(0, planes.series.pixels.shape[axis] - 1, _SAMPLED_PLANES)
        positions = [{**shown.position, axis: round(z)} for z in depths]
    every = slice(None, None, _step(shown))
    pieces = [planes.read(planes.index_at(at), (every, every)) for at in positions]
    values = np.concatenate([piece.pixels.numpy()[piece.mask().numpy()] for piece in pieces])
    return values.astype(float) if values.size else np.zeros(1)


def _brightest(shown: Display, side: int) -> Box:
    """One of the squares that the page asks for, so that restoring it is not wasted."""
    step = _step(shown)
    every = slice(None, None, step)
    grey = np.nan_to_num(shown.original(shown.position, (every, every)).astype(float)).sum(0)
    top, left = np.unravel_index(ndimage.uniform_filter(grey, 5).argmax(), grey.shape)
    return shown.box(int(left) * step // side * side, int(top) * step // side * side, side, side)
