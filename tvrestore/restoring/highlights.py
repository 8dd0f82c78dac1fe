"""Lamps under an estimated blur.

A lamp may be a hundred times brighter than white, so the least error in the kernel leaves a dark
halo or a coloured fringe beside it. Near a lamp the result may therefore hold no darkness and no
colour that the photograph does not show there. Under a rough kernel the data there count less, too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

_NIGHT, _DAY = 0.2, 0.4  # a clipped area is a lamp, not paper or sky, if it is this near the dark
_DISTRUST = 10.0
_FLOOR = 0.85  # of the darkest value nearby


@dataclass(frozen=True)
class Lamps:
    """For a batch `(B, C, h, w)` of values on the [0, 1] scale."""

    image: Tensor
    nearness: Tensor  # (B, 1, h, w), from 1 within the blur's reach of a lamp to 0 well beyond it
    reach: int

    @classmethod
    def of(cls, image: Tensor, clipped: Tensor, span: int) -> "Lamps":
        """`span` is the length of the kernel."""
        image, reach = image.detach(), span // 2 + 2
        darkest = _running(torch.minimum, image.mean(1, keepdim=True), reach + 2)
        lamps = clipped.any(1, keepdim=True) * ((_DAY - darkest) / (_DAY - _NIGHT)).clamp(0, 1)
        return cls(image, _smoothed(_running(torch.maximum, lamps, 2 * reach), reach), reach)

    @property
    def precision(self) -> Tensor:
        return (1 + _DISTRUST * self.nearness).reciprocal()

    def without_halos(self, restored: Tensor) -> Tensor:
        """`restored` is in values too, and covers the same pixels."""
        floor, _ = self._range_nearby(_smoothed(self.image, 1))
        held = torch.maximum(restored, _FLOOR * floor)
        if restored.shape[1] == 3:
            grey = held.mean(1, keepdim=True)
            colours = self._range_nearby(self.image - self.image.mean(1, keepdim=True))
            held = (grey + (held - grey).clamp(*colours)).clamp(0, 1)
        return torch.lerp(restored, held, self.nearness)

    def _range_nearby(self, values: Tensor) -> tuple[Tensor, Tensor]:
        low, high = (
            _smoothed(_running(extreme, values, self.reach), self.reach // 4)
            for extreme in (torch.minimum, torch.maximum)
        )
        return low, high


def _running(extreme: Callable[[Tensor, Tensor], Tensor], values: Tensor, reach: int) -> Tensor:
    """The least or the most within `reach` of each pixel, by doubling the window."""
    values, side = pad(values, [reach] * 4, mode="replicate"), 2 * reach + 1
    for axis in (-2, -1):
        covered = 1
        while covered < side:
            shift = min(covered, side - covered)
            length = values.shape[axis] - shift
            values = extreme(values.narrow(axis, 0, length), values.narrow(axis, shift, length))
            covered += shift
    return values


def _smoothed(values: Tensor, reach: int) -> Tensor:
    values, side = pad(values, [reach] * 4, mode="replicate"), 2 * reach + 1
    return avg_pool2d(avg_pool2d(values, (side, 1), 1), (1, side), 1)
