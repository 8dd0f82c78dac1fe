"""A PSF as a grey picture."""

import math

import numpy as np

from tvrestore.psf.stored import FIELD_AXES


def picture_of(psf: np.ndarray, most_nodes: int = 12) -> tuple[np.ndarray, str]:
    """The first kernel, the middle plane of a 3-D one, or a field's kernels where they belong."""
    first = psf[0, 0] if psf.ndim > 3 else psf
    size = f"{first.shape[-1]} x {first.shape[-2]}"
    if psf.ndim != FIELD_AXES:
        plane = first[len(first) // 2] if first.ndim == 3 else first
        return plane / (plane.max() or 1), f"PSF, {size}"
    step = max(max(first.shape[:2]) / most_nodes, 1)
    rows, columns = (
        np.linspace(0, n - 1, math.ceil(n / step)).round().astype(int) for n in first.shape[:2]
    )
    grid = first[np.ix_(rows, columns)]
    grid = grid / grid.max((2, 3), keepdims=True)
    grid = np.pad(grid, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=0.25)
    return np.block(
        [list(row) for row in grid]
    ), f"PSF, {first.shape[1]} x {first.shape[0]} kernels of {size}"
