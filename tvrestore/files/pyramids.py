"""Smaller copies of an image, as the means of what lies under each of their pixels."""

from collections.abc import Sequence

import numpy as np


def edges(size: int, count: int) -> np.ndarray:
    """Where each of `count` pixels starts among `size` finer ones, and where the last one ends."""
    factor = max(round(size / count), 1)
    is_whole = abs(size / factor - count) < 1  # It was halved, and rounded up or down.
    places = np.arange(count + 1)
    return np.minimum(places * factor, size) if is_whole else places * size // count


def sums(values: np.ndarray, starts: Sequence[np.ndarray]) -> np.ndarray:
    """Over the runs that begin at `starts` on each of the last axes."""
    for axis, places in enumerate(starts, start=-len(starts)):
        if len(places) < values.shape[axis]:
            values = np.add.reduceat(values, places, axis, bool if values.dtype == bool else None)
    return values


def means(
    values: np.ndarray, starts: Sequence[np.ndarray], valid: np.ndarray | bool = True
) -> np.ndarray:
    """Of the valid, finite values in each run. A run with none keeps its first value."""
    valid = np.isfinite(values) & valid
    total, count = sums(np.where(valid, values, 0).astype(float), starts), sums(valid * 1, starts)
    mean = total / count.clip(1)
    mean = (mean if values.dtype.kind == "f" else mean.round()).astype(values.dtype)
    for axis, places in enumerate(starts, start=-len(starts)):
        values = values.take(places, axis)
    return np.where(count > 0, mean, values)
