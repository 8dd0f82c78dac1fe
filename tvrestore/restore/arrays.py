"""NumPy in and out."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch

from tvrestore.imaging import units
from tvrestore.notices import notify
from tvrestore.restore import execution
from tvrestore.restore.convergence import Convergence
from tvrestore.restore.pieces import Piece, acquired_depth
from tvrestore.restore.planning import plan
from tvrestore.restore.series import restore_series
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Survey
from tvrestore.restore.tally import Tally
from tvrestore.runtime.threads import plain_torch, sharing_cores

AnyArray: TypeAlias = Any  # NumPy's or Dask's, which share these operations but not a type

_WORTH_A_WARNING = 0.01  # of the light


@dataclass(frozen=True)
class Layout:
    """Between an array and its planes, `(*leading, C, *frame)`."""

    shape: tuple[int, ...]
    channel_axis: int | None
    rank: int

    def __post_init__(self) -> None:
        shape, axis, rank = self.shape, self.channel_axis, self.rank
        if len(shape) < rank + (axis is not None):
            raise ValueError(
                f"array has shape {shape}, but a {rank}-D PSF with channel_axis={axis} "
                f"needs {rank + (axis is not None)} axes"
            )
        if axis is not None and not -len(shape) <= axis < len(shape):
            raise ValueError(f"channel_axis={axis} is not an axis of shape {shape}")
        if 0 in shape:
            raise ValueError(f"array is empty: its shape is {shape}")
        if axis is None and len(shape) > rank and shape[-1] <= 4 < shape[-1 - rank]:
            raise ValueError(
                f"array has shape {shape}, whose last axis looks like colour; pass channel_axis=-1"
            )

    @property
    def leading(self) -> tuple[int, ...]:
        return self.to_planes(np.broadcast_to(False, self.shape)).shape[: -self.rank - 1]

    def missing(self, mask: AnyArray) -> AnyArray:
        """True where a user's mask is 0, in the array's shape. It may leave out the channels."""
        axis, shape = self.channel_axis, tuple(mask.shape)
        if axis is not None and shape == tuple(np.delete(self.shape, axis)):
            mask = mask[(slice(None),) * (axis % len(self.shape)) + (None,)]
        try:
            return np.broadcast_to(mask == 0, self.shape)
        except ValueError:
            raise ValueError(f"mask has shape {shape}, which does not fit {self.shape}") from None

    def to_planes(self, array: AnyArray) -> AnyArray:
        if self.channel_axis is None:
            return array[(..., None, *[slice(None)] * self.rank)]
        return np.moveaxis(array, self.channel_axis, -self.rank - 1)

    def from_planes(self, planes: AnyArray) -> AnyArray:
        if self.channel_axis is None:
            return planes[(..., 0, *[slice(None)] * self.rank)]
        return np.moveaxis(planes, -self.rank - 1, self.channel_axis)


def piece_of(batch: np.ndarray, settings: Settings) -> Piece:
    """A masked array's mask marks missing data."""
    visible = torch.from_numpy(~np.ma.getmaskarray(batch)) if np.ma.is_masked(batch) else None
    return Piece.of(units.from_numpy(np.ma.getdata(batch)), visible, [settings.options.nodata])


def _without_unrecorded(batch: np.ndarray) -> np.ndarray:
    """With the planes masked that a volume's acquisition never reached."""
    depths = [acquired_depth(volume) for volume in np.ma.getdata(batch)] if batch.ndim == 5 else []
    if all(depth == batch.shape[2] for depth in depths):
        return batch
    beyond = np.arange(batch.shape[2]) >= np.array(depths)[:, None]
    return np.ma.array(batch, mask=np.ma.getmaskarray(batch) | beyond[:, None, :, None, None])


def like_input(pixels: np.ndarray, given: np.ndarray, settings: Settings) -> np.ndarray:
    """In the input's dtype and byte order unless another was asked for, and with its mask."""
    pixels = np.ascontiguousarray(pixels, dtype=settings.options.dtype or given.dtype)
    if not isinstance(given, np.ma.MaskedArray):
        return pixels
    fill = given.fill_value if pixels.dtype == given.dtype else None
    return np.ma.array(pixels, mask=np.ma.getmask(given), fill_value=fill, copy=True)


def warn_of_clipping(convergence: Convergence) -> None:
    tally = Tally(*convergence.tally.sum(0).tolist())
    if tally.lost_share >= _WORTH_A_WARNING:
        notify(tally.clipping('dtype="float32"'))


@torch.no_grad()
def deblur_array(
    array: np.ndarray, settings: Settings, layout: Layout, per_plane: bool, device: torch.device
) -> np.ndarray:
    planes, count = layout.to_planes(array), math.prod(layout.leading)
    batch = planes.reshape(count, *planes.shape[-layout.rank - 1 :])
    with plain_torch(device), sharing_cores(device, batch.size):
        piece = piece_of(_without_unrecorded(batch), settings).to(device)
        if count > 1 and not per_plane and settings.source.counts[0] == 1:
            pixels, convergence = restore_series(piece, settings)
        else:
            survey = Survey.of(piece.crop, batch.shape, settings.sampling(batch.shape[2:]))
            pixels, convergence = execution.restore(piece, plan(survey, settings))
    warn_of_clipping(convergence)
    restored = layout.from_planes(pixels.cpu().numpy().reshape(planes.shape))
    return like_input(restored, array, settings)
