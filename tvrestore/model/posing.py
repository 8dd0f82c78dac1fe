"""From an observation, a blur and a weight to `min g(x) + f(w)` subject to `Ax - w = b`.

The model is a list of terms: those of the prior, the bounds and the data. Each gives one function
of f, one block of A and a share of the metric.

The image is divided by its contrast and the objective by the gradient block's penalty. The
solver then sees the same scales for every image and weight, and one set of steps serves all.
"""

import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.model.catalogue import PRIORS
from tvrestore.model.fidelity import Fidelity, Observation
from tvrestore.model.forward import ForwardModel
from tvrestore.model.stack import Metric, Stack
from tvrestore.model.terms import Scaling, Term, box
from tvrestore.operators import fourier
from tvrestore.optim import Problem, Zero
from tvrestore.optim.blocks import Blocks, each, per_row

_GRADIENT_PENALTY = 5.0  # times the weight; measured to need the fewest iterations
_EXACT_STEP = 100.0  # A conjugate prox with so long a step is the slope of a smooth term.
_SEAM_ROOM = 64  # the most that the margin of a roomy image gains
_LEAST_PENALTY = 1e-6  # keeps the metric invertible at weight 0, and without bounds


@dataclass(frozen=True)
class Model:
    """What is minimised, apart from the data, the blur and the weight."""

    regularizer: str = "tv2"
    noise: str = "gaussian"
    boundary: str = "unknown"
    slopes: tuple[float, ...] = (1.0, 1.0)  # for each axis, the finest spacing over its own
    is_roomy: bool = False  # the whole image is so much wider than the blur that its rim is little

    def spare(self, frame: Sequence[int], kernel_sides: Sequence[int]) -> list[int]:
        return Canvas.spare(frame, self._reaches(kernel_sides))

    def canvas(self, frame: Sequence[int], kernel_sides: Sequence[int]) -> Canvas:
        if self.boundary == "periodic":
            return Canvas(tuple(frame), tuple(frame))
        return Canvas.around(frame, self._reaches(kernel_sides))

    def _reaches(self, kernel_sides: Sequence[int]) -> list[int]:
        """Opposite edges meet in the margin, and ring for many iterations if they have no room."""
        room = _SEAM_ROOM if self.is_roomy else 0
        return [side + min(side, room) for side in kernel_sides]


class Posed:
    """The problem for the solver, with the way back from its variable to an image."""

    def __init__(self, seen: Observation, blur: ForwardModel, weight: Tensor, model: Model) -> None:
        self.fidelity = fidelity = _fidelity(seen, blur, weight, model)
        self.canvas, scaling = blur.canvas, fidelity.scaling
        self.low, self.high = (
            None if end is None else self._on_canvas(end, seen.image)
            for end in (seen.low, seen.high)
        )
        bounded = self.low is not None or self.high is not None

        self.terms: list[Term] = pkgutil.resolve_name(PRIORS[model.regularizer].terms)(scaling)
        if bounded:
            self.terms.append(box(self.low, self.high, scaling, seen.has_floor))
        if not fidelity.is_diagonal:
            self.terms.append(fidelity.as_term())

        symbol = scaling.roughness.new_full([1] * seen.image.ndim, 0 if bounded else _LEAST_PENALTY)
        metric = Metric.of(sum((term.power for term in self.terms), symbol), self.canvas.shape)
        self.stack = Stack.of(
            self.canvas.shape, model.slopes, [t.block for t in self.terms], metric
        )
        self._spectrum = self._transformed(fidelity.data) if fidelity.is_diagonal else None
        self.problem = Problem(
            g=Zero() if self._spectrum is None else fidelity.as_diagonal(metric, self._spectrum),
            f=tuple(term.function for term in self.terms),
            A=self.stack,
            b=tuple(term.target for term in self.terms),
            batched=True,
            shrinkable=blur.symbol is not None,
        )

    def cold_start(self) -> tuple[Tensor, Blocks]:
        """The observation itself, and multipliers of zero."""
        seen, guess = self.fidelity.seen, self.fidelity.data
        if seen.guess is not None:
            guess = self.canvas.extend(seen.guess / self.fidelity.scaling.contrast)
        spectrum = self._transformed(guess) if self._spectrum is None else self._spectrum
        self._spectrum = None  # It is not worth its memory during the solve.
        return self.stack.variable(spectrum), self.stack.zeros(guess)

    def warm_start(self, rounding: float) -> tuple[Tensor, Blocks]:
        """The Wiener solution, and each term's slope there as its multiplier.

        The slope of a term with corners is its conjugate prox with the step `rounding`.
        """
        fidelity = self.fidelity
        if not fidelity.has_wiener:
            return self.cold_start()
        x = self.stack.variable(fidelity.wiener())
        duals = []
        for term, product in zip(self.terms, self.stack.forward(x), strict=True):
            step = _EXACT_STEP if term is self.terms[-1] else rounding
            residual = product if term.target is None else product - term.target
            scaled = each(torch.mul, residual, step)
            duals.append(term.function.conjugate_prox(scaled, x.new_full((), step)))
        return x, tuple(duals)

    def _transformed(self, canvas: Tensor) -> Tensor:
        return fourier.to_spectrum(canvas, len(self.canvas.shape))

    def _on_canvas(self, bound: Tensor, image: Tensor) -> Tensor:
        if bound.ndim <= 1:
            return per_row(bound, image)
        return self.canvas.extend(bound) if bound.shape[2:] == image.shape[2:] else bound

    def image(self, variable: Tensor) -> Tensor:
        """The whole canvas, inside the bounds and on the observation's scale."""
        return self.bounded(self.stack.image(variable))

    def bounded(self, canvas: Tensor) -> Tensor:
        """The same, from the canvas as the solver has it."""
        image = canvas * self.fidelity.scaling.contrast
        image = image if self.low is None else image.clamp_min_(self.low)
        return image if self.high is None else image.clamp_max_(self.high)

    def objective_terms(self, image: Tensor) -> Tensor:
        """The objective at a canvas from `image`, pixel by pixel and in the user's units."""
        costs = (term.cost(image) for term in self.terms if term.cost)
        return sum(costs, self.fidelity.cost(image))


def _fidelity(seen: Observation, blur: ForwardModel, weight: Tensor, model: Model) -> Fidelity:
    """The data term, with the scales that its noise model calls for."""
    image, canvas = seen.image, blur.canvas
    contrast, weight = per_row(seen.contrast, image), per_row(weight, image)
    data, unit = canvas.extend(image / contrast), torch.ones_like(contrast)
    if model.noise == "poisson":
        unit = data.mean(tuple(range(1, image.ndim)), keepdim=True).clamp_min(0.05)
    strength = weight / contrast if model.noise == "gaussian" else weight * unit
    penalty = (_GRADIENT_PENALTY * strength).clamp_min(_LEAST_PENALTY)
    roughness = fourier.gradient_power(canvas.shape, model.slopes, image)
    scaling = Scaling(
        canvas,
        model.slopes,
        roughness,
        contrast,
        penalty,
        weight,
        strength / penalty,
        model.is_roomy,
    )
    return Fidelity(seen, blur, model.noise, data, unit, scaling)
