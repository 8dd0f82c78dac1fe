"""The convex functions of the objective that `tvrestore.optim` lacks."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tvrestore.optim import Function, GroupNorm
from tvrestore.optim.blocks import Blocks, each, is_positive, safe_sqrt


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
class OpenNorm(GroupNorm):
    """A group norm that leaves out the canvas's seams, so that opposite edges are not tied."""

    masked: Tensor | None = None  # the weight, times 0 on the seams

    def value(self, x: Blocks) -> Tensor:
        return GroupNorm(self._scale(), self.dim).value(x)

    def prox(self, v: Blocks, step: Blocks) -> Blocks:
        return GroupNorm(self._scale(), self.dim).prox(v, step)

    def _scale(self) -> Tensor | float:
        return self.weight if self.masked is None else self.masked


@dataclass(frozen=True)
class PixelNorm(GroupNorm):
    """A group norm with a weight for each pixel and channel, whose square is worked out once."""

    squared: Tensor = field(kw_only=True)

    @classmethod
    def of(cls, weight: Tensor) -> "PixelNorm":
        return cls(weight, (), squared=weight * weight + torch.finfo(weight.dtype).tiny ** 0.5)

    def conjugate_prox(self, v: Blocks, step: Blocks) -> Blocks:
        kept = self._squared_lengths(v).clamp_min(self.squared).rsqrt_() * self.weight
        return each(lambda part: part * kept, v)


@dataclass(frozen=True)
class Misfit(Function):
    """A penalty on the residual `Hx - c`, known by the conjugate prox that the solver uses.

    `under` is 1 where a negative residual costs and `over` is 1 where a positive one does. Both
    are 0 at a pixel that was not observed; a saturated pixel is a lower bound, with only `under`.
    """

    weight: Tensor
    under: Tensor
    over: Tensor | None  # None when it equals `under`

    def value(self, x: Tensor) -> Tensor:
        return self.weight * self._counted(x) * self._penalty(x)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.conjugate_prox(v / step, 1 / step)

    def conjugate_prox(self, v: Tensor, step: Tensor) -> Tensor:
        slope = self._slope(v, step)
        if self.over is None:
            return slope * self.under
        return torch.addcmul(slope.clamp_max(0) * self.under, slope.clamp_min(0), self.over)

    def _counted(self, residual: Tensor) -> Tensor:
        if self.over is None:
            return self.under
        return torch.lerp(self.under, self.over, is_positive(residual))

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
        return v * (self.weight / (self.weight + step))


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


MISFITS = {"gaussian": GaussianMisfit, "poisson": PoissonMisfit, "impulse": ImpulseMisfit}
