"""Clipped lights under an estimated kernel that is too rough for them, which is called glare.

A light may be a hundred times brighter than white, so a small error in the kernel leaves a dark
halo or a coloured fringe beside it. There the data count for less, and the result may hold no
darkness and no colour that the photograph does not show. A broad light is left as it was.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.operators.neighbourhoods import least_within, mean_within, most_within
from tvrestore.runtime.caching import cached_property

_NIGHT, _DAY = 0.2, 0.4  # a clipped area is a light, not paper or sky, if it is this near the dark
_DISTRUST = 10.0
_FLOOR = 0.85  # of the darkest value nearby


@dataclass(frozen=True)
class Highlights:
    """For a batch `(B, C, h, w)` of values on the [0, 1] scale."""

    image: Tensor
    clipped: Tensor
    reach: int  # of the kernel

    @cached_property
    def _darkness(self) -> Tensor:
        darkest = least_within(self.image.mean(1, keepdim=True), self.reach + 2)
        return ((_DAY - darkest) / (_DAY - _NIGHT)).clamp(0, 1)

    @cached_property
    def _nearness(self) -> Tensor:
        return self._around(self.clipped.any(1, keepdim=True) * self._darkness, self.reach)

    @staticmethod
    def _around(marks: Tensor, reach: int) -> Tensor:
        """1 within `reach` of a mark, fading to 0 at three times that."""
        return mean_within(most_within(marks, 2 * reach), reach)

    @property
    def precision(self) -> Tensor:
        return (1 + _DISTRUST * self._nearness).reciprocal()

    def without_halos(self, restored: Tensor) -> Tensor:
        """`restored` is in values too, and covers the same pixels."""
        darkest = least_within(mean_within(self.image, 1), self.reach)
        floor = _FLOOR * mean_within(darkest, self.reach // 4)
        # Anything bright in the dark would have a halo.
        guarded = mean_within(self._darkness, self.reach)
        restored = restored + guarded * (floor - restored).clamp_min(0)
        if restored.shape[1] == 3:
            grey = restored.mean(1, keepdim=True)
            colours = self._range_nearby(self.image - self.image.mean(1, keepdim=True))
            held = (grey + (restored - grey).clamp(*colours)).clamp_min(0)
            restored = torch.lerp(restored, held.minimum(restored.clamp_min(1)), self._nearness)
        white = (self.clipped.sum(1, keepdim=True) > restored.shape[1] / 2).to(restored.dtype)
        broad = least_within(white, self.reach // 6 + 2)
        return torch.lerp(restored, self.image, self._around(broad, self.reach))

    def _range_nearby(self, values: Tensor) -> tuple[Tensor, Tensor]:
        low, high = least_within(values, self.reach), most_within(values, self.reach)
        return mean_within(low, self.reach // 4), mean_within(high, self.reach // 4)
