"""A bounded sample of an image, from which everything that must hold for all of it is decided."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from tvrestore.camera import jpeg
from tvrestore.restoring import tiling, units
from tvrestore.restoring.batches import pick
from tvrestore.restoring.sampling import Sample, Sampling

# An absent bound, where others in the batch have one. Infinity would make gradients NaN.
FAR = 1e6
_JPEG_WHITE = 0.95


class Piece(NamedTuple):
    """Pixels `(B, C, *frame)` in their own dtype, and which of them can be seen."""

    pixels: Tensor
    visible: Tensor | None = None

    def filled(self) -> Tensor:
        values = units.to_working(self.pixels)
        return values if self.visible is None else units.fill_hidden(values, self.visible)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Piece":
        return Piece(
            function(self.pixels), None if self.visible is None else function(self.visible)
        )

    def crop(self, region: tiling.Region) -> "Piece":
        return self.mapped(lambda tensor: tensor[..., *region])

    def rows(self, rows: Sequence[int]) -> "Piece":
        return self.mapped(lambda tensor: pick(tensor, rows))

    def to(self, device: torch.device) -> "Piece":
        return self.mapped(lambda tensor: tensor.to(device))

    @staticmethod
    def joined(pieces: Sequence["Piece"], axis: int = 0) -> "Piece":
        masks = [piece.visible for piece in pieces if piece.visible is not None]
        pixels = torch.cat([piece.pixels for piece in pieces], axis)
        return Piece(pixels, torch.cat(masks, axis) if masks else None)


Reader = Callable[[tiling.Region], Piece]


@dataclass(frozen=True)
class Survey:
    """Tensors of shape `(B,)` are per image. All values are in the image's own units."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    windows: Tensor  # (B, count, C, *window)
    visible_share: Tensor
    least: Tensor
    most: Tensor
    sample: Sample | None = None  # only when the blur is to be estimated
    table_steps: tuple[float, ...] = ()  # of each image's JPEG table, if the images are files

    @classmethod
    def of(cls, read: Reader, shape: Sequence[int], sampling: Sampling | None = None) -> "Survey":
        """Look over an image of `shape`, holding no more than a tile of it at a time."""
        tiles = tiling.cut(shape[1:], [1] * len(shape[2:]), "auto")
        # One table, filled in place. A small tensor kept for each tile would lodge between the
        # tiles' freed buffers and keep the allocator from using them again.
        first = extremes_of(read(tiles[0].core))
        extremes = first.new_empty(len(tiles), *first.shape)
        for index, tile in enumerate(tiles):
            extremes[index] = extremes_of(read(tile.core)) if index else first
        survey = cls.from_parts(
            shape, [read(w) for w in tiling.survey_windows(shape[2:])], extremes
        )
        if sampling is None:
            return survey
        strips = [sampling.reduced(read(strip).filled()) for strip in sampling.strips]
        windows = [read(window).filled() for window in sampling.windows]
        return dataclasses.replace(survey, sample=sampling.sample(strips, windows))

    @classmethod
    def from_parts(cls, shape: Sequence[int], windows: Sequence[Piece], ends: Tensor) -> "Survey":
        """`ends` has the extremes of each part of the images, `(parts, 2, B)`."""
        least, most = ends[:, 0].amin(0), ends[:, 1].amax(0)
        # The ends of a wholly hidden image are still infinite, and the wrong way round.
        least, most = (torch.where(least > most, 0, end) for end in (least, most))
        if not least.is_meta and not bool((least.isfinite() & most.isfinite()).all()):
            raise ValueError("the image holds NaN or infinite values; replace them first")
        shares = [
            torch.ones_like(least) if w.visible is None else _rows(w.visible.to(least)).mean(1)
            for w in windows
        ]
        filled = [window.filled() for window in windows]
        stacked = filled[0][:, None] if len(filled) == 1 else torch.stack(filled, 1)
        share = torch.stack(shares).mean(0)
        return cls(tuple(shape), windows[0].pixels.dtype, stacked, share, least, most)

    @property
    def peak(self) -> Tensor:
        return torch.maximum(self.most, -self.least)

    @functools.cached_property
    def scale_and_range(self) -> tuple[Tensor, Tensor, Tensor]:
        """What counts as 1, and on that scale the lowest and highest value that data can take."""
        one = torch.ones_like(self.most)
        if not self.dtype.is_floating_point:
            low, high = units.integer_range(self.dtype)
            return one * float(high), one * (low / high), one
        unit = self._lies_in_unit_range()
        scale = torch.where(unit, one, self.peak)
        return scale, torch.where(unit, 0, -FAR * one), torch.where(unit, one, FAR)

    @functools.cached_property
    def saturation_level(self) -> Tensor:
        """On the [0, 1] scale, the value from which a pixel may have been clipped."""
        scale, _, high = self.scale_and_range
        top = (self.most / scale).detach()
        # JPEG leaves a clipped area a count or two short of white.
        level = torch.where((high == 1) & (top <= 1), torch.full_like(top, 0.99), FAR)
        if not self.dtype.is_floating_point:
            for bits in (10, 12, 14, 16):  # A camera's converter, in a wider integer.
                level = torch.where(self.most == 2**bits - 1, torch.minimum(level, top), level)
        return level

    @functools.cached_property
    def photograph_white(self) -> Tensor:
        """The same, allowing for JPEG's ripples."""
        level = self.saturation_level
        is_jpeg = level.new_tensor(self.jpeg_steps) > 0
        return torch.where(is_jpeg & (level < 1), level.clamp_max(_JPEG_WHITE), level)

    @functools.cached_property
    def jpeg_steps(self) -> list[float]:
        """How coarsely each image was quantised, or 0. Its pixels may show an earlier saving."""
        steps = list(self.table_steps or [0.0] * self.shape[0])
        eight_bits = self.dtype == torch.uint8 or self.dtype.is_floating_point
        if eight_bits and len(self.shape) == 4 and not self.windows.is_meta:
            middles = self.windows.detach()[:, self.windows.shape[1] // 2]
            scales = self.scale_and_range[0].tolist()
            for row, (window, scale) in enumerate(zip(middles, scales, strict=True)):
                steps[row] = max(steps[row], jpeg.step_from_pixels(window.cpu().numpy() / scale))
        return steps

    def _lies_in_unit_range(self) -> Tensor:
        """Single pixels may stray from [0, 1] by noise, but whole patches may not."""
        excess = torch.maximum(self.most - 1, -self.least).detach()
        if not excess.is_meta and bool((excess <= 0).all()):
            return excess <= 0
        planes = self.windows.detach().flatten(1, -3)
        patch = [min(5, side) for side in planes.shape[-2:]]
        means = _rows(functional.avg_pool2d(planes, patch))
        steps = _rows(planes).diff(dim=1, prepend=_rows(planes)[:, :1])
        noise = steps[:, :: max(1, steps.shape[1] // 50_000)].abs().median(1).values / 0.95
        slack = 0.01 * self.peak.detach().clamp_max(1)
        patches_stray = torch.maximum(means.amax(1) - 1, -means.amin(1)) > slack + noise
        return ~patches_stray & (excess <= (slack + 7 * noise).clamp_max(0.6))


def extremes_of(piece: Piece) -> Tensor:
    """The least and the most visible value of each image, `(2, B)`."""
    values = units.to_working(piece.pixels)
    if piece.visible is None:
        return torch.stack([_rows(values).amin(1), _rows(values).amax(1)])
    least = _rows(torch.where(piece.visible, values, torch.inf)).amin(1)
    return torch.stack([least, _rows(torch.where(piece.visible, values, -torch.inf)).amax(1)])


def _rows(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)
