"""Deblurring as one function of an array."""

from typing import Any

import numpy as np

from tvrestore.restoring.arrays import deblur_array
from tvrestore.restoring.restorer import Restorer, settings_of


def deblur(
    array: Any, psf: Any = "auto", *, channel_axis: int | None = None, **options: Any
) -> Any:
    """Deblur a NumPy array, and return one of the same shape and dtype.

    A Dask array gives a lazy Dask array, with one task for each tile.

    Args:
        psf, options: As for `Restorer`.
        channel_axis: The axis of the colour channels, or None for a grey image or volume.
    """
    settings = settings_of(Restorer(psf, **options))
    if hasattr(array, "__dask_graph__") and hasattr(array, "numblocks"):
        from tvrestore.jobs.lazy import deblur_lazily

        return deblur_lazily(array, settings, channel_axis)
    return deblur_array(np.asarray(array), settings, channel_axis)
