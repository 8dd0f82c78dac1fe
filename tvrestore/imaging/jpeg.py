"""How coarsely a picture was quantised as a JPEG: from its tables, or from its pixels alone."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

LUMA = (0.299, 0.587, 0.114)  # JPEG keeps this mix at full size, and the colours at half
_BLOCK = 8
# The lowest frequencies of a block. In a blurred picture the others are nearly all zero.
_LOW = ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0))
_STEPS = np.arange(2, 65, dtype=np.float32)
_LEAST_BLOCKS = 40
_MOST_SIDE = 512


def step_from_table(table: Sequence[int]) -> float:
    """The mean step of the lowest frequencies, on the [0, 1] scale, from 64 values in rows."""
    return float(np.mean([table[row * _BLOCK + column] for row, column in _LOW])) / 255


def step_from_pixels(channels: np.ndarray) -> float:
    """The same from `(C, h, w)` on the [0, 1] scale, however cropped; 0 if it shows none."""
    channels = 255 * channels[:, :_MOST_SIDE, :_MOST_SIDE]
    counts = np.tensordot(LUMA, channels, 1) if len(channels) == 3 else channels.mean(0)
    counts = counts.astype(np.float32)  # Its logarithms and cosines are several times quicker.
    # Clipping on decoding moves a block's coefficients off their steps.
    clipped = ((channels < 0.5) | (channels > 254.5)).any(0)
    if min(counts.shape) < 6 * _BLOCK:
        return 0.0
    top, left = _grid_origin(counts.T), _grid_origin(counts)
    blocks, spoilt = (_blocks(plane[top:, left:]) for plane in (counts, clipped))
    spectra = fft.dctn(blocks, axes=(1, 2), norm="ortho")[~spoilt.any((1, 2))]
    steps = [_comb_step(spectra[:, row, column]) for row, column in _LOW]
    found = [step for step in steps if step]
    return float(np.mean(found)) / 255 if len(found) >= 3 else 0.0


def _blocks(plane: np.ndarray) -> np.ndarray:
    rows, columns = (n // _BLOCK for n in plane.shape)
    whole = plane[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    return whole.swapaxes(1, 2).reshape(-1, _BLOCK, _BLOCK)


def _grid_origin(counts: np.ndarray) -> int:
    """Where blocks start along the rows: there, the high frequencies are most often empty."""
    windows = np.lib.stride_tricks.sliding_window_view(counts[::2], _BLOCK, axis=1)
    high = abs(windows @ fft.dct(np.eye(_BLOCK, dtype=counts.dtype), norm="ortho")[:, 3:])
    fullness = np.log(high + 0.5).mean((0, 2))
    return int(np.argmin([fullness[start::_BLOCK].mean() for start in range(_BLOCK)]))


def _comb_step(coefficients: np.ndarray) -> int:
    """The step whose multiples the coefficients lie on, or 0."""
    # Zero is a multiple of every step, so it says nothing.
    sizes = abs(coefficients[abs(coefficients) > 1.5])
    if len(sizes) < _LEAST_BLOCKS:
        return 0
    turns = sizes / _STEPS[:, None]
    fits = np.where(turns < 0.5, -1, np.cos(2 * np.pi * turns)).mean(1)
    # A step's divisors fit too, but less well, since rounding is a larger share of them.
    return int(_STEPS[fits.argmax()]) if fits.max() > 0.2 + 3 / len(sizes) ** 0.5 else 0
