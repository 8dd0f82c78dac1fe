"""A cartoon of the sharp scene: the image with the fewest edges that explains a blurred one."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, view_as_complex, view_as_real

from tvrestore import optim
from tvrestore.model.stack import Stack, for_reals
from tvrestore.model.terms import DiagonalQuadratic
from tvrestore.operators import differences, fourier

PLANE = (1.0, 1.0)
_LAST_PENALTY = 8.0


@dataclass(frozen=True)
class _EdgeCount(optim.Function):
    """`price / 2` for every pixel whose gradient is not zero."""

    price: float

    def value(self, x: tuple[Tensor, ...]) -> Tensor:
        return self.price / 2 * ((x[0] != 0) | (x[1] != 0))

    def prox(self, v: tuple[Tensor, ...], step: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        surplus = (v[0] * v[0]).addcmul_(v[1], v[1]).sub_(self.price * step[0])
        kept = surplus.sign_().clamp_min_(0)
        return v[0] * kept, v[1] * kept


@dataclass(frozen=True, kw_only=True)
class _Tightening(optim.PADMM):
    """A count is not convex. A penalty that doubles admits the strong edges first, and settles."""

    tightening: ClassVar[float] = 2.0


class Cartoonist:
    """Finds cartoons on one periodic canvas, with the engine, in the gradient's Fourier metric."""

    def __init__(self, shape: tuple[int, ...], like: Tensor) -> None:
        self.roughness = fourier.gradient_power(shape, PLANE, like)
        self.metric = self.roughness + 1e-8
        doubled = fourier.multiplicity(shape[-1], like)
        synthesis = (self.metric * (doubled * math.prod(shape))).rsqrt()
        self.analysis = synthesis * doubled
        self.stack = Stack(
            shape,
            for_reals(synthesis),
            for_reals(doubled),
            for_reals(self.analysis),
            PLANE,
            None,
            None,
            None,
        )

    def __call__(self, blurred: Tensor, symbol: Tensor, price: float) -> Tensor:
        """The cartoon's spectrum, for the blur with this Fourier symbol."""
        spectrum = fourier.to_spectrum(blurred, 2)
        fit = DiagonalQuadratic(
            for_reals(fourier.power(symbol) / self.metric),
            view_as_real(spectrum * symbol.conj() * self.analysis),
        )
        count, penalty = _EdgeCount(price), 2 * price
        slopes = differences.gradient(blurred, PLANE)
        edges = count.prox(slopes, (blurred.new_full((), 1 / penalty),))
        solution = optim.solve(
            optim.Problem(fit, (count,), self.stack),
            self.stack.variable(spectrum),
            _Tightening(sigma=penalty, norm=1.0),
            w0=(edges,),
            max_iter=max(1, math.ceil(math.log2(_LAST_PENALTY / penalty))),
            tol=0,
        )
        return view_as_complex(solution.x * self.stack.synthesis) * math.prod(self.stack.shape)
