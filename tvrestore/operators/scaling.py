"""Planes `(B, C, h, w)` made smaller or larger by a whole factor.

Rows are combined whole, which a CPU does several times faster than torch's pooling and
interpolation go pixel by pixel.
"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.operators.regions import Region


@dataclass(frozen=True)
class BlockGrid:
    """Blocks over a tile's `window`. They start at the picture's corner, so all tiles agree."""

    window: Region
    step: int

    @classmethod
    def over(cls, planes: Tensor, step: int) -> "BlockGrid":
        """For planes that start at the picture's corner, or on a block's."""
        return cls(tuple(slice(0, n) for n in planes.shape[2:]), step)

    @property
    def place(self) -> Region:
        """The window, counted in blocks."""
        return tuple(slice(s.start // self.step, -(-s.stop // self.step)) for s in self.window)

    def means(self, planes: Tensor) -> Tensor:
        return block_means(self._whole(planes), self.step)

    def least(self, planes: Tensor) -> Tensor:
        planes = self._whole(planes)
        for axis in (-2, -1):
            planes = functools.reduce(
                torch.minimum, planes.unflatten(axis, (-1, self.step)).unbind(axis)
            )
        return planes

    def enlarged(self, blocks: Tensor) -> Tensor:
        planes = enlarged(blocks, self.step)
        for axis, span in enumerate(self.window, start=-2):
            planes = planes.narrow(axis, span.start % self.step, span.stop - span.start)
        return planes

    def _whole(self, planes: Tensor) -> Tensor:
        margins = [n % self.step for span in self.window[::-1] for n in (span.start, -span.stop)]
        return pad(planes, margins, "replicate") if any(margins) else planes


def block_means(planes: Tensor, step: int) -> Tensor:
    """Of each `step` x `step` block. What is left over at the far edges is dropped."""
    if step == 1:
        return planes
    rows, columns = (n // step * step for n in planes.shape[-2:])
    planes = planes[..., :rows, :columns]
    for axis in (-2, -1):
        first, second, *rest = planes.unflatten(axis, (-1, step)).unbind(axis)
        planes = first + second
        for part in rest:
            planes += part
    return planes.div_(step * step)


def enlarged(planes: Tensor, step: int) -> Tensor:
    """Bilinear interpolation, with each pixel at the middle of its block."""
    wide = _taller(planes.mT.contiguous(), step).mT.contiguous()
    return _taller(wide, step)


def _taller(planes: Tensor, step: int) -> Tensor:
    padded = pad(planes, [0, 0, 1, 1], "replicate")[..., None, :]
    # From the middle of one block to that of the next.
    ways = (torch.arange(step, device=planes.device).to(planes.dtype) + (1 - step % 2) / 2) / step
    between = torch.addcmul(padded[:, :, :-1], padded.diff(dim=2), ways[:, None])
    return between.flatten(2, 3).narrow(2, (step + 1) // 2, planes.shape[2] * step)


def reduced_side(side: int, step: int) -> int:
    return 2 * -(-(side // 2) // step) + 1


def reduced_kernels(kernels: Tensor, step: int) -> Tensor:
    """On a grid `step` times coarser. Each value is shared between the nodes beside it."""
    for _ in range(2):
        old, new = (
            torch.arange(n, device=kernels.device).to(kernels.dtype) - n // 2
            for n in (kernels.shape[-1], reduced_side(kernels.shape[-1], step))
        )
        kernels = (kernels @ (1 - (old[:, None] / step - new).abs()).clamp_min(0)).mT
    return kernels
