"""The priors `weight * |grad x|`, and that plus `weight / 2 * |hessian x|`."""

from dataclasses import dataclass

from torch import Tensor

from tvrestore.model.functions import OpenNorm
from tvrestore.model.stack import Block, Sums, Views
from tvrestore.model.terms import Scaling, Term
from tvrestore.operators import differences

_SECOND_ORDER_SHARE = 0.5  # of the weight
_HESSIAN_SCALE = 0.5  # measured to need the fewest iterations

Parts = tuple[Tensor, ...]


@dataclass(frozen=True)
class GradientBlock(Block):
    def forward(self, views: Views) -> Parts:
        return views.gradient

    def add_adjoint(self, dual: Parts, sums: Sums) -> None:
        sums.gradient = dual

    def zeros(self, canvas: Tensor) -> Parts:
        return tuple(canvas.new_zeros(canvas.shape) for _ in range(canvas.ndim - 2))


@dataclass(frozen=True)
class HessianBlock(Block):
    slopes: tuple[float, ...]

    def forward(self, views: Views) -> Parts:
        return differences.hessian(views.gradient, self.slopes)

    def add_adjoint(self, dual: Parts, sums: Sums) -> None:
        sums.gradient = differences.add_hessian_adjoint(sums.gradient, dual, self.slopes)

    def zeros(self, canvas: Tensor) -> Parts:
        ndim = len(self.slopes)
        return tuple(canvas.new_zeros(canvas.shape) for _ in range(ndim * (ndim + 1) // 2))


def first_order(scaling: Scaling) -> list[Term]:
    def cost(image: Tensor) -> Tensor:
        return _norm(scaling.weight, 1, scaling).value(differences.gradient(image, scaling.slopes))

    return [Term(_norm(scaling.strength, 1, scaling), GradientBlock(), scaling.roughness, cost)]


def second_order(scaling: Scaling) -> list[Term]:
    def cost(image: Tensor) -> Tensor:
        second = differences.hessian(differences.gradient(image, scaling.slopes), scaling.slopes)
        return _norm(_SECOND_ORDER_SHARE * scaling.weight, 2, scaling).value(second)

    function = _norm(_SECOND_ORDER_SHARE / _HESSIAN_SCALE * scaling.strength, 2, scaling)
    block = HessianBlock(tuple(_HESSIAN_SCALE * slope for slope in scaling.slopes))
    power = (_HESSIAN_SCALE * scaling.roughness) ** 2
    return [*first_order(scaling), Term(function, block, power, cost)]


def _norm(weight: Tensor, order: int, scaling: Scaling) -> OpenNorm:
    canvas = scaling.canvas
    return OpenNorm(weight, 1, weight * canvas.off_seams(order, weight) if canvas.seams else None)
