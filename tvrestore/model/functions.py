"""The convex functions of the objective that `tvrestore.optim` lacks.

Their conjugate proxes write over their argument, since an iteration mostly waits for memory.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.optim import Box, Function, GroupNorm
from tvrestore.optim.blocks import Blocks, each, safe_sqrt, times
from tvrestore.runtime.tracing import may_write_into


@dataclass(frozen=True)
class DiagonalQuadratic(Function):
    """`sum(curvature * x^2 / 2 - pull * x)`: the periodic Gaussian term, on the spectrum."""

    curvature: Tensor
    pull: Tensor

    def value(self, x: Tensor) -> Tensor:
        return (0.5 * self.curvature * x - self.pull) * x

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return torch.addcmul(v, step, self.pull) / (step * self.curvature).add_(1)


@dataclass(frozen=True)
class PixelNorm(GroupNorm):
    """A group norm at each pixel, with the square of its weight worked out once.

    Its `weight` is 0 on the canvas's seams, so that opposite edges are not tied.
    """

    weight: Tensor
    floor: Tensor = field(kw_only=True)

    @classmethod
    def of(cls, weight: Tensor, axes: int | tuple[()], off_seams: Tensor | None) -> "PixelNorm":
        """A group runs along `axes`, and across the tensors of a tuple."""
        floor = torch.as_tensor(cls._floor(weight, weight.dtype))
        return cls(weight if off_seams is None else weight * off_seams, axes, floor=floor)

    @property
    def least_length(self) -> Tensor:
        """From which the conjugate prox shortens a group: the weight, as it is off the seams."""
        return self.floor.sqrt()

    def conjugate_prox(self, v: Blocks, step: Blocks) -> Blocks:
        kept = times(self._squared_lengths(v).clamp_min(self.floor).rsqrt_(), self.weight)
        return each(times, v, kept)


@dataclass(frozen=True)
class Bounds(Box):
    def times(self, factor: Tensor | float) -> "Bounds":
        low, high = (None if end is None else factor * end for end in (self.low, self.high))
        return Bounds(low, high)

    def conjugate_prox(self, v: Tensor, step: Tensor) -> Tensor:
        nearest = self.times(step).prox(v, step)
        return v.sub_(nearest) if may_write_into(nearest) else v - nearest


@dataclass(frozen=True)
class Misfit(Function):
    """A penalty on the residual `Hx - c`, known by the conjugate prox that the solver uses.

    `counted` is 1 where a pixel was observed, and else 0. A saturated pixel is only a lower bound,
    so the penalty cannot rise there: `steepest` is 0 at those pixels, and infinite elsewhere.
    """

    weight: Tensor
    counted: Tensor
    steepest: Tensor | None

    def value(self, x: Tensor) -> Tensor:
        residual = x if self.steepest is None else x.clamp_max(self.steepest)
        return self.weight * self.counted * self._penalty(residual)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.conjugate_prox(v / step, 1 / step)

    def conjugate_prox(self, v: Tensor, step: Tensor) -> Tensor:
        slope = times(self._slope(v, step), self.counted)
        if self.steepest is None:
            return slope
        is_spare = may_write_into(slope)
        return slope.clamp_max_(self.steepest) if is_spare else slope.clamp_max(self.steepest)

    def _penalty(self, residual: Tensor) -> Tensor:
        raise NotImplementedError

    def _slope(self, v: Tensor, step: Tensor) -> Tensor:
        """The conjugate prox at a pixel that counts in full."""
        raise NotImplementedError


@dataclass(frozen=True)
class GaussianMisfit(Misfit):
    def _penalty(self, residual: Tensor) -> Tensor:
        return 0.5 * residual * residual

    def _slope(self, v: Tensor, step: Tensor) -> Tensor:
        return times(v, self.weight / (self.weight + step))


@dataclass(frozen=True)
class ImpulseMisfit(Misfit):
    def _penalty(self, residual: Tensor) -> Tensor:
        return residual.abs()

    def _slope(self, v: Tensor, step: Tensor) -> Tensor:
        return v.clamp(-self.weight, self.weight)


@dataclass(frozen=True)
class PoissonMisfit(Misfit):
    """The Kullback-Leibler divergence of `counts + residual` from `counts`."""

    counts: Tensor

    def _penalty(self, residual: Tensor) -> Tensor:
        tiny = torch.finfo(residual.dtype).tiny ** 0.5
        ratio = (self.counts + residual).clamp_min(tiny) / self.counts.clamp_min(tiny)
        return residual - self.counts * ratio.log()

    def _slope(self, v: Tensor, step: Tensor) -> Tensor:
        scaled = step * self.counts
        shifted = v + scaled
        root = safe_sqrt(torch.addcmul((shifted - self.weight) ** 2, 4 * self.weight, scaled))
        # The smaller root of a quadratic, in the form that does not cancel at high counts.
        return 2 * self.weight * v / (shifted + self.weight + root)


def steepest_slopes(saturated: Tensor | None, grid: Canvas, like: Tensor) -> Tensor | None:
    """`Misfit.steepest`, from where a frame is saturated."""
    if saturated is None:
        return None
    return grid.embed(torch.where(saturated, like.new_zeros(()), torch.inf))


MISFITS = {"gaussian": GaussianMisfit, "poisson": PoissonMisfit, "impulse": ImpulseMisfit}
