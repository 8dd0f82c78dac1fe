"""What is minimised: a list of data terms plus a weighted list of priors, within bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.model.priors import Prior


@dataclass(frozen=True)
class Observation:
    """One data term: a batch that was seen through an operator, and how its noise behaves.

    The maps broadcast against `image`, which has the shape of the operator's output.
    """

    image: Tensor
    operator: ForwardModel
    noise: str = "gaussian"
    observed: Tensor | None = None  # False where a pixel says nothing
    saturated: Tensor | None = None  # True where it gives only a lower bound
    precision: Tensor | None = None  # the weight of each pixel; by default 1
    usual_precision: Tensor | None = None  # `(B,)`: of the whole image, so that tiles start alike

    def residual(self, canvas: Tensor) -> Tensor:
        """What a canvas leaves unexplained. It is 0 wherever the data cannot contradict it."""
        residual = (
            self.image - self.operator.block.blurred(canvas)[..., *self.operator.output.frame]
        )
        if self.saturated is not None:
            residual = torch.where(self.saturated, residual.clamp_min(0), residual)
        return residual if self.observed is None else residual * self.observed

    def pulled_back(self, residual: Tensor) -> Tensor:
        """The operator's adjoint, onto the canvas."""
        return self.operator.block.transposed(self.operator.output.embed(residual))


@dataclass(frozen=True)
class Objective:
    """For an unknown batch `(B, C, *frame)`. Tensors of shape `(B,)` are per image."""

    observations: tuple[Observation, ...]
    priors: tuple[Prior, ...]
    weight: Tensor
    contrast: Tensor  # the unknown's standard deviation, roughly
    slopes: tuple[float, ...] = (1.0, 1.0)  # for each axis, the finest spacing over its own
    low: Tensor | None = None  # per image, channel or pixel
    high: Tensor | None = None
    has_floor: bool = False  # `low` lies close under much of the image
    guess: Tensor | None = None  # a first guess at the unknown; by default the first observation
    weight_map: Tensor | None = None  # `(B or 1, 1, *frame)`: a factor on the weight

    @property
    def canvas(self) -> Canvas:
        return self.observations[0].operator.canvas
