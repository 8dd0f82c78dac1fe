"""A PSF on voxels of another size."""

import math
from collections.abc import Sequence

import numpy as np

from tvrestore.limits import check_psf_shape


def resampled(kernel: np.ndarray, ratios: Sequence[float]) -> np.ndarray:
    """For the last axes, whose new voxels are `ratios` times as long. Light and centre are kept.

    Each new voxel gathers the light that falls on it, from a spline through the running sum.
    """
    from scipy.interpolate import CubicSpline  # It is slow to import, and seldom needed.

    sizes = kernel.shape[-len(ratios) :]
    reaches = [math.ceil((n // 2 + 0.5) / r - 0.5) for n, r in zip(sizes, ratios, strict=True)]
    check_psf_shape([2 * reach + 1 for reach in reaches], len(ratios))
    is_positive = kernel.min() >= 0
    for axis, size, ratio, reach in zip(
        range(-len(ratios), 0), sizes, ratios, reaches, strict=True
    ):
        if ratio != 1:
            edges = np.arange(size + 1) - size // 2 - 0.5
            running = np.insert(kernel.cumsum(axis), 0, 0, axis)
            wanted = ((np.arange(-reach, reach + 2) - 0.5) * ratio).clip(edges[0], edges[-1])
            kernel = np.diff(CubicSpline(edges, running, axis)(wanted), axis=axis)
    return np.where(kernel > 1e-12 * kernel.max(), kernel, 0) if is_positive else kernel
