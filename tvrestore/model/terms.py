"""A term of the objective, and the scales that every term is built on."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.model.functions import Bounds
from tvrestore.model.stack import Block, Sums, Views
from tvrestore.optim import Function

_FLOOR_SCALE = 0.05  # measured to need fewest iterations


@dataclass(frozen=True)
class Term:
    """`function(block(x) - target)`. The size of the block sets its penalty in the solver."""

    function: Function
    block: Block
    power: Tensor | float  # the symbol of `block^T block`, which is its share of the metric
    cost: Callable[[Tensor], Tensor] | None = None  # per pixel of a canvas, in the user's units
    target: Tensor | None = None


@dataclass(frozen=True)
class Scaling:
    """The solver sees the image over `contrast`, and the objective over `penalty`.

    Tensors have one row per image, and broadcast against a canvas `(B, C, *shape)`.
    """

    canvas: Canvas
    slopes: tuple[float, ...]
    roughness: Tensor  # the symbol of `grad^T grad`
    contrast: Tensor
    penalty: Tensor
    weight: Tensor  # the user's
    strength: Tensor  # and what it becomes in the solver
    user_unit: Tensor  # what 1 of the solver's objective is in the user's


@dataclass(frozen=True)
class Identity(Block):
    scale: Tensor | float

    def forward(self, views: Views) -> Tensor:
        return views.image * self.scale

    def add_adjoint(self, dual: Tensor, sums: Sums) -> None:
        if isinstance(self.scale, Tensor):
            sums.add_image(dual * self.scale)
        else:
            sums.add_image(dual, self.scale)


def box(
    low: Tensor | None, high: Tensor | None, scaling: Scaling, least: float, is_floor: bool
) -> Term:
    """The bounds on the image, given on the [0, 1] scale, as a block of at `least` this size.

    A floor is met at many pixels, and has to be as firm as the data are strong. Otherwise the
    iterates hang under it, and lifting them onto it at the end adds light.
    """
    scale = (_FLOOR_SCALE * scaling.penalty.rsqrt()).clamp_min(least) if is_floor else least
    low, high = (None if end is None else end * scale / scaling.contrast for end in (low, high))
    return Term(Bounds(low, high), Identity(scale), scale**2)
