"""Deblurring as one function of an array."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from tvrestore.jobs.devices import device_for, parse_device
from tvrestore.restore.arrays import Layout, deblur_array, like_input
from tvrestore.restore.blurs import Instrument
from tvrestore.restore.restorer import Restorer, settings_of


def deblur(
    array: Any,
    psf: object = "auto",
    *,
    channel_axis: int | None = None,
    mask: ArrayLike | None = None,
    per_plane: bool = False,
    device: str | torch.device | None = None,
    **options: Any,
) -> Any:
    """Deblur a NumPy array, and return one of the same shape and, by default, the same dtype.

    Axes before the PSF's own count the planes of a series. NaN and a masked array's mask mark
    missing data. A Dask array gives a lazy Dask array, with one task for each tile.

    Args:
        psf: As for `Restorer`, like all other options.
        channel_axis: The axis of the colour channels, or None for a grey image or volume.
        mask: False or 0 where data are missing. It broadcasts against the array.
        per_plane: Choose the PSF and weight anew for each plane, where one serves all by default.
        device: Where to solve. By default the CPU, or for a Dask array `"auto"`: a GPU if any.
    """
    settings = settings_of(Restorer(psf, **options))
    has_depth = np.ndim(array) - (channel_axis is not None) > 2
    settings = settings.for_instrument(Instrument(may_have_depth=has_depth))[0]
    is_lazy = hasattr(array, "__dask_graph__") and hasattr(array, "numblocks")
    name = str(device or ("auto" if is_lazy else "cpu"))
    if name != "auto":
        parse_device(name)
    if is_lazy:
        from tvrestore.jobs.lazy import deblur_lazily

        return deblur_lazily(array, settings, channel_axis, mask, per_plane, name)
    array = array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)
    layout = Layout(array.shape, channel_axis, settings.source.rank)
    place = device_for(name, array.dtype, settings.options.dtype)
    if mask is None:
        return deblur_array(array, settings, layout, per_plane, place)
    hidden = np.ma.array(array, mask=layout.missing(np.asarray(mask)), keep_mask=True)
    restored = np.ma.getdata(deblur_array(hidden, settings, layout, per_plane, place))
    return like_input(restored, array, settings)
