"""From a colour sensor's Bayer mosaic to red, green and blue.

The interpolation is linear, so it keeps each colour's light, and only adds to the PSF.
"""

import numpy as np
from scipy import ndimage

PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
NOTE = "its Bayer mosaic ({}) is interpolated, so the output has red, green and blue"
_TENT = np.outer([1, 2, 1], [1, 2, 1]) / 4
_CROSS = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4


def shifted(pattern: str, rows: int, columns: int = 0) -> str:
    return "".join(np.roll(np.reshape(list(pattern), (2, 2)), (rows, columns), (0, 1)).flat)


def as_stored(mosaic: np.ndarray, pattern: str) -> str:
    """Programs differ on whether a pattern starts at the top row or the first. The data tell.

    The two greens of a cell are alike, and a flip moves them to the other diagonal.
    """
    height, width = (min(n, 1024) // 2 * 2 for n in mosaic.shape)
    cells = mosaic[:height, :width].astype(float).reshape(height // 2, 2, -1, 2)
    (a, b), (c, d) = np.nanmean(cells, (0, 2))
    stated, other = (abs(a - d), abs(b - c)) if pattern[0] == "G" else (abs(b - c), abs(a - d))
    return shifted(pattern, 1) if stated > 4 * other + 0.01 * abs(a + d) else pattern


def interpolated(mosaic: np.ndarray, pattern: str) -> np.ndarray:
    """`(3, h, w)`, in the mosaic's own type."""
    colours = np.empty((3, *mosaic.shape), mosaic.dtype)
    for plane, colour in zip(colours, "RGB", strict=True):
        own = np.zeros(mosaic.shape, np.result_type(mosaic.dtype, np.float32))
        for row, column in (divmod(n, 2) for n in range(4) if pattern[n] == colour):
            own[row::2, column::2] = mosaic[row::2, column::2]
        own = ndimage.convolve(own, _CROSS if colour == "G" else _TENT, mode="mirror")
        plane[...] = own if mosaic.dtype.kind == "f" else own.round()
    return colours
