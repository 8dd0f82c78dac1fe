"""The periodic canvas on which an image is solved: its frame, plus a margin nobody observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.operators.fourier import fast_size, last_axes

# Room for the seam when the kernel is small.
_LEAST_MARGIN = 8


@dataclass(frozen=True)
class Canvas:
    """The frame sits at the origin and the margin follows it, wrapping round to the near edge."""

    frame_shape: tuple[int, ...]
    shape: tuple[int, ...]
    seams: tuple[int, ...] = ()  # for each axis, the last place that belongs to the far edge

    @classmethod
    def around(cls, frame_shape: Sequence[int], kernel_shape: Sequence[int]) -> "Canvas":
        sizes = list(zip(frame_shape, kernel_shape, strict=True))
        shape = [fast_size(n + _margin(k)) for n, k in sizes]
        # The far edge sees k // 2 places beyond itself, and the near edge (k - 1) // 2.
        seams = (
            n - 1 + k // 2 + (whole - n - k + 1) // 2
            for whole, (n, k) in zip(shape, sizes, strict=True)
        )
        return cls(tuple(frame_shape), tuple(shape), tuple(seams))

    @staticmethod
    def spare(frame_shape: Sequence[int], kernel_shape: Sequence[int]) -> list[int]:
        """How much longer each axis of the frame could be, on the canvas that is `around` it."""
        least = (n + _margin(k) for n, k in zip(frame_shape, kernel_shape, strict=True))
        return [fast_size(size) - size for size in least]

    @property
    def frame(self) -> tuple[Any, ...]:
        return tuple(slice(size) for size in self.frame_shape)

    @property
    def margins(self) -> tuple[int, ...]:
        """The margin, as `torch.nn.functional.pad` takes it."""
        sizes = zip(self.shape[::-1], self.frame_shape[::-1], strict=True)
        return tuple(side for whole, seen in sizes for side in (0, whole - seen))

    def embed(self, image: Tensor) -> Tensor:
        """Fill the margin with zeros."""
        return pad(image, self.margins)

    def off_seams(self, width: int, like: Tensor) -> Tensor:
        """0 where a difference over `width` steps would span a seam, and 1 elsewhere."""
        mask = like.new_ones(1, 1, *self.shape)
        for axis, seam in enumerate(self.seams, start=2):
            mask.narrow(axis, seam, width).fill_(0)
        return mask

    def extend(self, image: Tensor) -> Tensor:
        """Fill the margin with a smooth passage from each edge to the opposite one."""
        for axis, size in zip(last_axes(len(self.shape)), self.shape, strict=True):
            margin = size - image.shape[axis]
            if margin:
                way = torch.arange(1, margin + 1, device=image.device).to(image.dtype)
                way = (way / (margin + 1)).reshape(-1, *[1] * (-axis - 1))
                last, first = image.narrow(axis, -1, 1), image.narrow(axis, 0, 1)
                image = torch.cat([image, torch.lerp(last, first, way * way * (3 - 2 * way))], axis)
        return image


def _margin(kernel_side: int) -> int:
    return max(kernel_side - 1, _LEAST_MARGIN)
