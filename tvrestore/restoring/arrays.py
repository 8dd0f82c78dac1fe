"""NumPy in and out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tvrestore.restoring import units
from tvrestore.restoring.restorer import restore_images
from tvrestore.restoring.settings import Settings


@dataclass(frozen=True)
class ChannelLayout:
    """Between an array with an optional channel axis and a batch of one, `(1, C, *frame)`."""

    channel_axis: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: int | None, rank: int) -> "ChannelLayout":
        if len(shape) != rank + (channel_axis is not None):
            raise ValueError(
                f"array has shape {shape}, but a {rank}-D PSF with channel_axis={channel_axis} "
                f"needs {rank + (channel_axis is not None)} axes; "
                "pass channel_axis for colour, or a 3-D PSF for a volume"
            )
        if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"channel_axis={channel_axis} is not an axis of shape {shape}")
        if 0 in shape:
            raise ValueError(f"array is empty: its shape is {shape}")
        return cls(channel_axis)

    def to_batch(self, array: Any) -> Any:
        return (
            array[None, None]
            if self.channel_axis is None
            else np.moveaxis(array, self.channel_axis, 0)[None]
        )

    def from_batch(self, batch: Any) -> Any:
        return (
            batch[0, 0]
            if self.channel_axis is None
            else np.moveaxis(batch[0], 0, self.channel_axis)
        )


def deblur_array(array: np.ndarray, settings: Settings, channel_axis: int | None) -> np.ndarray:
    layout = ChannelLayout.of(array.shape, channel_axis, settings.source.rank)
    with torch.no_grad():
        restored = restore_images(settings, units.from_numpy(layout.to_batch(array))).image
    return np.ascontiguousarray(layout.from_batch(restored.numpy()), dtype=array.dtype)
