"""The periodic canvas on which an image is solved: its frame, plus a margin nobody observed."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.operators.fourier import fast_size, last_axes
from tvrestore.operators.regions import Region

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
        shape = [
            fast_size(n + m) for n, m in zip(frame_shape, least_margins(kernel_shape), strict=True)
        ]
        # The far edge sees k // 2 places beyond itself, and the near edge (k - 1) // 2.
        seams = (
            n - 1 + k // 2 + (whole - n - k + 1) // 2
            for whole, (n, k) in zip(shape, sizes, strict=True)
        )
        return cls(tuple(frame_shape), tuple(shape), tuple(seams))

    @classmethod
    def of(
        cls, frame: Sequence[int], kernel: Sequence[int], boundary: str, extra_margin: int = 0
    ) -> "Canvas":
        """For either boundary. The margin grows by a kernel's side, up to `extra_margin`."""
        if boundary == "periodic":
            return cls.bare(frame)
        return cls.around(frame, [side + min(side, extra_margin) for side in kernel])

    @classmethod
    def bare(cls, frame: Sequence[int]) -> "Canvas":
        """With no margin."""
        return cls(tuple(frame), tuple(frame))

    @property
    def frame(self) -> Region:
        return tuple(slice(size) for size in self.frame_shape)

    @property
    def margins(self) -> tuple[int, ...]:
        """The margin, as `torch.nn.functional.pad` takes it."""
        sizes = zip(self.shape[::-1], self.frame_shape[::-1], strict=True)
        return tuple(side for whole, seen in sizes for side in (0, whole - seen))

    def embed(self, image: Tensor) -> Tensor:
        """Fill the margin with zeros."""
        return pad(image, self.margins) if any(self.margins) else image

    def off_seams(self, width: int, like: Tensor) -> Tensor:
        """0 where a difference over `width` steps would span a seam, and 1 elsewhere."""
        return self.fill_seams(like.new_ones(1, 1, *self.shape), width, 0)

    def fill_seams(self, canvas: Tensor, width: int, value: float) -> Tensor:
        """Write a value at those places."""
        for axis, seam in enumerate(self.seams, start=2):
            canvas.narrow(axis, seam, width).fill_(value)
        return canvas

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


def least_margins(kernel: Sequence[int], extra_margin: int = 0) -> tuple[int, ...]:
    """Along each axis, before the canvas is rounded up to a size that transforms quickly."""
    return tuple(max(side + min(side, extra_margin) - 1, _LEAST_MARGIN) for side in kernel)
