"""Pixels together with which of them are missing."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tvrestore.imaging import units
from tvrestore.operators.neighbourhoods import fill_hidden
from tvrestore.restore import tiling
from tvrestore.restore.batches import pick
from tvrestore.runtime.tracing import is_opaque


class Piece(NamedTuple):
    """Pixels `(B, C, *frame)` in their own dtype. `visible` is False where they say nothing."""

    pixels: Tensor
    visible: Tensor | None = None
    precision: Tensor | None = None  # the inverse variance, where a file gives it; typically 1

    @classmethod
    def of(
        cls, pixels: Tensor, visible: Tensor | None = None, nodata: Iterable[float | None] = ()
    ) -> "Piece":
        """NaN, infinity and any of `nodata` are missing too."""
        may_be_missing = pixels.is_floating_point() and not is_opaque(pixels)
        tests = [pixels.isfinite()] if may_be_missing and not pixels.sum().isfinite() else []
        tests += [~units.equal_to(pixels, value) for value in nodata if value is not None]
        for known in tests:
            if is_opaque(pixels) or not known.all():
                visible = known if visible is None else visible & known
        return cls(pixels, visible)

    def filled(self) -> Tensor:
        values = units.to_working(self.pixels)
        return values if self.visible is None else fill_hidden(values, self.visible)

    def mask(self) -> Tensor:
        """`visible` in the shape of the pixels, even if nothing is missing."""
        everything = self.pixels.new_ones((), dtype=torch.bool)
        return (everything if self.visible is None else self.visible).expand(self.pixels.shape)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Piece":
        return Piece(function(self.pixels), *(m if m is None else function(m) for m in self[1:]))

    def crop(self, region: tiling.Region) -> "Piece":
        return self.mapped(lambda tensor: tensor[..., *region])

    def rows(self, rows: Sequence[int]) -> "Piece":
        return self.mapped(lambda tensor: pick(tensor, rows))

    def to(self, device: torch.device) -> "Piece":
        return self.mapped(lambda tensor: tensor.to(device))

    @staticmethod
    def joined(pieces: Sequence["Piece"], axis: int = 0) -> "Piece":
        pixels = torch.cat([piece.pixels for piece in pieces], axis)
        visible = precision = None
        if any(piece.visible is not None for piece in pieces):
            visible = torch.cat([piece.mask() for piece in pieces], axis)
        if precisions := [piece.precision for piece in pieces if piece.precision is not None]:
            precision = torch.cat(precisions, axis)
        return Piece(pixels, visible, precision)


def acquired_depth(volume: np.ndarray) -> int:
    """How many planes of a volume `(C, D, H, W)` were recorded before it was stopped.

    The rest are zeros. They follow a plane that is mostly lit, as a dark specimen's would not.
    """
    depth = volume.shape[1]
    while depth and not volume[:, depth - 1].any():
        depth -= 1
    is_cut = 0 < depth < volume.shape[1] and (volume[:, depth - 1] != 0).mean() > 0.9
    return depth if is_cut else volume.shape[1]


Reader = Callable[[tiling.Region], Piece]


def read_window(read: Reader, window: tiling.Region, frame: Sequence[int]) -> Piece:
    """Read a window that may pass the edges of a periodic image."""
    for axis, (span, size) in enumerate(zip(window, frame, strict=True)):
        if span.start < 0 or span.stop > size:
            parts = []
            for origin in range(span.start // size * size, span.stop, size):
                inside = slice(max(span.start - origin, 0), min(span.stop - origin, size))
                parts.append(
                    read_window(read, (*window[:axis], inside, *window[axis + 1 :]), frame)
                )
            return Piece.joined(parts, axis + 2)
    return read(window)
