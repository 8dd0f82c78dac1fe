"""Convex functions, known to the solver by their values and proximal maps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.optim.blocks import Blocks, each, leaves, safe_sqrt


class Function(ABC):
    """A closed convex function. A subclass gives `value` and `prox`."""

    @abstractmethod
    def value(self, x: Blocks) -> Blocks:
        """The function's terms at a feasible `x`; the solver sums them for each problem."""

    @abstractmethod
    def prox(self, v: Blocks, step: Blocks) -> Blocks:
        """`argmin_x h(x) + |x - v|^2 / (2 step)`, where `step` broadcasts against `v`."""

    def conjugate_prox(self, v: Blocks, step: Blocks) -> Blocks:
        """The prox of the convex conjugate. Override Moreau's identity only to save work.

        The solver has no further use for `v`, so an override may write its result there.
        """
        nearest = self.prox(each(torch.div, v, step), each(torch.reciprocal, step))
        return each(lambda a, s, p: torch.addcmul(a, -s, p), v, step, nearest)


@dataclass(frozen=True)
class Zero(Function):
    """The function that is zero everywhere."""

    def value(self, x: Blocks) -> Blocks:
        return each(torch.zeros_like, x)

    def prox(self, v: Blocks, step: Blocks) -> Blocks:
        return v


@dataclass(frozen=True)
class Box(Zero):
    """The indicator of `low <= x <= high`. Either end may be None."""

    low: Tensor | float | None = None
    high: Tensor | float | None = None

    def prox(self, v: Blocks, step: Blocks) -> Blocks:
        return each(lambda t: _clamp(t, self.low, self.high), v)

    def conjugate_prox(self, v: Blocks, step: Blocks) -> Blocks:
        def overshoot(t: Tensor, s: Tensor) -> Tensor:
            low = None if self.low is None else s * self.low
            high = None if self.high is None else s * self.high
            return t - _clamp(t, low, high)

        return each(overshoot, v, step)


@dataclass(frozen=True)
class SquaredDistance(Function):
    """`sum(weight * (x - center)^2) / 2`."""

    weight: Tensor | float = 1.0
    center: Tensor | float = 0.0

    def value(self, x: Blocks) -> Blocks:
        return each(lambda t: 0.5 * self.weight * (t - self.center) ** 2, x)

    def prox(self, v: Blocks, step: Blocks) -> Blocks:
        def pull(t: Tensor, s: Tensor) -> Tensor:
            center = self.center if isinstance(self.center, Tensor) else t.new_full((), self.center)
            return torch.lerp(center, t, (s * self.weight).add_(1).reciprocal_())

        return each(pull, v, step)


@dataclass(frozen=True)
class L1Norm(Function):
    """`sum(weight * |x|)`."""

    weight: Tensor | float = 1.0

    def value(self, x: Blocks) -> Blocks:
        return each(lambda t: self.weight * t.abs(), x)

    def prox(self, v: Blocks, step: Blocks) -> Blocks:
        return each(lambda t, s: t - t.clamp(-s * self.weight, s * self.weight), v, step)


@dataclass(frozen=True)
class GroupNorm(Function):
    """`sum(weight * |group|_2)`, whose prox is isotropic shrinkage.

    A group runs along the axes `dim` and, for a tuple, across its tensors. `weight` and the
    step must be constant within a group.
    """

    weight: Tensor | float = 1.0
    dim: int | tuple[int, ...] = -1

    def value(self, x: Blocks) -> Tensor:
        return self.weight * self._squared_lengths(x).sqrt_()

    def prox(self, v: Blocks, step: Blocks) -> Blocks:
        threshold = leaves(step)[0] * self.weight
        kept = 1 - (threshold / safe_sqrt(self._squared_lengths(v))).clamp_max(1)
        return each(lambda t: t * kept, v)

    def conjugate_prox(self, v: Blocks, step: Blocks) -> Blocks:
        squares = self._squared_lengths(v)
        kept = squares.clamp_min(self._floor(self.weight, squares.dtype)).rsqrt_() * self.weight
        return each(lambda t: t * kept, v)

    @staticmethod
    def _floor(weight: Tensor | float, dtype: torch.dtype) -> Tensor | float:
        """The weight squared. A little more keeps flat regions, and their gradients, finite."""
        return weight * weight + torch.finfo(dtype).tiny ** 0.5

    def _squared_lengths(self, x: Blocks) -> Tensor:
        first, *rest = leaves(x)
        squares = first.square()
        for part in rest:
            squares.addcmul_(part, part)
        axes = (self.dim,) if isinstance(self.dim, int) else self.dim
        if all(squares.shape[axis] == 1 for axis in axes):
            return squares
        return squares.sum(axes, keepdim=True)


@dataclass(frozen=True)
class Separable(Function):
    """A sum of functions, one for each block."""

    parts: tuple[Function, ...]

    def value(self, x: Blocks) -> Blocks:
        return each(lambda part, block: part.value(block), self.parts, x)

    def prox(self, v: Blocks, step: Blocks) -> Blocks:
        return each(lambda part, block, s: part.prox(block, s), self.parts, v, step)

    def conjugate_prox(self, v: Blocks, step: Blocks) -> Blocks:
        return each(lambda part, block, s: part.conjugate_prox(block, s), self.parts, v, step)


def _clamp(values: Tensor, low: Tensor | float | None, high: Tensor | float | None) -> Tensor:
    if isinstance(low, Tensor) and isinstance(high, Tensor) and not values.is_cpu:
        return values.clamp(low, high)
    # Two passes, because `clamp` between two tensors is not vectorised on the CPU.
    if low is not None:
        values = values.clamp_min(low)
    return values if high is None else values.clamp_max(high)
