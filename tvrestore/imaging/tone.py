"""Tone curves, between the values that a file stores and the light that made them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.operators.neighbourhoods import mean_within

# Cameras end their curves in a straight toe. This offset gives a short one.
_USUAL_OFFSET = 0.01
_DARKEST = 0.08  # a darker value is no more exact


@dataclass(frozen=True)
class ToneCurve:
    """`light = ((value + offset) / (1 + offset)) ** gamma`, and straight below `knee`."""

    gamma: float = 1.0
    offset: float = 0.0

    @classmethod
    def power(cls, gamma: float) -> "ToneCurve":
        return cls() if gamma == 1 else cls(gamma, _USUAL_OFFSET)

    @property
    def is_straight(self) -> bool:
        return self.gamma == 1

    @property
    def knee(self) -> float:
        """The value at which the curve's tangent passes through zero."""
        return self.offset / (self.gamma - 1)

    @property
    def _toe_slope(self) -> float:
        return ((self.knee + self.offset) / (1 + self.offset)) ** self.gamma / self.knee

    def to_light(self, values: Tensor) -> Tensor:
        if self.is_straight:
            return values
        above = values.clamp_min(self.knee)
        toe = (values - above).mul_(self._toe_slope)
        return toe.add_(
            _power(above.add_(self.offset), self.gamma, (1 + self.offset) ** -self.gamma)
        )

    def to_values(self, light: Tensor) -> Tensor:
        if self.is_straight:
            return light
        above = light.clamp_min(self.knee * self._toe_slope)
        toe = torch.sub(light, above).div_(self._toe_slope).sub_(self.offset)
        return toe.add_(_power(above, 1 / self.gamma, 1 + self.offset))

    def slope(self, values: Tensor) -> Tensor:
        """The light that one unit of value stands for, and so how noise in values grows."""
        if self.is_straight:
            return torch.ones_like(values)
        base = values.clamp_min(self.knee).add_(self.offset)
        return _power(base, self.gamma - 1, self.gamma * (1 + self.offset) ** -self.gamma)

    def precision(self, values: Tensor) -> Tensor:
        """How much each pixel of `(..., h, w)` should count in a fit to the light.

        Even noise in the values would call for the slope's inverse square. The prior's edges grow
        with the slope too, which cancels one power.
        """
        planes = values.detach().reshape(-1, 1, *values.shape[-2:])
        smooth = mean_within(planes, 1).reshape(values.shape)
        return self.slope(smooth.clamp_min(_DARKEST)).reciprocal()


def _power(base: Tensor, exponent: float, factor: float) -> Tensor:
    """`factor * base ** exponent`, in a third of the time that `pow` takes. It uses `base` up."""
    return base.log2_().mul_(exponent).add_(math.log2(factor)).exp2_()


STRAIGHT = ToneCurve()
SRGB = ToneCurve(2.4, 0.055)
